//! Vectors that are kept as their non-zero elements, and cost what those cost.

use std::borrow::Cow;

use crate::wire::{Reader, put_varint};
use crate::{Error, Result};

/// As many as pgvector allows.
pub const MAX_SPARSE_DIMENSIONS: usize = 1_000_000_000;

#[derive(Clone, Debug)]
pub struct Sparse<'a> {
    pub len: usize,
    /// Ascending, and below `len`.
    pub indexes: Cow<'a, [u32]>,
    /// One for each index. None is zero.
    pub values: Cow<'a, [f64]>,
}

impl Sparse<'_> {
    pub fn of(numbers: &[f64]) -> Sparse<'static> {
        let (indexes, values): (Vec<u32>, Vec<f64>) = (0..).zip(numbers).filter(|(_, x)| **x != 0.0).unzip();
        Sparse { len: numbers.len(), indexes: indexes.into(), values: values.into() }
    }

    /// Whether these can be the indexes of a vector of that length.
    #[inline]
    pub fn are_indexes(indexes: &[u32], len: usize) -> bool {
        indexes.is_sorted_by(|a, b| a < b) && indexes.last().is_none_or(|&last| (last as usize) < len)
    }

    pub fn into_owned(self) -> Sparse<'static> {
        Sparse { len: self.len, indexes: self.indexes.into_owned().into(), values: self.values.into_owned().into() }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, f64)> {
        self.indexes.iter().copied().zip(self.values.iter().copied())
    }

    /// Puts every element in `numbers`. The caller bounds `len`.
    pub fn spread(&self, numbers: &mut Vec<f64>) {
        numbers.clear();
        numbers.resize(self.len, 0.0);
        self.iter().for_each(|(index, x)| numbers[index as usize] = x);
    }

    /// Both vectors without the coordinates at which both are zero, which changes no distance between them.
    pub fn align(&self, other: &Sparse<'_>) -> (Vec<f64>, Vec<f64>) {
        let (mut a, mut b) = (self.iter().peekable(), other.iter().peekable());
        let pairs = std::iter::from_fn(|| {
            let next = a.peek().into_iter().chain(b.peek()).map(|&(index, _)| index).min()?;
            let [x, y] = [a.next_if(|x| x.0 == next), b.next_if(|y| y.0 == next)].map(|x| x.map_or(0.0, |x| x.1));
            Some((x, y))
        });
        pairs.unzip()
    }

    /// The count, then each index as the number of zeros before it. The values are the caller's to write.
    pub(crate) fn write_indexes(&self, out: &mut Vec<u8>) {
        put_varint(out, self.indexes.len() as u64);
        let mut next = 0;
        self.indexes
            .iter()
            .for_each(|&index| put_varint(out, (index - std::mem::replace(&mut next, index + 1)).into()));
    }

    pub(crate) fn read_indexes(reader: &mut Reader<'_>, len: usize) -> Result<Vec<u32>> {
        let mut next = 0;
        let indexes = (0..reader.size(reader.rest().len())?).map(|_| {
            next += reader.size(len)? + 1;
            if next <= len { Ok(next as u32 - 1) } else { Err(Error::damaged("a sparse vector runs past its end")) }
        });
        indexes.collect()
    }
}
