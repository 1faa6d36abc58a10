//! The queries that answer the core's [`Question`]s. Both sides run the same, over their own types.
//!
//! They run with `pg_catalog` first in the `search_path`, and the user's schemas after it for the filter's sake. So every
//! operator and function here has operands of exactly its types, or is qualified, and none of theirs is a better match.

mod coordinates;
mod hashing;
mod items;
mod layers;
mod projection;
mod summary;

use recon_core::live::stateless::{Form, KEY_SLOT_BITS, PLACE_SLOT_LANES, Precision, Question, Scales, Slots};

pub use hashing::Hashing;
use hashing::{MULTIPLIERS_A_HASH, TO_UNIT, multiplier};
use items::Field;
pub use items::Packing;
pub use projection::takes_singles;
use summary::{Summary, xor};

use super::row::{Grade, field_texts};
use crate::quote;
use crate::table::Description;
use crate::types::oid;

/// Rows are found through the key's index if they are at most this many, and at most this share of the table.
const INDEXED_ROWS: usize = 200_000;
const INDEXED_SHARE: usize = 8;

pub struct Summariser<'a> {
    pub description: &'a Description,
    /// The other side's.
    pub other: &'a Description,
    pub scales: &'a Scales,
    pub hashing: Hashing,
    /// The schema of pgvector, if the role may use it.
    pub pgvector: Option<String>,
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

    /// FROM and WHERE for the rows in some slots.
    pub fn source(&self, slots: &Slots) -> String {
        let (table, filter) = (from(self.description), self.description.condition());
        match self.condition(slots) {
            Some(condition) => format!("{table} WHERE {filter} AND {condition}"),
            None => format!("{table} WHERE {filter}"),
        }
    }

    /// What a row of the table meets if it is in some slots; `None` if every row is.
    pub fn condition(&self, slots: &Slots) -> Option<String> {
        let ranges = slots.ranges.as_ref()?;
        let is_keyed = self.description.layout().is_keyed();
        let slot = if is_keyed { key_slot(&self.key_hash()) } else { self.place_slot(slots.tight) };
        let bounds = || ranges.iter().flat_map(|range| [range.start, range.end]);
        let shift = bounds().fold(1 << 48, |all, bound| all | bound).trailing_zeros();
        let bounds = bounds().map(|bound| (bound >> shift).to_string()).collect::<Vec<_>>().join(",");
        // A binary search, which is past an odd number of bounds within a range. It is quickest on floats.
        let is_within = format!("pg_catalog.width_bucket(({slot}>>{shift})::float8,'{{{bounds}}}'::float8[])&1=1");
        Some(match self.indexed_key(slots.rows) {
            // The index alone can say which keys those are, and it is far shorter than the table.
            Some(key) => {
                let keys = format!("SELECT {key} {} WHERE {is_within}", from(self.description));
                format!("{key} OPERATOR(pg_catalog.=)ANY(ARRAY({keys}))AND {is_within}")
            }
            None => is_within,
        })
    }

    /// The key, if it is one column that is never NULL, whose index is the cheap way to so many rows.
    fn indexed_key(&self, rows: usize) -> Option<String> {
        let Description { relation, alias, .. } = self.description;
        let [key] = &self.description.layout().key[..] else { return None };
        let of = relation.column(&key.name)?.base_type().oid;
        let is_plain = [oid::INT2, oid::INT4, oid::INT8, oid::UUID, oid::TEXT, oid::VARCHAR].contains(&of);
        let all: u64 = relation.leaves.iter().map(|leaf| leaf.rows).sum();
        let is_few = rows <= INDEXED_ROWS && rows * INDEXED_SHARE < all as usize;
        (is_plain && is_few && relation.key == [key.name.clone()]).then(|| format!("{alias}.{}", quote(&key.name)))
    }

    /// The loose hash of the key, over the table's own columns.
    pub fn key_hash(&self) -> String {
        let texts = field_texts(self.description, Grade::Loose).into_iter().take(self.description.layout().key.len());
        xor(&texts.enumerate().map(|(index, text)| self.hashing.text(&text, "key", index)).collect::<Vec<_>>())
    }

    /// A keyless row's slot, over the table's own columns. See [`PLACE_SLOT_LANES`].
    fn place_slot(&self, tight: bool) -> String {
        let places = self.scales.places();
        let mut summary =
            Summary::new(self, Precision { lanes: places.lanes.min(PLACE_SLOT_LANES), ..places }, tight, false);
        let fine = summary.layers.define(summary.layers.depth(), summary.fine());
        let steps = |lane| summary.rounded(lane, &summary.lane(lane), 1.0);
        let bytes =
            (1..PLACE_SLOT_LANES).map(|lane| format!("({}&'255')", steps(lane))).collect::<Vec<_>>().join("<<8|");
        let slot = format!("(({}+({fine}>>32))&'65535')<<32|(({bytes})#{fine}&'4294967295')", steps(0));
        format!("(SELECT {slot} FROM {})", summary.layers.over(""))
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
