//! Finds the rows that lie in some slots.

use std::ops::Range;

use recon_core::Result;
use recon_core::live::stateless::{KEY_SLOT_BITS, PLACE_SLOT_LANES, Precision, Slots};

use super::summary::{Summary, xor};
use super::{Summariser, from, key_slot};
use crate::stock::Server;
use crate::stock::row::{Grade, field_texts, opaque_text, value_text};
use crate::table::Description;
use crate::types::oid;
use crate::{Parameter, quote};

/// Rows are found through the key's index if they are at most this many, and at most this share of the table.
const INDEXED_ROWS: usize = 200_000;
const INDEXED_SHARE: usize = 8;

/// A sieve has a bit for each value of this many top bits of a slot. It is worth sending for more ranges than these.
const SIEVE_BITS: u32 = 11;
const SIEVE_RANGES: usize = 8;

impl Summariser<'_> {
    /// What a query of the table finds the rows in some slots by; `None` if they are all. Shards are asked to name theirs.
    pub fn finding(&self, server: &Server<'_>, slots: &Slots) -> Result<Option<String>> {
        let named = |condition: String| match self.shards {
            Some(shards) => Ok(format!("{} AND {condition}", shards.naming(server, &condition)?)),
            None => Ok(condition),
        };
        self.condition(slots).map(named).transpose()
    }

    /// FROM and WHERE for the rows in some slots.
    pub fn source(&self, server: &Server<'_>, slots: &Slots) -> Result<String> {
        Ok(self.source_where(self.finding(server, slots)?.as_deref()))
    }

    pub(super) fn source_where(&self, condition: Option<&str>) -> String {
        let (table, filter) = (from(self.description), self.description.condition());
        match condition {
            Some(condition) => format!("{table} WHERE {filter} AND {condition}"),
            None => format!("{table} WHERE {filter}"),
        }
    }

    /// What a row of the table meets if it is in some slots; `None` if every row is.
    pub(super) fn condition(&self, slots: &Slots) -> Option<String> {
        let ranges = slots.ranges.as_ref()?;
        if !self.description.layout().is_keyed() {
            return Some(self.in_places(ranges, slots.tight));
        }
        let slot = key_slot(&self.key_hash());
        let exact = is_within(&slot, ranges);
        let condition = sieve(&slot, ranges).map_or_else(|| exact.clone(), |sieve| format!("{sieve} AND {exact}"));
        // The index alone can say which keys those are, and it is far shorter than the table.
        Some(self.indexed_key(slots.rows).map_or(condition.clone(), |(key, is_text)| {
            let keys = format!("SELECT {key} {} WHERE {condition}", from(self.description));
            // Under some collations, other keys are equal to them.
            format!("{key} OPERATOR(pg_catalog.=)ANY(ARRAY({keys}))AND {}", if is_text { &exact } else { "true" })
        }))
    }

    /// The key, if it is one column that is never NULL, whose index is the cheap way to so many rows; and whether
    /// it is text.
    fn indexed_key(&self, rows: usize) -> Option<(String, bool)> {
        let Description { relation, alias, .. } = self.description;
        let [key] = &self.description.layout().key[..] else { return None };
        let of = relation.column(&key.name)?.base_type().oid;
        let is_text = [oid::TEXT, oid::VARCHAR].contains(&of);
        let is_plain = is_text || [oid::INT2, oid::INT4, oid::INT8, oid::UUID].contains(&of);
        let is_few = rows <= INDEXED_ROWS && rows * INDEXED_SHARE < relation.rows() as usize;
        // A plan that did without the index would search the list of keys for each row.
        (self.description.reads_nothing_else() && is_plain && is_few && relation.key == [key.name.clone()])
            .then(|| (format!("{alias}.{}", quote(&key.name)), is_text))
    }

    /// The condition that a keyless row's slot is in some ranges. See [`PLACE_SLOT_LANES`].
    fn in_places(&self, ranges: &[Range<u64>], tight: bool) -> String {
        let places = self.scales.places();
        let mut summary =
            Summary::new(self, Precision { lanes: places.lanes.min(PLACE_SLOT_LANES), ..places }, tight, false);
        let fine = summary.layers.define(summary.layers.depth(), summary.fine());
        let steps = |lane| summary.rounded(lane, &summary.lane(lane), 1.0);
        let bytes =
            (1..PLACE_SLOT_LANES).map(|lane| format!("({}&'255')", steps(lane))).collect::<Vec<_>>().join("<<8|");
        let slot = format!("(({}+({fine}>>32))&'65535')<<32|(({bytes})#{fine}&'4294967295')", steps(0));
        if !self.description.relation.is_distributed() {
            return is_within(&format!("(SELECT {slot} FROM {})", summary.layers.over("")), ranges);
        }
        // Citus refuses subqueries in one that reads only the outer row. So the shards first list the rows' hashes.
        let (own, source) = (self.row_hash(), self.source_where(None));
        let listed = summary.layers.define(0, &own);
        let slot = summary.layers.define(summary.layers.depth(), slot);
        let hashes =
            format!("SELECT {listed} FROM {} WHERE {}", summary.layers.over(&source), is_within(&slot, ranges));
        format!("({own})OPERATOR(pg_catalog.=)ANY({hashes} OFFSET 0)")
    }

    /// A hash of all that is compared, over the table's own columns.
    fn row_hash(&self) -> String {
        let description = self.description;
        let parts = description.parts().zip(self.opaque).filter(|(part, _)| !part.columns.is_empty());
        let parts = parts.map(|(part, &is_opaque)| {
            let own: Vec<_> =
                part.columns.iter().map(|name| format!("{}.{}", description.alias, quote(name))).collect();
            if is_opaque { opaque_text(&own[0]) } else { value_text(&part, part.storage, &own, Grade::Fine) }
        });
        let texts = field_texts(description, Grade::Fine).into_iter().chain(parts);
        xor(&texts.enumerate().map(|(index, text)| self.hashing.text(&text, "row", index)).collect::<Vec<_>>())
    }
}

/// A binary search, which is past an odd number of bounds within a range. It is quickest on floats, which hold any slot.
fn is_within(slot: &str, ranges: &[Range<u64>]) -> String {
    let bounds = || ranges.iter().flat_map(|range| [range.start, range.end]);
    let shift = bounds().fold(1 << 48, |all, bound| all | bound).trailing_zeros();
    let bounds = bounds().map(|bound| (bound >> shift).to_string()).collect::<Vec<_>>().join(",");
    format!("pg_catalog.width_bucket(({slot}>>{shift})::float8,'{{{bounds}}}'::float8[])&1=1")
}

/// A test that turns most other rows away in a tenth of the time of the search, if there is one.
fn sieve(slot: &str, ranges: &[Range<u64>]) -> Option<String> {
    let (mut bytes, shift) = (vec![0u8; 1 << SIEVE_BITS >> 3], KEY_SLOT_BITS - SIEVE_BITS);
    for bit in ranges.iter().flat_map(|range| range.start >> shift..=(range.end - 1) >> shift) {
        bytes[bit as usize / 8] |= 1 << (bit % 8);
    }
    let passing: u32 = bytes.iter().map(|byte| byte.count_ones()).sum();
    let pays = ranges.len() > SIEVE_RANGES && 4 * passing < 1 << SIEVE_BITS;
    pays.then(|| format!("get_bit({},{slot}>>{shift})=1", Parameter::Bytes(bytes).sql()))
}
