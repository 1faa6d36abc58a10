//! Exact reconciliation of two sets of ids, by the rateless IBLT of Yang, Gilad and Alizadeh (2024).
//!
//! Symbol `i` is the XOR of a share `1 / (1 + i/2)` of the ids. Any prefix of the symbols is a code, and one of about
//! 1.35 symbols for each id that differs decodes.

use std::ops::Range;

use crate::error::zeroed;
use crate::random::derive;
use crate::wire::Reader;
use crate::{Result, interrupt};

/// An id of 8 bytes, and 4 that tell a symbol of one id from a mixture.
pub const SYMBOL_BYTES: usize = 12;

/// How many ids walk at once: the `f32`s that the widest vector register holds.
const IN_STEP: usize = 16;

/// A draw has as many bits as an `f32` holds exactly.
const DRAW_BITS: u32 = 24;
const ROOT_OF_DRAWS: f32 = (1 << (DRAW_BITS / 2)) as f32;

/// From symbol `i`, an id skips the next `x` with probability `(i + 1)(i + 2) / ((i + x + 1)(i + x + 2))`, which is close
/// to `((i + MIDDLE) / (i + x + MIDDLE))²`. That can be solved for `x`.
const MIDDLE: f64 = 1.5;

/// Which side an id is from needs no count: the decoder looks it up in its own set.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Symbol {
    id: u64,
    check: u32,
}

impl Symbol {
    #[inline]
    fn of(id: u64) -> Symbol {
        Symbol { id, check: derive(!id, 0) as u32 }
    }

    #[inline]
    pub fn toggle(&mut self, other: Symbol) {
        self.id ^= other.id;
        self.check ^= other.check;
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.id.to_le_bytes());
        out.extend(self.check.to_le_bytes());
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Symbol> {
        Ok(Symbol { id: reader.word()?, check: u32::from_le_bytes(reader.array()?) })
    }
}

/// The symbol after `index` that holds an id, on that id's `step`th draw. IEEE 754 fixes every operation here.
#[inline(always)]
fn next(id: u64, step: u64, index: f64) -> f64 {
    let uniform = (derive(id, step) >> (u64::BITS - DRAW_BITS)) as i32 as f32 + 0.5;
    index + ((index + MIDDLE) * f64::from(ROOT_OF_DRAWS / uniform.sqrt() - 1.0)).ceil().max(1.0)
}

fn indexes(id: u64, end: usize) -> impl Iterator<Item = usize> {
    let all = (0..).scan(0.0, move |index, step| Some(std::mem::replace(index, next(id, step, *index)) as usize));
    all.take_while(move |&index| index < end)
}

/// The symbols in `range` of a set.
pub fn encode(ids: &[u64], range: Range<usize>) -> Result<Vec<Symbol>> {
    // The last symbol is a sink for the indexes past the end.
    let mut symbols = zeroed(range.end + 1)?;
    let (whole, rest) = ids.as_chunks();
    for ids in whole.chunks(interrupt::INTERVAL) {
        interrupt::check();
        spread(ids, &mut symbols);
    }
    for &id in rest {
        indexes(id, range.end).for_each(|index| symbols[index].toggle(Symbol::of(id)));
    }
    symbols.truncate(range.end);
    symbols.drain(..range.start);
    Ok(symbols)
}

crate::simd::vectorised! {
    /// [`indexes`] for several ids in step, since each walk alone is a chain of slow, dependent operations.
    fn spread(ids: &[[u64; IN_STEP]], symbols: &mut [Symbol]) {
        let end = (symbols.len() - 1) as f64;
        for ids in ids {
            let (own, mut indexes) = (ids.map(Symbol::of), [0.0; IN_STEP]);
            for step in 0.. {
                own.iter().zip(indexes).for_each(|(&own, index)| symbols[index as usize].toggle(own));
                indexes = std::array::from_fn(|i| next(ids[i], step, indexes[i]).min(end));
                if indexes.iter().fold(true, |done, &index| done & (index == end)) {
                    break;
                }
            }
        }
    }
}

/// The ids in one set and not the other, from the XOR of their first symbols; `None` if more are needed.
pub fn decode(mut symbols: Vec<Symbol>) -> Option<Vec<u64>> {
    let mut pending: Vec<usize> = (0..symbols.len()).collect();
    let mut ids = Vec::new();
    while let Some(at) = pending.pop().filter(|_| ids.len() <= symbols.len()) {
        interrupt::check();
        let symbol = symbols[at];
        if symbol == Symbol::of(symbol.id) && indexes(symbol.id, at + 1).last() == Some(at) {
            ids.push(symbol.id);
            for index in indexes(symbol.id, symbols.len()) {
                symbols[index].toggle(symbol);
                pending.push(index);
            }
        }
    }
    symbols.iter().all(|symbol| *symbol == Symbol::default()).then_some(ids)
}
