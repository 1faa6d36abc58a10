//! From the ids that did not cancel to the unknowns that are left once the local rows are put in.

use std::collections::BTreeMap;

use super::cells::all_alike;
use super::fit::Fit;
use super::{Attempt, Estimate, Recovery, Setback, Unknown};
use crate::difference::Found;
use crate::iblt::Name;
use crate::least_squares::solve;
use crate::metric::Metric;
use crate::riblt::check_growth;
use crate::row::Row;
use crate::sketch::encoder::unseal;
use crate::sketch::local::most_rows_of_an_id;
use crate::sketch::pairing::{UNREACHABLE, pair_up};
use crate::sketch::ruler::Ruler;
use crate::vector::Coords;
use crate::{Error, interrupt};

/// Finer layers sample so many bits that a row with one of them flipped may be beyond their resolution.
const LEAST_PROBED_RESOLUTION: f64 = 16.0;

/// Trying each bit of a row takes time quadratic in its length: at this length, about a millisecond.
const MOST_PROBED_BITS: usize = 4096;

/// A row is taken for the twin of one that lies within its error bound only if that is under the radius over this. The
/// two are then within half of the radius.
const RADIUS_OVER_SURE_ERROR: f64 = 4.0;

impl Recovery<'_, '_, '_> {
    /// Takes the named local rows out of the sums, and makes an unknown of every id that they do not explain.
    pub(super) fn settle(&mut self, names: &[Name]) -> Attempt<()> {
        let rows = names.iter().fold(0u64, |rows, name| rows.saturating_add(name.count.unsigned_abs()));
        if rows > self.plan.name_buckets() as u64 {
            return Err(Setback::Overloaded);
        }
        let mut counts: BTreeMap<u64, i64> = names.iter().map(|name| (name.id, name.count)).collect();
        // Only keyless rows share an id, and the local ones beside a missing row say how well it is known.
        let crowds = !self.context.layout.is_keyed() && !self.plan.space.tolerance.is_exact();
        let wanted = names.iter().filter(|name| name.count < 0 || crowds).map(|name| name.id);
        let mut cells = self.local_rows(&wanted.collect::<Vec<_>>())?;
        for (&id, rows) in &mut cells {
            let mut staying = Vec::new();
            for found in rows.drain(..) {
                interrupt::check();
                if counts[&id] >= 0 {
                    staying.push(found);
                    continue;
                }
                let neighbours = self.neighbours(&found.row);
                let is_remote = |id: &u64| counts.get(id).is_some_and(|&count| count > 0);
                match neighbours.into_iter().find(is_remote) {
                    Some(twin) => {
                        *counts.entry(id).or_default() += 1;
                        *counts.entry(twin).or_default() -= 1;
                        self.encoder.carry(&mut self.carried, id, 1)?;
                        self.encoder.carry(&mut self.carried, twin, -1)?;
                        self.add_twin(twin, found);
                    }
                    None => staying.push(found),
                }
            }
            *rows = staying;
        }
        for (id, count) in counts {
            let mut mates = cells.remove(&id).unwrap_or_default();
            let surplus = count.min(0).unsigned_abs() as usize;
            if count > 0 || (count < 0 && self.context.table.is_none()) {
                self.unknowns.push(Unknown { id, count, ..Unknown::default() });
            } else if mates.len() < surplus {
                // Only a sketch with rows subtracted from it can ask for this.
                return Err(Error::damaged("it takes away rows that it never held").into());
            } else if count == 0 || mates.len() == surplus || all_alike(&mates) {
                for found in mates.drain(..surplus) {
                    self.encoder.load(&found.row);
                    self.encoder.carry(&mut self.carried, id, 1)?;
                    self.surplus.push(found);
                }
            } else {
                self.unknowns.push(Unknown { id, count, ..Unknown::default() });
            }
            if !mates.is_empty() {
                self.homes.entry(id).or_default().append(&mut mates);
            }
        }
        if self.unknowns.len() > self.plan.most_unknowns() { Err(Setback::Overloaded) } else { Ok(()) }
    }

    fn add_twin(&mut self, id: u64, found: Found) {
        if !self.context.layout.is_keyed() {
            self.homes.entry(id).or_default().push(found.clone());
        }
        self.twins.insert(id, found);
    }

    /// The ids that drift may have given a row's twin. Leaves the row loaded.
    fn neighbours(&mut self, row: &Row<'_>) -> Vec<u64> {
        let mut ids = Vec::new();
        // Sampled bits have no boundary to be close to. Trying each bit makes a miss some 20 times as likely, which a
        // proof cannot afford.
        if let Coords::Bits { bytes, len } = &row.vector.coords
            && self.plan.space.metric == Metric::Hamming
            && !self.context.strict
            && self.plan.space.tolerance.get() >= LEAST_PROBED_RESOLUTION
            && *len <= MOST_PROBED_BITS
        {
            let (own, mut bytes) = (self.encoder.name(row), bytes.to_vec());
            for bit in 0..*len {
                bytes[bit / 8] ^= 0x80 >> (bit % 8);
                let vector = Coords::Bits { bytes: bytes.as_slice().into(), len: *len }.into();
                let id = self.encoder.name(&Row { record: row.record.as_ref().into(), vector, ..Row::default() });
                ids.extend((id != own).then_some(id));
                bytes[bit / 8] ^= 0x80 >> (bit % 8);
            }
        }
        self.encoder.load(row);
        ids.extend(self.encoder.neighbours());
        ids
    }

    /// The local rows with each of `ids`, in an order that does not depend on the scan's.
    pub(super) fn local_rows(&mut self, ids: &[u64]) -> Attempt<BTreeMap<u64, Vec<Found>>> {
        let mut cells = BTreeMap::<u64, Vec<Found>>::new();
        if let (Some(table), false) = (&mut self.context.table, ids.is_empty()) {
            let mut rows = table.rows(self.layer, ids)?;
            rows.sort_by_key(|found| found.address);
            rows.into_iter().for_each(|found| cells.entry(self.encoder.name(&found.row)).or_default().push(found));
            let wanted: ahash::AHashSet<_> = ids.iter().collect();
            cells.retain(|id, _| wanted.contains(id));
            let is_cut = |rows: &Vec<Found>| rows.len() >= most_rows_of_an_id(&self.plan);
            self.partial.extend(cells.iter().filter(|(_, rows)| is_cut(rows)).map(|(id, _)| id));
        }
        Ok(cells)
    }

    /// Solves for the exact part of each unknown, which must leave nothing behind.
    pub(super) fn read_records(&mut self) -> Attempt<()> {
        let footprints = self.footprints();
        let records = solve(&mut self.carried.records, &footprints)?;
        if !self.carried.records.is_zero() {
            return Err(Setback::Overloaded);
        }
        let mut sums = 0;
        for (unknown, record) in self.unknowns.iter_mut().zip(records) {
            // Dependent footprints can leave nothing behind and still mix their records.
            let unsealed = unseal(&record, unknown.count, self.context.layout, &self.plan);
            (unknown.row, unknown.dimensions) = unsealed.map_err(|_| Setback::Overloaded)?;
            sums += unknown.count.unsigned_abs() as usize * (unknown.dimensions + record.len());
            check_growth(sums)?;
        }
        Ok(())
    }

    /// Cancels the split pairs that the fit has shown, because fewer unknowns means smaller errors. Says if any were.
    pub(super) fn reunite(&mut self, fit: &Fit) -> Attempt<bool> {
        let space = self.plan.space;
        // The value of a row that has others in its cell holds their drift too.
        let is_single = |unknown: &Unknown| {
            unknown.count == 1 && (!self.context.strict || self.homes.get(&unknown.id).is_none_or(Vec::is_empty))
        };
        let single: Vec<usize> = (0..self.unknowns.len()).filter(|&index| is_single(&self.unknowns[index])).collect();
        let remote: Vec<Estimate> =
            single.iter().map(|&index| self.estimate(index, fit, &Default::default())).collect();
        let local: Vec<Estimate> = self.surplus.iter().map(|found| Estimate::exact(found.clone(), 0)).collect();
        let sure = if self.context.strict {
            space.metric.from_embedded(space.radius() / RADIUS_OVER_SURE_ERROR)
        } else {
            f64::INFINITY
        };
        let limit = |remote: &Estimate| if remote.accuracy.bound < sure { remote.accuracy.bound } else { UNREACHABLE };
        let mut pairs = pair_up(&remote, &local, self.context.layout, space.metric, limit);
        pairs.retain(|pair| self.unknowns[single[pair.remote]].dimensions > 0);
        let mut surplus: Vec<_> = self.surplus.drain(..).map(Some).collect();
        for pair in &pairs {
            let (unknown, found) = (&mut self.unknowns[single[pair.remote]], surplus[pair.local].take());
            let found = found.expect("a row is in one pair at most");
            self.encoder.load(&found.row);
            self.encoder.carry(&mut self.carried, unknown.id, -1)?;
            unknown.count = 0;
            let id = unknown.id;
            self.add_twin(id, found);
            // The estimate is within its bound of both the true row and its twin, so those are within twice that.
            self.blur = self.blur.max(2.0 * Ruler(space).length(remote[pair.remote].accuracy.bound));
        }
        self.surplus = surplus.into_iter().flatten().collect();
        self.unknowns.retain(|unknown| unknown.count != 0);
        Ok(!pairs.is_empty())
    }
}
