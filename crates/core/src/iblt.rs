//! An invertible Bloom lookup table of 61-bit ids. It names the rows that did not cancel between two sides.
//!
//! Buckets hold sums and not XORs, as in the paper's robust table, so an id may be inserted many times. By its
//! Theorem 2.6, a table peels whenever it is below a constant load.

use std::collections::VecDeque;

use crate::error::{reserve, zeroed};
use crate::random::{below, derive};
use crate::simd::{BATCH, hashed, vectorised};
use crate::wire::{Reader, put_signed};
use crate::{Error, Result, interrupt};

/// Ids are summed modulo this prime, where a sum of copies can be divided by their count.
const PRIME: u64 = (1 << 61) - 1;

/// Each id is in one bucket of each of this many equal parts. Peeling works up to 0.77 ids a bucket.
const PARTS: usize = 4;

/// Maps a hash onto the ids: `hash % PRIME`, in a form that vectorises.
#[inline]
pub fn id_from(hash: u64) -> u64 {
    let folded = (hash & PRIME) + (hash >> 61);
    folded.min(folded.wrapping_sub(PRIME))
}

/// Four words, which add as one vector.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C, align(32))]
struct Bucket {
    count: i64,
    id: u64,
    link: u64,
    /// Below [`CHECKS`].
    check: u64,
}

const CHECKS: u64 = 1 << 32;

/// An id that did not cancel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Name {
    pub id: u64,
    /// A second id that was inserted along with it.
    pub link: u64,
    /// Insertions less removals.
    pub count: i64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Iblt {
    buckets: Vec<Bucket>,
}

impl Iblt {
    /// Buckets for peeling `room` ids: the asymptotic 1.3 an id, and what small tables need to fail about once in 10,000.
    pub fn buckets_for(room: usize) -> usize {
        (room * 13 / 10 + 8 * room.isqrt() + 96).next_multiple_of(PARTS)
    }

    pub fn new(buckets: usize) -> Result<Iblt> {
        Ok(Iblt { buckets: zeroed(buckets.next_multiple_of(PARTS))? })
    }

    #[inline]
    fn places(&self, id: u64) -> [usize; PARTS] {
        let part = self.buckets.len() / PARTS;
        std::array::from_fn(|index| index * part + below(derive(id, index as u64), part))
    }

    /// Peeling gives an id's link back beside it, if the table keeps links. They are 0 unless given.
    pub fn insert_all(&mut self, ids: &[u64], links: Option<&[u64]>) {
        let part = self.buckets.len() / PARTS;
        for (batch, ids) in ids.chunks(BATCH).enumerate() {
            let links = links.map_or(&[0; BATCH][..], |links| &links[batch * BATCH..]);
            let mut entries = [Bucket::default(); BATCH];
            for (entry, ((&id, &link), check)) in entries.iter_mut().zip(ids.iter().zip(links).zip(hashed(ids, check)))
            {
                *entry = Bucket { count: 1, id, link, check };
            }
            for (index, buckets) in self.buckets.chunks_exact_mut(part).enumerate() {
                add_entries(buckets, &entries[..ids.len()], &hashed(ids, |id| derive(id, index as u64)));
            }
        }
    }

    /// Adds `sign` (1 or -1) times a table of the same size.
    pub fn merge(&mut self, other: &Iblt, sign: i64) {
        for (bucket, other) in self.buckets.iter_mut().zip(&other.buckets) {
            bucket.add(&if sign < 0 { other.negated() } else { *other });
        }
    }

    /// Lists the ids, breadth first; `None` if the table is too full.
    pub fn peel(mut self) -> Option<Vec<Name>> {
        let mut queue: VecDeque<usize> = (0..self.buckets.len()).collect();
        let mut names = Vec::new();
        while let Some(place) = queue.pop_front() {
            interrupt::check();
            let bucket = self.buckets[place];
            let Some(name) = bucket.sole_name().filter(|name| self.places(name.id).contains(&place)) else { continue };
            // Each name empties a bucket for good, unless the table was forged to peel for ever.
            if names.len() == self.buckets.len() {
                return None;
            }
            names.push(name);
            for place in self.places(name.id) {
                self.buckets[place].add(&bucket.negated());
                queue.push_back(place);
            }
        }
        self.buckets.iter().all(|bucket| *bucket == Bucket::default()).then_some(names)
    }

