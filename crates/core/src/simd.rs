//! The inner loops, each compiled for several instruction sets and chosen at run time.
//!
//! Every path adds in the same order, so a row gives the same result on every machine.

#![allow(unsafe_code)]

pub const LANES: usize = 32;

/// The 32 weights of one coordinate as bfloat16: lane `i` in the low half of word `i`, lane `16 + i` in the high half.
/// At half the size of `f32`, a projection of 384 dimensions stays in the first-level cache.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Weights(pub [u32; LANES / 2]);

const HIGH: u32 = 0xffff_0000;

/// Coordinate `i` adds to partial sum `i % STRIPES`, which keeps that many multiplications in flight.
const STRIPES: usize = 4;

impl Weights {
    #[inline(always)]
    fn unpack(&self) -> [f32; LANES] {
        std::array::from_fn(|i| f32::from_bits(if i < 16 { self.0[i] << 16 } else { self.0[i - 16] & HIGH }))
    }
}

/// Multiplies a point by the weights of its coordinates, in `f32`.
pub fn project_single(xs: &[f32], weights: &[Weights]) -> [f32; LANES] {
    project_with(xs, weights, |xs, weights| {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512f") {
            // SAFETY: the CPU has the feature that the function is compiled for.
            return unsafe { x86::stripes_avx512(xs, weights) };
        } else if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
            // SAFETY: the CPU has the features that the function is compiled for.
            return unsafe { x86::stripes_avx2(xs, weights) };
        }
        stripes_portable(xs, weights)
    })
}

#[inline(always)]
fn project_with(
    xs: &[f32],
    weights: &[Weights],
    stripes: impl Fn(&[[f32; STRIPES]], &[[Weights; STRIPES]]) -> [f32; LANES],
) -> [f32; LANES] {
    let (whole, tail) = xs.as_chunks();
    let (whole_weights, tail_weights) = weights[..xs.len()].as_chunks();
    let mut lanes = stripes(whole, whole_weights);
    for (x, weights) in tail.iter().zip(tail_weights) {
        lanes.iter_mut().zip(weights.unpack()).for_each(|(lane, weight)| *lane += x * weight);
    }
    lanes
}

/// A loop, since `array::from_fn` may be left a call, which is compiled without the caller's instruction set.
#[inline(always)]
fn total([mut a, b, c, d]: [[f32; LANES]; STRIPES]) -> [f32; LANES] {
    for i in 0..LANES {
        a[i] = (a[i] + b[i]) + (c[i] + d[i]);
    }
    a
}

/// The product is exact in `f64`, so this equals a fused multiply-add but for a rare second rounding of the last bit.
fn stripes_portable(xs: &[[f32; STRIPES]], weights: &[[Weights; STRIPES]]) -> [f32; LANES] {
    let mut sums = [[0.0; LANES]; STRIPES];
    for (xs, weights) in xs.iter().zip(weights) {
        for ((sums, &x), weights) in sums.iter_mut().zip(xs).zip(weights) {
            for (sum, weight) in sums.iter_mut().zip(weights.unpack()) {
                *sum = if cfg!(target_arch = "aarch64") {
                    x.mul_add(weight, *sum)
                } else {
                    (f64::from(x) * f64::from(weight) + f64::from(*sum)) as f32
                };
            }
        }
    }
    total(sums)
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;
    use std::hint::black_box;
    use std::mem::transmute;

    use super::{HIGH, LANES, STRIPES, Weights, total};

    #[target_feature(enable = "avx512f")]
    pub fn stripes_avx512(xs: &[[f32; STRIPES]], weights: &[[Weights; STRIPES]]) -> [f32; LANES] {
        let mut sums = [[_mm512_setzero_ps(); 2]; STRIPES];
        for (xs, weights) in xs.iter().zip(weights) {
            for stripe in 0..STRIPES {
                // SAFETY: both types are 64 bytes of plain integers.
                let words = unsafe { transmute::<Weights, __m512i>(weights[stripe]) };
                let halves = [_mm512_slli_epi32::<16>(words), _mm512_and_si512(words, _mm512_set1_epi32(HIGH as i32))];
                for (sum, half) in sums[stripe].iter_mut().zip(halves) {
                    *sum = _mm512_fmadd_ps(_mm512_set1_ps(xs[stripe]), _mm512_castsi512_ps(half), *sum);
                }
            }
        }
        // SAFETY: both types are 128 floats, in the same order.
        total(unsafe { transmute::<[[__m512; 2]; STRIPES], [[f32; LANES]; STRIPES]>(sums) })
    }

    /// Two passes, each over two stripes, because 16 sums would not leave a register free.
    #[target_feature(enable = "avx2,fma")]
    pub fn stripes_avx2(xs: &[[f32; STRIPES]], weights: &[[Weights; STRIPES]]) -> [f32; LANES] {
        // The compiler makes a blend of a mask that it knows, which runs on fewer ports than an AND.
        let mask = _mm256_set1_epi32(black_box(HIGH) as i32);
        let mut all = [[_mm256_setzero_ps(); 4]; STRIPES];
        for first in [0, 2] {
            let mut sums = [[_mm256_setzero_ps(); 4]; 2];
            for (xs, weights) in xs.iter().zip(weights) {
                for (stripe, sums) in (first..).zip(&mut sums) {
                    // SAFETY: both types are 64 bytes of plain integers.
                    let [a, b] = unsafe { transmute::<Weights, [__m256i; 2]>(weights[stripe]) };
                    let (low, high) = (|words| _mm256_slli_epi32::<16>(words), |words| _mm256_and_si256(words, mask));
                    for (sum, lanes) in sums.iter_mut().zip([low(a), low(b), high(a), high(b)]) {
                        *sum = _mm256_fmadd_ps(_mm256_set1_ps(xs[stripe]), _mm256_castsi256_ps(lanes), *sum);
                    }
                }
            }
            [all[first], all[first + 1]] = sums;
        }
        // SAFETY: both types are 128 floats, in the same order.
        total(unsafe { transmute::<[[__m256; 4]; STRIPES], [[f32; LANES]; STRIPES]>(all) })
    }
}

