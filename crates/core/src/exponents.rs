//! Floats in 28 bits each. Those of one vector are of about one size, so four bits say how far an exponent is below the
//! largest.
//!
//! The bytes are that largest exponent; the low 16 bits of each fraction; each sign and the rest of its fraction; the
//! four bits of each, those of the second half above those of the first; and whole exponents for those whose four bits
//! are all set.

use crate::Result;
use crate::simd::vectorised;
use crate::wire::Reader;

const ESCAPE: u8 = 15;

/// Escapes are rare, and are looked for in runs of this many.
const RUN: usize = 16;

#[inline(always)]
fn exponent(x: f32) -> u8 {
    (x.to_bits() >> 23) as u8
}

/// Whether a float's exponent is too far below `top` for four bits.
#[inline(always)]
fn escapes(x: &f32, top: u32) -> bool {
    top - (x.to_bits() << 1 >> 24) >= u32::from(ESCAPE)
}

vectorised! {
    /// The largest exponent, and how many are too far below it.
    fn survey(xs: &[f32]) -> (u8, usize) {
        let top = xs.iter().fold(0, |top, &x| (x.to_bits() << 1).max(top)) >> 24;
        (top as u8, xs.iter().map(|x| u32::from(escapes(x, top))).sum::<u32>() as usize)
    }

    fn split(xs: &[f32], top: u8, out: &mut Vec<u8>) {
        let (start, half, below) = (out.len(), xs.len().div_ceil(2), |x: f32| (top - exponent(x)).min(ESCAPE));
        out.resize(start + 3 * xs.len() + half, 0);
        let (lows, rest) = out[start..].split_at_mut(2 * xs.len());
        let (highs, nibbles) = rest.split_at_mut(xs.len());
        for ((low, high), x) in lows.as_chunks_mut().0.iter_mut().zip(highs).zip(xs) {
            *low = (x.to_bits() as u16).to_le_bytes();
            *high = (x.to_bits() >> 16 & 0x7f | x.to_bits() >> 24 & 0x80) as u8;
        }
        for (nibble, &x) in nibbles.iter_mut().zip(xs) {
            *nibble = below(x);
        }
        for (nibble, &x) in nibbles.iter_mut().zip(&xs[half..]) {
            *nibble |= below(x) << 4;
        }
        let is_far = |x: &f32| escapes(x, top.into());
        let (runs, last) = xs.as_chunks::<RUN>();
        for run in runs {
            if run.iter().fold(false, |any, x| any | is_far(x)) {
                out.extend(run.iter().filter(|x| is_far(x)).map(|&x| exponent(x)));
            }
        }
        out.extend(last.iter().filter(|x| is_far(x)).map(|&x| exponent(x)));
    }

    /// The floats, with any exponent for those that escape, and each one's four bits.
    fn join(top: u8, lows: &[[u8; 2]], highs: &[u8], nibbles: &[u8]) -> (Vec<f32>, Vec<u8>) {
        let (mut xs, mut belows) = (vec![0.0; highs.len()], vec![0; 2 * nibbles.len()]);
        let (first, second) = belows.split_at_mut(nibbles.len());
        for ((first, second), both) in first.iter_mut().zip(second).zip(nibbles) {
            (*first, *second) = (both & ESCAPE, both >> 4);
        }
        for (((x, &low), &high), &below) in xs.iter_mut().zip(lows).zip(highs).zip(&belows) {
            let (high, exponent) = (u32::from(high), u32::from(top.wrapping_sub(below)));
            *x = f32::from_bits((high & 0x80) << 24 | exponent << 23 | (high & 0x7f) << 16 | u32::from(u16::from_le_bytes(low)));
        }
        (xs, belows)
    }
}

/// The largest exponent, if packing would save bytes.
pub fn worthwhile(xs: &[f32]) -> Option<u8> {
    let (top, escapes) = survey(xs);
    (escapes + 1 < xs.len() / 2).then_some(top)
}

/// `top` must be the largest exponent.
pub fn pack(xs: &[f32], top: u8, out: &mut Vec<u8>) {
    out.push(top);
    split(xs, top, out);
}

pub fn unpack(reader: &mut Reader<'_>, len: usize) -> Result<Vec<f32>> {
    let (top, lows, highs) = (reader.byte()?, reader.take(2 * len)?, reader.take(len)?);
    let (mut xs, belows) = join(top, lows.as_chunks().0, highs, reader.take(len.div_ceil(2))?);
    let escapes = |belows: &[u8]| belows.iter().fold(false, |any, &below| any | (below == ESCAPE));
    for (xs, belows) in xs.chunks_mut(RUN).zip(belows.chunks(RUN)).filter(|(_, belows)| escapes(belows)) {
        for (x, _) in xs.iter_mut().zip(belows).filter(|&(_, &below)| below == ESCAPE) {
            *x = f32::from_bits(x.to_bits() & !(0xff << 23) | u32::from(reader.byte()?) << 23);
        }
    }
    Ok(xs)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Stream;

    #[test]
    fn floats_come_back_bit_for_bit() {
        let mut stream = Stream::new(0, "exponents");
        let odd = [0.0, -0.0, 1e-33, f32::MIN_POSITIVE / 4.0, f32::NAN, f32::NEG_INFINITY];
        let mut packed = 0;
        for len in 0..300 {
            let mut xs: Vec<f32> = (0..len).map(|_| stream.normal() as f32).collect();
            xs.iter_mut().step_by(11).for_each(|x| *x = odd[stream.below(4 + len % 3)]);
            let mut bytes = Vec::new();
            pack(&xs, xs.iter().map(|&x| exponent(x)).max().unwrap_or(0), &mut bytes);
            assert_eq!(worthwhile(&xs).is_some(), bytes.len() < 4 * len);
            packed += usize::from(bytes.len() < 4 * len);
            let mut reader = Reader::new(&bytes);
            let bits = |xs: &[f32]| xs.iter().map(|x| x.to_bits()).collect::<Vec<_>>();
            assert_eq!(bits(&unpack(&mut reader, len).unwrap()), bits(&xs));
            reader.finish().unwrap();
        }
        assert!(packed > 90);
    }
}