    /// An empty bucket takes one byte. Links are left out unless `linked`.
    pub fn write(&self, linked: bool, out: &mut Vec<u8>) -> Result<()> {
        reserve(out, self.buckets.len() * 16)?;
        for bucket in &self.buckets {
            let occupied = *bucket != Bucket::default();
            put_signed(out, bucket.count << 1 | i64::from(occupied));
            if occupied {
                out.extend(bucket.id.to_le_bytes());
                out.extend((bucket.check as u32).to_le_bytes());
                if linked {
                    out.extend(bucket.link.to_le_bytes());
                }
            }
        }
        Ok(())
    }

    /// `buckets` and `linked` must be those that it was written with.
    pub fn read(reader: &mut Reader<'_>, buckets: usize, linked: bool) -> Result<Iblt> {
        if reader.rest().len() < buckets {
            return Err(Error::damaged(format_args!("it is too short for its {buckets} buckets")));
        }
        let mut table = Iblt::new(buckets)?;
        for bucket in &mut table.buckets {
            let head = reader.signed()?;
            if head & 1 == 1 {
                let (id, check) = (reader.word()?, u32::from_le_bytes(reader.array()?).into());
                let link = if linked { reader.word()? } else { 0 };
                *bucket = Bucket { count: head >> 1, id: id % PRIME, link: link % PRIME, check };
            }
        }
        Ok(table)
    }
}

#[inline]
fn check(id: u64) -> u64 {
    derive(id, PARTS as u64) % CHECKS
}

vectorised! {
    /// Adds each entry to the bucket that its word chooses.
    fn add_entries(buckets: &mut [Bucket], entries: &[Bucket], words: &[u64]) {
        let len = buckets.len();
        entries.iter().zip(words).for_each(|(entry, &word)| buckets[below(word, len)].add(entry));
    }
}

impl Bucket {
    #[inline(always)]
    fn add(&mut self, other: &Bucket) {
        // The count's is 2⁶⁴.
        const MODULI: [u64; 4] = [0, PRIME, PRIME, CHECKS];
        let [mut sums, other] = [&*self, other].map(|it| [it.count as u64, it.id, it.link, it.check]);
        for ((sum, other), modulus) in sums.iter_mut().zip(other).zip(MODULI) {
            *sum = sum.wrapping_add(other);
            *sum = (*sum).min(sum.wrapping_sub(modulus));
        }
        let [count, id, link, check] = sums;
        *self = Bucket { count: count as i64, id, link, check };
    }

    fn negated(&self) -> Bucket {
        let (id, link) = ((PRIME - self.id) % PRIME, (PRIME - self.link) % PRIME);
        Bucket { count: self.count.wrapping_neg(), id, link, check: self.check.wrapping_neg() % CHECKS }
    }

    /// The id, if the bucket holds nothing but copies of one.
    fn sole_name(&self) -> Option<Name> {
        let inverse = match self.count {
            0 => return None,
            1 => 1,
            -1 => PRIME - 1,
            count => power(count.rem_euclid(PRIME as i64) as u64, PRIME - 2),
        };
        let id = multiply(self.id, inverse);
        (check(id).wrapping_mul(self.count as u64) % CHECKS == self.check).then(|| Name {
            id,
            link: multiply(self.link, inverse),
            count: self.count,
        })
    }
}

fn multiply(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    ((product as u64 & PRIME) + (product >> 61) as u64) % PRIME
}

fn power(base: u64, exponent: u64) -> u64 {
    (0..61).rev().fold(1, |result, bit| {
        let squared = multiply(result, result);
        if exponent >> bit & 1 == 1 { multiply(squared, base) } else { squared }
    })
}