/// Asks for the `len` bytes before `end`, up to 4 KB, to be loaded into the first-level cache. It is only a hint.
#[inline]
pub fn prefetch_before(_end: *const u8, _len: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in 1..=_len.min(4096).div_ceil(64) {
        // SAFETY: a prefetch reads nothing, and cannot fault at any address.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_end.wrapping_sub(line * 64).cast())
        };
    }
}

/// Compiles ordinary functions once for each instruction set.
macro_rules! vectorised {
    ($($function:item)*) => {$(
        #[multiversion::multiversion(targets(
            "x86_64+avx2+fma+popcnt+avx512f+avx512bw+avx512dq+avx512vl",
            "x86_64+avx2+fma+popcnt"
        ))]
        $function
    )*};
}
pub(crate) use vectorised;

/// Rounds to the nearest integer, ties to even, for magnitudes below 2^51. Unlike a cast it vectorises with AVX2.
#[inline(always)]
pub fn round(x: f64) -> i64 {
    const SHIFT: f64 = (3u64 << 51) as f64;
    (x + SHIFT).to_bits().wrapping_sub(SHIFT.to_bits()) as i64
}

/// How many words [`hashed`] takes.
pub const BATCH: usize = 64;

/// A hash of each word, and then zeros.
#[inline]
pub fn hashed(words: &[u64], hash: impl Fn(u64) -> u64) -> [u64; BATCH] {
    let mut hashes = [0; BATCH];
    combine_words(&mut hashes[..words.len()], words, |_, word| hash(word));
    hashes
}

/// Sums `term` over two slices in 16 interleaved partial sums.
#[inline(always)]
fn sum_pairs<T: Copy + Into<f64>>(a: &[T], b: &[T], term: impl Fn(f64, f64) -> f64) -> f64 {
    let ((a, a_tail), (b, b_tail)) = (a.as_chunks::<16>(), b.as_chunks::<16>());
    let tail: f64 = a_tail.iter().zip(b_tail).map(|(&x, &y)| term(x.into(), y.into())).sum();
    if a.is_empty() {
        return tail;
    }
    let mut sums = [0.0; 16];
    for (a, b) in a.iter().zip(b) {
        for i in 0..16 {
            sums[i] += term(a[i].into(), b[i].into());
        }
    }
    sums.iter().sum::<f64>() + tail
}

#[inline(always)]
fn add_signed(sums: &mut [i32], values: &[i32], sign: i32) {
    let flip = sign >> 31;
    sums.iter_mut().zip(values).for_each(|(sum, &value)| *sum = sum.wrapping_add((value ^ flip).wrapping_sub(flip)));
}

