//! An invertible Bloom lookup table of 61-bit ids. It names the rows that did not cancel between two sides.
//!
//! Cells hold sums and not XORs, as in the paper's robust table, so an id may be inserted many times.

use std::collections::VecDeque;

use crate::error::{reserve, zeroed};
use crate::random::{below, derive};
use crate::wire::{Reader, put_signed};
use crate::{Error, Result, interrupt};

/// Ids are summed modulo this prime, where a sum of copies can be divided by their count.
const PRIME: u64 = (1 << 61) - 1;

/// Each id is in one cell of each of this many equal parts. Peeling works up to 0.77 ids a cell.
const PARTS: usize = 4;

/// Maps a hash onto the ids.
#[inline]
pub fn id_from(hash: u64) -> u64 {
    hash % PRIME
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Cell {
    count: i64,
    id: u64,
    link: u64,
    check: u32,
}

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
    cells: Vec<Cell>,
}

impl Iblt {
    /// Cells for peeling `room` ids: the asymptotic 1.3 an id, and what small tables need to fail about once in 10,000.
    pub fn cells_for(room: usize) -> usize {
        (room * 13 / 10 + 8 * room.isqrt() + 96).next_multiple_of(PARTS)
    }

    pub fn new(cells: usize) -> Result<Iblt> {
        Ok(Iblt { cells: zeroed(cells.next_multiple_of(PARTS))? })
    }

    #[inline]
    fn places(&self, id: u64) -> [usize; PARTS] {
        let part = self.cells.len() / PARTS;
        std::array::from_fn(|index| index * part + below(derive(id, index as u64), part))
    }

    /// Begins loading the cells of an id. A scan keeps pushing them out of the cache.
    #[inline]
    pub fn expect(&self, id: u64) {
        self.places(id).into_iter().for_each(|place| crate::simd::prefetch(&self.cells[place]));
    }

    #[inline]
    pub fn insert(&mut self, id: u64, link: u64) {
        let entry = Cell { count: 1, id, link, check: check(id) };
        for place in self.places(id) {
            self.cells[place].add(&entry);
        }
    }

    /// Adds `sign` (1 or -1) times a table of the same size.
    pub fn merge(&mut self, other: &Iblt, sign: i64) {
        for (cell, other) in self.cells.iter_mut().zip(&other.cells) {
            cell.add(&if sign < 0 { other.negated() } else { *other });
        }
    }

    /// Lists the ids, breadth first; `None` if the table is too full.
    pub fn peel(mut self) -> Option<Vec<Name>> {
        let mut queue: VecDeque<usize> = (0..self.cells.len()).collect();
        let mut names = Vec::new();
        while let Some(place) = queue.pop_front() {
            interrupt::check();
            let cell = self.cells[place];
            let Some(name) = cell.sole_name().filter(|name| self.places(name.id).contains(&place)) else { continue };
            // Each name empties a cell for good, unless the table was forged to peel for ever.
            if names.len() == self.cells.len() {
                return None;
            }
            names.push(name);
            for place in self.places(name.id) {
                self.cells[place].add(&cell.negated());
                queue.push_back(place);
            }
        }
        self.cells.iter().all(|cell| *cell == Cell::default()).then_some(names)
    }

    /// An empty cell takes one byte. Links are left out unless `linked`.
    pub fn write(&self, linked: bool, out: &mut Vec<u8>) -> Result<()> {
        reserve(out, self.cells.len() * 16)?;
        for cell in &self.cells {
            let occupied = *cell != Cell::default();
            put_signed(out, cell.count << 1 | i64::from(occupied));
            if occupied {
                out.extend(cell.id.to_le_bytes());
                out.extend(cell.check.to_le_bytes());
                if linked {
                    out.extend(cell.link.to_le_bytes());
                }
            }
        }
        Ok(())
    }

    pub fn read(reader: &mut Reader<'_>, cells: usize, linked: bool) -> Result<Iblt> {
        if reader.rest().len() < cells {
            return Err(Error::damaged(format_args!("it is too short for its {cells} cells")));
        }
        let mut table = Iblt::new(cells)?;
        for cell in &mut table.cells {
            let head = reader.signed()?;
            if head & 1 == 1 {
                let (id, check) = (reader.word()?, u32::from_le_bytes(reader.array()?));
                let link = if linked { reader.word()? } else { 0 };
                *cell = Cell { count: head >> 1, id: id % PRIME, link: link % PRIME, check };
            }
        }
        Ok(table)
    }
}

#[inline]
fn check(id: u64) -> u32 {
    derive(id, PARTS as u64) as u32
}

impl Cell {
    #[inline]
    fn add(&mut self, other: &Cell) {
        let sum = |a: u64, b: u64| (a + b).min((a + b).wrapping_sub(PRIME));
        self.count = self.count.wrapping_add(other.count);
        self.id = sum(self.id, other.id);
        self.link = sum(self.link, other.link);
        self.check = self.check.wrapping_add(other.check);
    }

    fn negated(&self) -> Cell {
        let (id, link) = ((PRIME - self.id) % PRIME, (PRIME - self.link) % PRIME);
        Cell { count: self.count.wrapping_neg(), id, link, check: self.check.wrapping_neg() }
    }

    /// The id, if the cell holds nothing but copies of one.
    fn sole_name(&self) -> Option<Name> {
        let inverse = match self.count {
            0 => return None,
            1 => 1,
            -1 => PRIME - 1,
            count => power(count.rem_euclid(PRIME as i64) as u64, PRIME - 2),
        };
        let id = multiply(self.id, inverse);
        (check(id).wrapping_mul(self.count as u32) == self.check).then(|| Name {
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
