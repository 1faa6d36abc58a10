//! The tables of one resolution.

use super::Plan;
use crate::Result;
use crate::gauge::Gauge;
use crate::iblt::Iblt;
use crate::riblt::Sums;
use crate::vector::MAX_BITS;
use crate::wire::Reader;

/// About how many bytes a sum takes once written.
pub const RECORD_SUM_BYTES: usize = 5;
pub const VALUE_SUM_BYTES: usize = 3;

#[derive(Clone, Debug)]
pub struct Layer {
    /// Each row's id: a hash of its sealed record and its cell at [`Plan::id_level`].
    pub names: Iblt,
    /// Where that level is coarser than the tolerance, ids at the tolerance, each linked to the coarser one.
    pub fine_names: Option<Iblt>,
    /// One gauge of ids for each level, then one that leaves out the cell.
    pub gauges: Vec<Gauge>,
    pub carried: Carried,
}

/// What rows carry, summed by their ids.
#[derive(Clone, Debug)]
pub struct Carried {
    /// Sealed records, four bytes a sum.
    pub records: Sums,
    /// Embedded coordinates, in steps.
    pub values: Sums,
    /// Under cosine, logarithms of lengths, in steps.
    pub lengths: Sums,
}

impl Layer {
    pub fn new(plan: &Plan) -> Result<Layer> {
        let sums = || Sums::new(plan.sum_buckets);
        Ok(Layer {
            names: Iblt::new(plan.name_buckets())?,
            fine_names: plan.fine_name_buckets().map(Iblt::new).transpose()?,
            gauges: vec![Gauge::default(); plan.levels + 1],
            carried: Carried { records: sums()?, values: sums()?, lengths: sums()? },
        })
    }

    /// Adds `sign` times a layer of the same plan.
    pub fn merge(&mut self, other: &Layer, sign: i64) -> Result<()> {
        self.names.merge(&other.names, sign);
        if let (Some(names), Some(other)) = (&mut self.fine_names, &other.fine_names) {
            names.merge(other, sign);
        }
        self.gauges.iter_mut().zip(&other.gauges).for_each(|(gauge, other)| gauge.merge(other, sign));
        self.carried.records.merge(&other.carried.records, sign)?;
        self.carried.values.merge(&other.carried.values, sign)?;
        self.carried.lengths.merge(&other.carried.lengths, sign)
    }

    pub fn estimated_bytes(&self) -> usize {
        self.carried.records.entries() * RECORD_SUM_BYTES + self.carried.values.entries() * VALUE_SUM_BYTES
    }

    pub fn write(&self, out: &mut Vec<u8>) -> Result<()> {
        self.names.write(false, out)?;
        self.fine_names.iter().try_for_each(|names| names.write(true, out))?;
        self.gauges.iter().for_each(|gauge| gauge.write(out));
        self.carried.records.write(out)?;
        self.carried.values.write(out)?;
        self.carried.lengths.write(out)
    }

    /// `budget` is how many more sums the sketch may hold.
    pub fn read(reader: &mut Reader<'_>, plan: &Plan, budget: &mut usize) -> Result<Layer> {
        Ok(Layer {
            names: Iblt::read(reader, plan.name_buckets(), false)?,
            fine_names: plan.fine_name_buckets().map(|buckets| Iblt::read(reader, buckets, true)).transpose()?,
            gauges: (0..=plan.levels).map(|_| Gauge::read(reader)).collect::<Result<_>>()?,
            carried: Carried {
                records: Sums::read(reader, plan.sum_buckets, usize::MAX, budget)?,
                values: Sums::read(reader, plan.sum_buckets, MAX_BITS, budget)?,
                lengths: Sums::read(reader, plan.sum_buckets, plan.folds.unwrap_or(1), budget)?,
            },
        })
    }
}
