//! The value half of the paper's robust IBLT: buckets of integer sums, where the rows that both sides have cancel up to
//! their drift. An [`crate::iblt::Iblt`] names the rows that are left, so these buckets need no keys and can be few.

use std::collections::VecDeque;

use crate::error::{Cause, reserve, zeroed};
use crate::random::{below, derive};
use crate::terms::Term::{Diff, Sync};
use crate::wire::{Reader, put_varint, unzigzag, zigzag};
use crate::{Error, Result, interrupt};

/// Sums are written with at least this many bits each, which bounds the memory that a byte of input can claim.
const LEAST_BITS: u32 = 4;

/// The buckets that an id adds to, and with which signs: its column of the linear system. Random signs keep a bias that
/// all rows share from adding up.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    places: [u32; Footprint::MOST_PLACES],
    negative: u8,
    len: u8,
}

impl Footprint {
    pub const MOST_PLACES: usize = 8;

    /// Small tables take more places a row. A row with the footprint of an unknown cannot be proved unmoved, and with
    /// four places in 250 buckets, one row in a million has that of one in a hundred.
    #[inline]
    pub fn new(id: u64, buckets: usize) -> Footprint {
        match buckets {
            ..64 => Footprint::with_places(id, buckets, 8),
            64..2048 => Footprint::with_places(id, buckets, 6),
            _ => Footprint::with_places(id, buckets, 4),
        }
    }

    /// One bucket in each of `len` (at most 8) nearly equal parts.
    #[inline(always)]
    pub fn with_places(id: u64, buckets: usize, len: usize) -> Footprint {
        let mut footprint = Footprint { places: [0; Footprint::MOST_PLACES], negative: 0, len: len as u8 };
        let part = buckets / len;
        for index in 0..len {
            let word = derive(!id, index as u64);
            let size = if index + 1 == len { buckets - index * part } else { part };
            footprint.places[index] = (index * part + below(word, size)) as u32;
            footprint.negative |= (word as u8 & 1) << index;
        }
        footprint
    }

    /// Each bucket with its sign, 1 or -1.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (usize, i64)> + '_ {
        let places = self.places[..usize::from(self.len)].iter().enumerate();
        places.map(|(index, &place)| (place as usize, 1 - 2 * i64::from(self.negative >> index & 1)))
    }
}

/// Each bucket is as long as the longest value added to it; past its end it is zero. Sums wrap, because only the
/// difference between two sides has to fit.
#[derive(Clone, Debug)]
pub struct Sums {
    buckets: Vec<Vec<i64>>,
}

/// Adds `factor × values` to `sums`, lengthening it as needed.
#[inline]
pub fn add_scaled<T: Copy + Into<i64>>(sums: &mut Vec<i64>, values: &[T], factor: i64) -> Result<()> {
    if sums.len() < values.len() {
        reserve(sums, values.len() - sums.len())?;
        sums.resize(values.len(), 0);
    }
    let (pairs, flip) = (sums.iter_mut().zip(values), factor >> 63);
    match factor.unsigned_abs() {
        // Signs are random, so this takes no branch on them.
        1 => pairs.for_each(|(sum, &value)| *sum = sum.wrapping_add((value.into() ^ flip).wrapping_sub(flip))),
        _ => pairs.for_each(|(sum, &value)| *sum = sum.wrapping_add(value.into().wrapping_mul(factor))),
    }
    Ok(())
}

/// Refuses to let decoding add more sums than the largest sketch holds, which a forged one could ask for.
pub fn check_growth(sums: usize) -> Result<()> {
    if sums <= 96 << 20 {
        return Ok(());
    }
    Err(Cause::Limit.error(
        format!("decoding the sketch would take more than {} MB", sums >> 17),
        format!("Leave wide columns out with ignore, or use {Diff} or {Sync}."),
    ))
}

/// Without the zeros at their end.
pub(crate) fn trimmed(sums: &[i64]) -> &[i64] {
    &sums[..sums.iter().rposition(|&sum| sum != 0).map_or(0, |last| last + 1)]
}

impl Sums {
    pub fn new(buckets: usize) -> Result<Sums> {
        Ok(Sums { buckets: zeroed(buckets)? })
    }

    pub fn buckets(&self) -> &[Vec<i64>] {
        &self.buckets
    }

    pub fn bucket_mut(&mut self, place: usize) -> &mut Vec<i64> {
        &mut self.buckets[place]
    }

    /// The length of the longest bucket.
    pub fn width(&self) -> usize {
        self.buckets.iter().map(Vec::len).max().unwrap_or(0)
    }

    /// How many sums all buckets hold.
    pub fn entries(&self) -> usize {
        self.buckets.iter().map(Vec::len).sum()
    }

    pub fn is_zero(&self) -> bool {
        self.buckets.iter().all(|bucket| trimmed(bucket).is_empty())
    }

