//! Keeps the sequence behind a copied column from handing out a value that was copied.

use std::collections::{BTreeMap, BTreeSet};

use recon_core::Result;
use recon_core::row::{Class, Row, fields};
use serde::Deserialize;

use super::facts::Facts;
use super::formula::{Formula, PLAIN, PRINTING};
use crate::connection::Returns;
use crate::table::Description;
use crate::{Connection, Parameter, Statement};

#[derive(Deserialize)]
struct Sequence {
    /// The index in the description of the column that it gives values to.
    index: usize,
    /// The column whose default calls it: that one, or its counterpart in a parent or under a view.
    column: String,
    is_identity: bool,
    default: Option<String>,
    oid: u32,
    /// As SQL, and as a literal.
    name: String,
    literal: String,
    increment: i64,
    min: i64,
    max: i64,
    may_read: bool,
    may_use: bool,
    may_set: bool,
    #[serde(skip)]
    formula: Option<Formula>,
    /// Whether any value is copied into the column.
    #[serde(skip)]
    copied: bool,
    /// Of the numbers behind the copied values, the one that is farthest along it.
    #[serde(skip)]
    farthest: Option<i64>,
    /// On Citus, the same for the numbers that the copy of the sequence on a worker hands out, by the worker's group.
    #[serde(skip)]
    on_workers: Option<BTreeMap<i64, i64>>,
}

/// Citus has a worker count from its group's number, shifted by this many bits.
const GROUP_SHIFT: u32 = 48;

/// Each with the class of its column.
pub struct Sequences(Vec<(Class, Sequence)>);

impl Sequences {
    pub fn new(connection: &dyn Connection, description: &Description, facts: &[Facts]) -> Result<Sequences> {
        let classes: Vec<_> =
            description.layout().columns().chain(&description.copied).map(|column| &column.class).collect();
        let columns = classes.iter().zip(facts).enumerate().filter(|(_, (class, facts))| {
            matches!(class, Class::Number | Class::Text) && (facts.defaulted || facts.path.len() > 1)
        });
        let steps: Vec<_> =
            columns.flat_map(|(index, (_, facts))| facts.path.iter().map(move |&step| (index, step))).collect();
        if steps.is_empty() {
            return Ok(Sequences(Vec::new()));
        }
        let parameters = [
            Parameter::Integers(steps.iter().map(|&(index, _)| index as i64).collect()),
            Parameter::Oids(steps.iter().map(|&(_, (table, _))| table).collect()),
            Parameter::Integers(steps.iter().map(|&(_, (_, number))| number.into()).collect()),
        ];
        let query = Statement::catalog(include_str!("sequences.sql")).with(parameters);
        let mut found: Vec<Sequence> = connection.one(&query.under([("jit", "off")]).under(PRINTING))?;
        for sequence in &mut found {
            sequence.on_workers = description.relation.is_distributed().then(BTreeMap::new);
            sequence.formula = match &sequence.default {
                _ if sequence.is_identity => Some(PLAIN),
                Some(default) => Formula::of(connection, default, &sequence.name)?,
                // A trigger may do anything with the numbers.
                None => (!description.relation.has_triggers).then_some(PLAIN),
            };
        }
        // A partition repeats its parent's default.
        found.sort_by_key(|sequence| (sequence.index, sequence.oid));
        found.dedup_by(|a, b| (a.index, a.oid, &a.formula) == (b.index, b.oid, &b.formula));
        Ok(Sequences(found.into_iter().map(|sequence| (classes[sequence.index].clone(), sequence)).collect()))
    }

    /// Notes the values of a row's columns that are `written`.
    pub fn observe(&mut self, row: &Row<'_>, written: impl Fn(usize) -> bool) {
        for (class, sequence) in self.0.iter_mut().filter(|(_, sequence)| written(sequence.index)) {
            if let Some(field) = fields(&row.record).chain(fields(&row.ignored)).nth(sequence.index).flatten() {
                sequence.observe(&String::from_utf8_lossy(class.canonical(field)));
            }
        }
    }

    /// The indexes of the columns whose values matter.
    pub fn columns(&self) -> BTreeSet<usize> {
        self.0.iter().map(|(_, sequence)| sequence.index).collect()
    }

    /// `setval` is not rolled back, so this only ever moves a sequence on, and comes after all that may fail.
    pub fn advance(&self, connection: &dyn Connection) -> Result<()> {
        self.0.iter().try_for_each(|(_, sequence)| sequence.advance(connection))
    }
}