vectorised! {
    /// As [`project_single`], in `f64`.
    pub fn project_double<T: Copy + Into<f64>>(xs: &[T], weights: &[Weights]) -> [f64; LANES] {
        let mut lanes = [0.0; LANES];
        for (&x, weights) in xs.iter().zip(weights) {
            lanes.iter_mut().zip(weights.unpack()).for_each(|(lane, weight)| *lane += x.into() * f64::from(weight));
        }
        lanes
    }

    pub fn widen(lanes: &[f32; LANES], out: &mut [f64; LANES]) {
        out.iter_mut().zip(lanes).for_each(|(out, &lane)| *out = lane.into());
    }

    /// The largest absolute value; NaN if there is one. Floats without their sign order as their bits do.
    pub fn largest_f32(xs: &[f32]) -> f32 {
        f32::from_bits(xs.iter().fold(0, |largest, x| largest.max(x.abs().to_bits())))
    }

    /// As [`largest_f32`].
    pub fn largest_f64(xs: &[f64]) -> f64 {
        f64::from_bits(xs.iter().fold(0, |largest, x| largest.max(x.abs().to_bits())))
    }

    pub fn squared_distance<T: Copy + Into<f64>>(a: &[T], b: &[T]) -> f64 {
        sum_pairs(a, b, |x, y| (x - y) * (x - y))
    }

    pub fn absolute_distance<T: Copy + Into<f64>>(a: &[T], b: &[T]) -> f64 {
        sum_pairs(a, b, |x, y| (x - y).abs())
    }

    pub fn dot<T: Copy + Into<f64>>(a: &[T], b: &[T]) -> f64 {
        sum_pairs(a, b, |x, y| x * y)
    }

    pub fn differing_bits(a: &[u8], b: &[u8]) -> u32 {
        a.iter().zip(b).map(|(x, y)| (x ^ y).count_ones()).sum()
    }

    /// Rounds `xs × scale` into `out`, for products below 2^31.
    pub fn quantise<T: Copy + Into<f64>>(xs: &[T], scale: f64, out: &mut [i32]) {
        out.iter_mut().zip(xs).for_each(|(out, &x)| *out = round(x.into() * scale) as i32);
    }

    /// Replaces each word by a function of it and of the one at its index in `others`.
    pub fn combine_words(words: &mut [u64], others: &[u64], function: impl Fn(u64, u64) -> u64) {
        words.iter_mut().zip(others).for_each(|(word, &other)| *word = function(*word, other));
    }

    /// Adds `values`, with a sign, to the sums at each of some offsets. Signs are random, so a branch would mispredict.
    pub fn accumulate(sums: &mut [i32], values: &[i32], targets: &[(usize, i32)]) {
        // The sums come from an outer cache, so a piece goes to every target in turn, and their loads overlap.
        const PIECE: usize = 64;
        let (pieces, tail) = values.as_chunks::<PIECE>();
        for (at, piece) in (0..).step_by(PIECE).zip(pieces) {
            let piece = *piece;
            targets.iter().for_each(|&(offset, sign)| add_signed(&mut sums[offset + at..][..PIECE], &piece, sign));
        }
        if !tail.is_empty() {
            let at = values.len() - tail.len();
            targets.iter().for_each(|&(offset, sign)| add_signed(&mut sums[offset + at..][..tail.len()], tail, sign));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Stream;

    #[test]
    fn every_kernel_gives_the_portable_result() {
        let mut stream = Stream::new(1, "test");
        for len in [1, 3, 4, 17, 384, 1539] {
            let xs: Vec<f32> = (0..len).map(|_| stream.normal() as f32).collect();
            let mut word = || (stream.normal() as f32).to_bits() & HIGH | (stream.normal() as f32).to_bits() >> 16;
            let weights: Vec<_> = (0..len).map(|_| Weights(std::array::from_fn(|_| word()))).collect();
            let portable = project_with(&xs, &weights, stripes_portable);
            assert_eq!(project_single(&xs, &weights), portable);
            #[cfg(target_arch = "x86_64")]
            if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
                // SAFETY: the CPU has the features that the function is compiled for.
                assert_eq!(project_with(&xs, &weights, |x, w| unsafe { x86::stripes_avx2(x, w) }), portable);
            }
            for (single, double) in portable.iter().zip(project_double(&xs, &weights)) {
                assert!((f64::from(*single) - double).abs() < 1e-3);
            }
        }
    }
}