    /// Adds `copies` of a value; negative copies take it out.
    #[inline]
    pub fn add<T: Copy + Into<i64>>(&mut self, footprint: &Footprint, values: &[T], copies: i64) -> Result<()> {
        footprint.iter().try_for_each(|(place, sign)| add_scaled(&mut self.buckets[place], values, sign * copies))
    }

    /// Adds `sign` times a table of the same size.
    pub fn merge(&mut self, other: &Sums, sign: i64) -> Result<()> {
        self.buckets.iter_mut().zip(&other.buckets).try_for_each(|(bucket, other)| {
            interrupt::check();
            add_scaled(bucket, other, sign)
        })
    }

    /// The paper's breadth-first peeling: a bucket that only one of `unknowns` touches holds that one's value, noise
    /// and all, which is then taken out of its other buckets. Unknowns that peeling cannot reach come back as `None`.
    pub fn peel(&mut self, unknowns: &[Footprint]) -> Result<Vec<Option<Vec<i64>>>> {
        // For each bucket, how many unknowns are left in it, and the XOR of their indexes.
        let mut left: Vec<(u32, usize)> = zeroed(self.buckets.len())?;
        for (index, footprint) in unknowns.iter().enumerate() {
            footprint.iter().for_each(|(place, _)| left[place] = (left[place].0 + 1, left[place].1 ^ index));
        }
        let mut queue: VecDeque<usize> = (0..left.len()).filter(|&place| left[place].0 == 1).collect();
        let (mut values, mut grown) = (vec![None; unknowns.len()], 0);
        while let Some(place) = queue.pop_front() {
            interrupt::check();
            let (1, index) = left[place] else { continue };
            let footprint = &unknowns[index];
            let sign = footprint.iter().find(|&(at, _)| at == place).map_or(1, |(_, sign)| sign);
            let mut value = Vec::new();
            add_scaled(&mut value, trimmed(&self.buckets[place]), sign)?;
            grown += footprint.iter().map(|(at, _)| value.len().saturating_sub(self.buckets[at].len())).sum::<usize>();
            check_growth(grown)?;
            self.add(footprint, &value, -1)?;
            values[index] = Some(value);
            for (place, _) in footprint.iter() {
                left[place] = (left[place].0 - 1, left[place].1 ^ index);
                if left[place].0 == 1 {
                    queue.push_back(place);
                }
            }
        }
        Ok(values)
    }

    /// Each bucket takes only the bits that its sums need, without the low zero bits that they share.
    pub fn write(&self, out: &mut Vec<u8>) -> Result<()> {
        for bucket in &self.buckets {
            interrupt::check();
            let sums = trimmed(bucket);
            reserve(out, sums.len() * 8 + 16)?;
            put_varint(out, sums.len() as u64);
            if sums.is_empty() {
                continue;
            }
            let shift = sums.iter().fold(0, |all, sum| all | sum).trailing_zeros();
            let widest = sums.iter().fold(0, |all, sum| all | zigzag(sum >> shift));
            let bits = (u64::BITS - widest.leading_zeros()).max(LEAST_BITS);
            out.extend([shift as u8, bits as u8]);
            let (mut pending, mut held) = (0u128, 0);
            for sum in sums {
                pending |= u128::from(zigzag(sum >> shift)) << held;
                held += bits;
                if held >= 64 {
                    out.extend((pending as u64).to_le_bytes());
                    (pending, held) = (pending >> 64, held - 64);
                }
            }
            out.extend(&pending.to_le_bytes()[..held.div_ceil(8) as usize]);
        }
        Ok(())
    }

    /// Reads buckets of at most `width` sums each, and takes their number off `budget`.
    pub fn read(reader: &mut Reader<'_>, buckets: usize, width: usize, budget: &mut usize) -> Result<Sums> {
        let mut table = Sums::new(buckets)?;
        for bucket in &mut table.buckets {
            interrupt::check();
            let len = reader.size(width.min(*budget))?;
            if len == 0 {
                continue;
            }
            *budget -= len;
            let [shift, bits] = reader.array()?.map(u32::from);
            if shift >= 64 || !(LEAST_BITS..=64).contains(&bits) {
                return Err(Error::damaged(format_args!("a bucket has {bits} bits a sum and a shift of {shift}")));
            }
            let packed = reader.take((len * bits as usize).div_ceil(8))?;
            reserve(bucket, len)?;
            bucket.extend((0..len).map(|index| {
                let (start, mut window) = (index * bits as usize, [0; 16]);
                match packed[start / 8..].first_chunk() {
                    Some(chunk) => window = *chunk,
                    None => window[..packed.len() - start / 8].copy_from_slice(&packed[start / 8..]),
                }
                let raw = (u128::from_le_bytes(window) >> (start % 8)) as u64 & (u64::MAX >> (64 - bits));
                unzigzag(raw) << shift
            }));
        }
        Ok(table)
    }
}
