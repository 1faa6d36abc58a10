//! Hashes and random weights that two servers compute alike.
//!
//! Only text is hashed: `hashint8extended` gives 1 and 2³² one hash under every seed, and `hash_numeric_extended`
//! ignores the sign.

use recon_core::random::{derive, hash};

use crate::literal;

/// A lane's weight is the top of a hash that is shifted by this many bits more than for the lane before. Two equal
/// weights would hide opposite moves of two coordinates, so these are long; the multipliers of a group can be short.
const WEIGHT_BITS: usize = 16;
const MULTIPLIER_BITS: usize = 8;
pub const MULTIPLIERS_A_HASH: usize = 64 / MULTIPLIER_BITS;

/// Scales a uniform `bigint` to a variance of 1.
pub const TO_UNIT: f64 = 1.732_050_807_568_877_2 / (1u64 << 63) as f64;

#[derive(Clone)]
pub struct Hashing {
    pub seed: u64,
    /// Set where the two servers' own hashes of one text differ, by encoding or by byte order. A slower hash then reads
    /// the text in this encoding.
    pub portable: Option<&'static str>,
}

impl Hashing {
    /// A seed of its own for each purpose and index, as a literal.
    fn seed(&self, purpose: &str, index: usize) -> String {
        format!("'{}'", derive(hash(purpose.as_bytes(), self.seed), index as u64) as i64)
    }

    /// A `bigint` hash of text, of which NULL has one too.
    pub fn text(&self, text: &str, purpose: &str, index: usize) -> String {
        let seed = self.seed(purpose, index);
        let hash = match self.portable {
            None => format!("hashtextextended(({text})COLLATE\"C\",{seed})"),
            Some(encoding) => {
                let digest = format!("sha256(int8send({seed})||convert_to({text},{}))", literal(encoding));
                format!("('x'::text||encode(substr({digest},1,8),'hex'))::bit(64)::int8")
            }
        };
        format!("COALESCE({hash},{seed})")
    }

    /// A `bigint` hash of an `integer`.
    pub fn integer(&self, integer: &str, purpose: &str, index: usize) -> String {
        format!("hashint4extended({integer},{})", self.seed(purpose, index))
    }

    /// 64 fresh bits from a hash. They depend on only 32 of its own.
    pub fn again(&self, hash: &str, index: usize) -> String {
        format!("hashint8extended({hash},{})", self.seed("again", index))
    }

    /// The hash from which a coordinate of a part has its weight in a lane. Coordinates count from 1.
    pub fn weights(&self, part: usize, coordinate: &str, lane: usize) -> String {
        self.integer(coordinate, "weights", part << 8 | (lane / (64 / WEIGHT_BITS)))
    }
}

/// Whether a lane is the first to have its weight from its hash.
pub fn begins_weights(lane: usize) -> bool {
    lane.is_multiple_of(64 / WEIGHT_BITS)
}

/// A lane's weight, which [`TO_UNIT`] must still scale.
pub fn weight(hash: &str, lane: usize) -> String {
    format!("({hash}<<{})::float8", lane * WEIGHT_BITS % 64)
}

/// As [`weight`], for the multiplier of a row's lane.
pub fn multiplier(hash: &str, lane: usize) -> String {
    format!("({hash}<<{})::float8", lane * MULTIPLIER_BITS % 64)
}

/// A literal that takes the type of the `float8` beside it.
pub fn float(number: f64) -> String {
    format!("'{number:e}'")
}