impl Sequence {
    fn observe(&mut self, value: &str) {
        let ascending = self.increment > 0;
        let number = self.formula.as_ref().and_then(|formula| formula.number(value, ascending));
        if let (Some(on_workers), Some(number)) =
            (&mut self.on_workers, number.filter(|number| number >> GROUP_SHIFT > 0))
        {
            let farther = if ascending { i64::max } else { i64::min };
            on_workers.entry(number >> GROUP_SHIFT).and_modify(|most| *most = farther(number, *most)).or_insert(number);
            return;
        }
        // A number outside its range is one that the sequence never hands out.
        let numbers = number.filter(|number| (self.min..=self.max).contains(number)).into_iter().chain(self.farthest);
        (self.copied, self.farthest) = (true, if ascending { numbers.max() } else { numbers.min() });
    }

    /// As SQL, the value that the next one will be an increment past.
    fn last(&self) -> String {
        match (self.may_read, self.may_set, self.may_use) {
            (true, ..) => {
                format!("(SELECT last_value::numeric - CASE WHEN is_called THEN 0 ELSE $3 END FROM {})", self.name)
            }
            (_, true, _) => "nextval($1)::numeric".into(),
            (_, _, true) => "pg_sequence_last_value($1)::numeric".into(),
            _ => "NULL::numeric".into(),
        }
    }

    /// Runs a query whose parameters are the sequence, a number and the increment.
    fn ask(&self, connection: &dyn Connection, sql: String, number: i64) -> Result<Option<i64>> {
        let parameters = [Parameter::Oid(self.oid), Parameter::Integer(number), Parameter::Integer(self.increment)];
        connection.json(&Statement::write(sql).with(parameters).returning(Returns::Text).under_catalog_path())
    }

    /// The group in whose range the coordinator's sequence stands, if that matters. It may have been started anywhere.
    fn own_group(&self, connection: &dyn Connection) -> Result<Option<i64>> {
        match self.on_workers.as_ref().is_some_and(|groups| !groups.is_empty()) {
            true => self.ask(
                connection,
                format!("SELECT to_json(floor(({} + $3) / $2)::int8)", self.last()),
                1 << GROUP_SHIFT,
            ),
            false => Ok(None),
        }
    }

    fn advance(&self, connection: &dyn Connection) -> Result<()> {
        if self.copied && self.formula.is_none() {
            connection.warning(
                &format!(
                    "the sequence {} was not advanced: the values copied into {} do not tell which of its numbers they came from",
                    self.name, self.column
                ),
                "If the column's default could repeat a copied value, move the sequence on with setval.",
            );
        }
        let mut farthest = self.farthest;
        let own_group = self.own_group(connection)?;
        for (&group, &most) in self.on_workers.iter().flatten() {
            if Some(group) == own_group {
                farthest = Some(most.clamp(self.min, self.max));
                continue;
            }
            let has_worker = "SELECT to_json(EXISTS (SELECT FROM pg_dist_node WHERE groupid = $1))";
            if !connection.one::<bool>(&Statement::catalog(has_worker).with([Parameter::Integer(group)]))? {
                continue;
            }
            connection.warning(
                &format!(
                    "the sequence {} was not advanced past {most}, which is in the range of the worker of group {group}",
                    self.name
                ),
                &format!(
                    "If rows are inserted on that worker, run SELECT setval({}, {most}) there, unless it is already past that.",
                    self.literal
                ),
            );
        }
        let Some(farthest) = farthest else { return Ok(()) };
        let (name, literal, last) = (&self.name, &self.literal, self.last());
        // Whole increments keep sequences apart that share a range by odd and even values.
        let goal = format!("least(greatest(last + floor(($2 - last) / $3) * $3, {}), {})::int8", self.min, self.max);
        let action = if self.may_set {
            format!("setval($1, {goal})")
        } else {
            format!("coalesce(CASE WHEN last IS NOT NULL THEN {goal} END, $2)")
        };
        let sql = format!(
            "SELECT to_json({action}) FROM (SELECT {last} AS last OFFSET 0) AS s WHERE (($2 - last) / $3 >= 1) IS NOT FALSE"
        );
        let goal = self.ask(connection, sql, farthest)?;
        if let Some(goal) = goal.filter(|_| !self.may_set) {
            connection.warning(
                &format!(
                    "the sequence {name} may hand out values that were just copied, until someone with the right to runs SELECT setval({literal}, {goal})"
                ),
                &format!(
                    "Run SELECT setval({literal}, {goal}) unless it is already past that, or grant this role UPDATE on the sequence."
                ),
            );
        }
        Ok(())
    }
}
