//! Reads the written rows again, where something may have kept them from being as they were staged.

use ahash::AHashMap;
use recon_core::error::Cause;
use recon_core::row::Row;
use recon_core::{Error, Result};

use super::matching::{EQUALS, from};
use super::staging::NUMBER;
use super::writer::{Counts, Writer};
use crate::Parameter;
use crate::table::Handling;
use crate::table::given::the_columns;

/// How many rows are held at once, to be judged by their distances.
const JUDGED_AT_ONCE: usize = 10_000;

/// The numbers of some inserts and of some updates.
type Numbers = [Vec<i64>; 2];

fn count(numbers: &Numbers) -> u64 {
    numbers.iter().map(|numbers| numbers.len() as u64).sum()
}

impl Writer<'_> {
    /// How many written rows a comparison would still find. Refuses inserts that their defaults put outside the filter.
    pub fn count_altered(&self, done: &Counts) -> Result<u64> {
        let description = self.description;
        let may_stray = description.origin.filter.is_some() && !description.origin.uncarried.is_empty();
        if !may_stray && (!self.stage.opaque || (self.read_back.get() && description.origin.filter.is_none())) {
            return Ok(0);
        }
        let (planned, absent) = (self.planned(), self.unmatched(&description.condition())?);
        if may_stray && absent[0].len() as u64 > planned.inserted.saturating_sub(done.inserted) {
            self.check_strays(absent[0].len())?;
        }
        let unwritten = (planned.inserted + planned.updated).saturating_sub(done.inserted + done.updated);
        Ok(count(&absent).saturating_sub(unwritten))
    }

    /// Without a key, each run would insert such rows again.
    fn check_strays(&self, absent: usize) -> Result<()> {
        let description = self.description;
        let is_left = |name: &&String| self.columns.iter().all(|column| column.name != **name);
        let left = description.origin.uncarried.iter().filter(is_left);
        let left: Vec<_> =
            left.filter(|name| description.relation.column(name).is_some_and(|it| it.sources.is_empty())).collect();
        let strays = absent.saturating_sub(self.unmatched("true")?[0].len());
        if strays == 0 || left.is_empty() {
            return Ok(());
        }
        let is_local = |name: &&String| description.ignores.handling(name) == Some(Handling::Local);
        let local: Vec<_> = left.iter().copied().filter(is_local).collect();
        let copy = match local.is_empty() {
            true => "compare what the filter reads".into(),
            false => format!("copy in a live run with {}", description.ignores.with(local, Handling::Usual).argument()),
        };
        Err(Cause::Argument.error(
            format!(
                "{strays} rows inserted into {} would not pass the filter: they take the default of {}",
                self.name(),
                the_columns(&left)
            ),
            format!("Set a default that passes the filter, or {copy}."),
        ))
    }

    /// The fingerprints of the rows that are to be written, each after its store's index and its number.
    pub(super) fn expected(&self) -> impl Iterator<Item = (usize, i64, u64)> {
        let inserted = (0..)
            .zip(&self.staging.expected().inserted)
            .filter(|(number, _)| self.taken.binary_search(number).is_err());
        let updated = (0..).zip(&self.staging.expected().updated).map(|(number, &row)| (1, number, row));
        inserted.map(|(number, &row)| (0, number, row)).chain(updated)
    }

    /// How many of those rows the table lacks.
    pub(super) fn count_absent(&self) -> Result<u64> {
        Ok(count(&self.unmatched("true")?))
    }

    /// Those that have no equal among the rows that meet a condition.
    fn unmatched(&self, condition: &str) -> Result<Numbers> {
        let mut absent = self.absent(condition)?;
        if self.stage.has_generated_part || !self.stage.derived.is_empty() {
            for (index, numbers) in absent.iter_mut().enumerate() {
                let far = numbers.chunks(JUDGED_AT_ONCE).map(|numbers| self.far(index, numbers, condition));
                *numbers = far.collect::<Result<Vec<_>>>()?.concat();
            }
        }
        Ok(absent)
    }

    /// Those whose fingerprints are not among such rows.
    fn absent(&self, condition: &str) -> Result<Numbers> {
        let mut awaited = AHashMap::<u64, u64>::new();
        self.expected().for_each(|(.., fingerprint)| *awaited.entry(fingerprint).or_default() += 1);
        let stores = [&self.stage.inserts, &self.stage.updates];
        let among =
            stores.iter().filter(|store| store.rows > 0 && !awaited.is_empty()).map(|store| match self.keys() {
                0 => condition.into(),
                _ => format!("{condition} AND EXISTS (SELECT FROM {} WHERE {})", from(store), self.same_key(store)),
            });
        for condition in among.collect::<Vec<String>>() {
            let query = self.scan(&self.staging.marks().fingerprint, &format!("{} WHERE {condition}", self.table));
            self.connection.each(&self.as_compared(query), &mut |bytes| {
                let bytes = bytes.try_into().map_err(|_| Error::protocol("a fingerprint is not eight bytes"))?;
                awaited.entry(u64::from_be_bytes(bytes)).and_modify(|copies| *copies = copies.saturating_sub(1));
                Ok(())
            })?;
        }
        let mut absent = Numbers::default();
        for (index, number, fingerprint) in self.expected() {
            if let Some(copies) = awaited.get_mut(&fingerprint).filter(|copies| **copies > 0) {
                *copies -= 1;
                absent[index].push(number);
            }
        }
        Ok(absent)
    }

    /// Of these staged rows, the ones that no such row is near. What a generated column comes out as cannot be foreseen.
    fn far(&self, index: usize, numbers: &[i64], condition: &str) -> Result<Vec<i64>> {
        let store = [&self.stage.inserts, &self.stage.updates][index];
        let (layout, alias) = (self.description.layout(), &self.description.alias);
        let chosen =
            format!("{} WHERE {NUMBER} {EQUALS} ANY ({})", from(store), Parameter::Integers(numbers.into()).sql());
        let (mut awaited, mut numbers) = (AHashMap::<_, Vec<_>>::new(), numbers.iter().copied());
        let named = self.named(self.columns.len());
        self.rows(&format!("(SELECT {NUMBER}, {named} FROM {chosen}) AS {alias} ORDER BY {NUMBER}"), &mut |row| {
            awaited.entry(layout.identity(&row.record)).or_default().push((numbers.next(), row));
        })?;
        let same = self.same_identity(store);
        let source = format!("{} WHERE {condition} AND EXISTS (SELECT FROM {chosen} AND {same})", self.table);
        self.rows(&source, &mut |row| {
            if let Some(rows) = awaited.get_mut(&layout.identity(&row.record)) {
                rows.retain(|(_, wanted)| !layout.near(self.stage.space, wanted, &row));
            }
        })?;
        Ok(awaited.into_values().flatten().filter_map(|(number, _)| number).collect())
    }

    fn rows(&self, source: &str, visit: &mut dyn FnMut(Row<'static>)) -> Result<()> {
        let query = self.as_compared(self.scan(&self.staging.marks().row, source));
        self.connection
            .each(&query, &mut |bytes| self.staging.read_row(bytes).map(|row| visit(self.stage.derived.blank(row))))
            .map(drop)
    }
}
