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

use super::Shards;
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
    pub shards: Option<&'a Shards>,
}

/// A shard sends its sum of a lane in 16 bits, of which these are a fraction of a step.
const FRACTION_BITS: u32 = 8;
const LANES_A_WORD: usize = 4;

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
        let (packing, condition) = (Packing::of(question), self.condition(&question.within));
        let (source, within) = (self.source_where(condition.as_deref()), condition.as_deref().unwrap_or("true"));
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
            let items = |source: &str| format!("SELECT {item} FROM {}", summary.layers.over(source));
            let Some(shards) = self.shards else { return items(&source) };
            let text =
                |from: &str| format!("SELECT encode(b,'base64')FROM({})i(b)", items(&format!("{from} WHERE {within}")));
            return format!("SELECT decode(b,'base64')FROM{}", shards.gather("b text", text));
        };
        let more = 1..question.precision.lanes.div_ceil(MULTIPLIERS_A_HASH);
        let mut hashes = vec![fine.clone()];
        hashes.extend(more.map(|index| summary.layers.define(depth + 1, self.hashing.again(&fine, index))));
        let (group, all) = (format!("{slot}>>{}", KEY_SLOT_BITS - bits), format!("bit_xor({fine})"));
        let sum =
            |lane| format!("sum({}*{})", summary.lane(lane), multiplier(&hashes[lane / MULTIPLIERS_A_HASH], lane));
        let grouped =
            |list: &str, source: &str| format!("SELECT {list} FROM {} GROUP BY {group}", summary.layers.over(source));
        if self.description.relation.is_distributed() {
            // Citus cannot group by an expression that is also part of a column with aggregates.
            let sums: String = (0..question.precision.lanes).map(|lane| format!(",{} s{lane}", sum(lane))).collect();
            let item = sums_item(&packing, ["g", "n", "x"], |lane| summary.rounded(lane, &format!("s{lane}"), TO_UNIT));
            return format!("SELECT {item} FROM({})g", grouped(&format!("{group} g,count(*)n,{all} x{sums}"), &source));
        }
        let Some(shards) = self.shards else {
            let item =
                sums_item(&packing, [&group, "count(*)", &all], |lane| summary.rounded(lane, &sum(lane), TO_UNIT));
            return grouped(&item, &source);
        };
        // Each shard sends a group's number, its count, its hash, and its lanes modulo what a byte holds.
        let words: Vec<Vec<usize>> =
            (0..question.precision.lanes).collect::<Vec<_>>().chunks(LANES_A_WORD).map(<[_]>::to_vec).collect();
        let wrapped = |&lane: &usize| {
            let steps = summary.in_steps(lane, &sum(lane), TO_UNIT);
            let fine = format!("(({steps}-floor({steps}/'256')*'256')*'{}')::int8&'65535'", 1 << FRACTION_BITS);
            format!("(({fine})<<{})", 16 * (lane % LANES_A_WORD))
        };
        let lanes: String =
            words.iter().map(|lanes| format!(",{}", lanes.iter().map(wrapped).collect::<Vec<_>>().join("|"))).collect();
        let columns: String = (0..words.len()).map(|word| format!(",w{word} int8")).collect();
        let gathered = shards.gather(&format!("g int8,n int8,x int8{columns}"), |from| {
            grouped(&format!("{group},count(*),{all}{lanes}"), &format!("{from} WHERE {within}"))
        });
        let item = sums_item(&packing, ["g", "sum(n)::int8", "bit_xor(x)"], |lane| {
            let own = format!("(w{}>>{}&'65535')::int4", lane / LANES_A_WORD, 16 * (lane % LANES_A_WORD));
            format!("(sum({own})+'{}'>>{FRACTION_BITS})", 1 << FRACTION_BITS >> 1)
        });
        format!("SELECT {item} FROM{gathered} GROUP BY g")
    }

    /// The loose hash of the key, over the table's own columns.
    pub fn key_hash(&self) -> String {
        let texts = field_texts(self.description, Grade::Loose).into_iter().take(self.description.layout().key.len());
        xor(&texts.enumerate().map(|(index, text)| self.hashing.text(&text, "key", index)).collect::<Vec<_>>())
    }
}

/// FROM for the relation, under its alias.
pub fn from(description: &Description) -> String {
    format!("FROM {} AS {}", description.relation.sql(), description.alias)
}

/// The item of a group, from its number, its count, its hash and each of its lanes in steps.
fn sums_item(packing: &Packing, [group, rows, hash]: [&str; 3], lane: impl Fn(usize) -> String) -> String {
    packing.sql(|field| match field {
        Field::Slot => group.into(),
        Field::Rows => rows.into(),
        Field::Fine | Field::Loose => hash.into(),
        Field::Lane(index) => offset(lane(index), hash, index),
    })
}

/// Adds a byte of a hash to each of the first lanes.
fn offset(steps: String, hash: &str, lane: usize) -> String {
    if lane < 8 { format!("{steps}+({hash}>>{}&'255')", 8 * lane) } else { steps }
}

fn key_slot(hash: &str) -> String {
    format!("({hash}&'{}')", (1u64 << KEY_SLOT_BITS) - 1)
}
