//! The queries that answer the core's [`Question`]s. Both sides run the same, over their own types.
//!
//! They run with `pg_catalog` first in the `search_path`, and the user's schemas after it for the filter's sake. So every
//! operator and function here has operands of exactly its types, or is qualified, and none of theirs is a better match.

mod coordinates;
mod hashing;
mod items;
mod layers;
mod projection;
mod slots;
mod summary;

use recon_core::live::stateless::{Form, KEY_SLOT_BITS, Question, Scales};

pub use hashing::Hashing;
use hashing::{MULTIPLIERS_A_HASH, TO_UNIT, multiplier};
use items::Field;
pub use items::Packing;
pub use projection::takes_singles;
use summary::{Summary, xor};

use super::row::{Grade, field_texts};
use crate::table::Description;

pub struct Summariser<'a> {
    pub description: &'a Description,
    /// The other side's.
    pub other: &'a Description,
    pub scales: &'a Scales,
    pub hashing: Hashing,
    /// The schema of pgvector, if the role may use it.
    pub pgvector: Option<String>,
    /// For each part, whether a side may not call the functions that give its numbers.
    pub opaque: &'a [bool],
    /// Whether the key's loose text is also fine on both sides, so that one hash of it does.
    pub is_key_fine: bool,
}

impl Summariser<'_> {
    /// A query of one `bytea`, with an item in each row.
    pub fn items(&self, question: &Question) -> String {
        let (tight, is_place) = if let Form::Places { tight } = question.form { (tight, true) } else { (true, false) };
        let mut summary = Summary::new(self, question.precision, tight, is_place);
        let depth = summary.layers.depth();
        let fine = match is_place {
            true => summary.fine(),
            false => summary.layers.define(depth, self.hashing.again(&summary.fine(), 0)),
        };
        let slot = key_slot(&summary.key);
        let (packing, source) = (Packing::of(question), self.source(&question.within));
        let Form::Sums { depth: bits, .. } = question.form else {
            let item = packing.sql(|field| match field {
                Field::Slot => slot.clone(),
                Field::Rows => "'1'::int8".into(),
                Field::Fine => fine.clone(),
                Field::Loose => summary.loose(),
                Field::Lane(lane) => {
                    let steps = summary.rounded(lane, &summary.lane(lane), 1.0);
                    if question.form == Form::Rows { offset(steps, &fine, lane) } else { steps }
                }
            });
            return format!("SELECT {item} FROM {}", summary.layers.over(&source));
        };
        let more = 1..question.precision.lanes.div_ceil(MULTIPLIERS_A_HASH);
        let mut hashes = vec![fine.clone()];
        hashes.extend(more.map(|index| summary.layers.define(depth + 1, self.hashing.again(&fine, index))));
        let (group, all) = (format!("{slot}>>{}", KEY_SLOT_BITS - bits), format!("bit_xor({fine})"));
        let item = packing.sql(|field| match field {
            Field::Slot => group.clone(),
            Field::Rows => "count(*)".into(),
            Field::Fine | Field::Loose => all.clone(),
            Field::Lane(lane) => {
                let sum =
                    format!("sum({}*{})", summary.lane(lane), multiplier(&hashes[lane / MULTIPLIERS_A_HASH], lane));
                offset(summary.rounded(lane, &sum, TO_UNIT), &all, lane)
            }
        });
        format!("SELECT {item} FROM {} GROUP BY {group}", summary.layers.over(&source))
    }

    /// The loose hash of the key, over the table's own columns.
    pub fn key_hash(&self) -> String {
        let texts = field_texts(self.description, Grade::Loose).into_iter().take(self.description.layout().key.len());
        xor(&texts.enumerate().map(|(index, text)| self.hashing.text(&text, "key", index)).collect::<Vec<_>>())
    }
}

pub fn from(description: &Description) -> String {
    format!("FROM {} AS {}", description.relation.sql(), description.alias)
}

/// Adds a byte of a hash to each of the first lanes.
fn offset(steps: String, hash: &str, lane: usize) -> String {
    if lane < 8 { format!("{steps}+({hash}>>{}&'255')", 8 * lane) } else { steps }
}

fn key_slot(hash: &str) -> String {
    format!("({hash}&'{}')", (1u64 << KEY_SLOT_BITS) - 1)
}
