//! Whether a key is on one piece only. Each piece checks its own keys, and nothing holds a foreign table to its bounds.
//!
//! Where the key decides the partition, it is enough that every shard keeps to its bounds, which takes a few bytes.
//! Otherwise each piece lists a hash of each of its keys.

use base64_simd::STANDARD as BASE64;
use pgrx::pg_sys::{self, NodeTag, Oid};
use recon_core::error::reserve;
use recon_core::{Error, Result};
use recon_sql::quote;
use recon_sql::stock::holds_remainder;

use super::columns::Columns;
use super::condition::Condition;
use super::{Pieces, session};
use crate::foreign::or_reason;
use crate::pg::datum::Value;
use crate::pg::scope::{with_catalog_path, with_settings};
use crate::pg::spi::{Query, lookup};
use crate::settings;
use crate::table::tree::{analyse, cells, children, print};
use crate::table::{Attribute, Description, Leaf};
use crate::types::portable::fully_pinned;

/// A listed hash is 8 bytes, and is held as base64, as JSON and decoded, on its way through dblink.
const BYTES_PER_KEY: usize = 64;

/// Far below what one value may hold.
const MOST_KEYS_AT_ONCE: usize = 1 << 22;

impl Pieces<'_> {
    /// Whether it is sure that no key is on two pieces.
    pub(super) fn has_disjoint_keys(
        &mut self,
        description: &Description,
        filter: &Condition,
        own: &Columns,
    ) -> Result<bool> {
        if !description.layout().is_keyed() || self.shards.len() + self.scanned.len() < 2 {
            return Ok(true);
        }
        Ok(self.keeps_bounds(description, filter, own)? || self.has_distinct_hashes(description, filter)?)
    }

    fn keeps_bounds(&mut self, description: &Description, filter: &Condition, own: &Columns) -> Result<bool> {
        let mut bounds = ahash::AHashMap::new();
        let shards = self.shards.iter().map(|shard| (shard.leaf, Some(&shard.columns)));
        for (leaf, columns) in shards.chain(self.scanned.iter().filter_map(|piece| Some((piece.leaf?, None)))) {
            let is_fit = |bound: &Condition| columns.is_none_or(|columns| own.check_condition(columns, bound).is_ok());
            let Some(bound) = bound(description, leaf).filter(is_fit) else { return Ok(false) };
            bounds.insert(leaf.oid, bound.sql);
        }
        let kept = self.select(description, filter, |leaf, keys| match leaf.kind {
            'f' => format!("SELECT to_json(NOT EXISTS (SELECT FROM {keys} WHERE ({}) IS NOT TRUE))", bounds[&leaf.oid]),
            _ => "SELECT to_json(true)".into(),
        })?;
        Ok(!kept.contains(&false))
    }

    fn has_distinct_hashes(&mut self, description: &Description, filter: &Condition) -> Result<bool> {
        let counts: Vec<usize> =
            self.select(description, filter, |_, keys| format!("SELECT to_json(count(*)) FROM {keys}"))?;
        let at_once = (settings::max_memory() / BYTES_PER_KEY).clamp(1, MOST_KEYS_AT_ONCE);
        let slices = counts.iter().sum::<usize>().div_ceil(at_once);
        let key = description.attributes().take(description.layout().key.len());
        let key = key.filter_map(canonical).collect::<Vec<_>>().join(", ");
        for slice in 0..slices {
            let lists: Vec<String> = self.select(description, filter, |_, keys| {
                format!(
                    "SELECT to_json(translate(encode(coalesce(string_agg(DISTINCT hash, ''), ''), 'base64'), chr(10), ''))
                     FROM (SELECT substr(sha256(convert_to(ROW({key})::text, 'UTF8')), 1, 8) AS hash FROM {keys} OFFSET 0) AS hashes
                     WHERE (get_byte(hash, 0) * 256 + get_byte(hash, 1)) % {slices} = {slice}"
                )
            })?;
            let mut hashes = Vec::new();
            for list in lists {
                let bytes = BASE64.decode_to_vec(list).map_err(|_| Error::protocol("a shard's keys are not base64"))?;
                reserve(&mut hashes, bytes.len() / 8)?;
                hashes.extend(bytes.as_chunks().0.iter().map(|&hash| u64::from_le_bytes(hash)));
            }
            hashes.sort_unstable();
            if hashes.windows(2).any(|pair| pair[0] == pair[1]) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Runs a query on every piece at once. It is given the leaf, and a subquery of the piece's keys.
    fn select<T: serde::de::DeserializeOwned>(
        &mut self,
        description: &Description,
        filter: &Condition,
        query: impl Fn(&Leaf, &str) -> String,
    ) -> Result<Vec<T>> {
        let key = description.layout().key.iter().map(|column| quote(&column.name)).collect::<Vec<_>>().join(", ");
        // The offset keeps postgres_fdw from sending the rest of the query to a shard that is read row by row.
        let keys = |table: &str| format!("(SELECT {key} FROM {table} WHERE {} OFFSET 0) AS keys", filter.sql);
        for shard in &mut self.shards {
            shard.peer.connection().send(&query(shard.leaf, &keys(&shard.table)));
        }
        let mut answers = Vec::new();
        for leaf in self.scanned.iter().filter_map(|piece| piece.leaf) {
            let sql = query(leaf, &keys(&format!("ONLY {}", leaf.name)));
            let run = || with_catalog_path(|| Query::read(&sql, &[]).json());
            answers.extend(with_settings(&session(filter), run));
        }
        for shard in &mut self.shards {
            answers.push(shard.peer.connection().receive_json()?);
        }
        Ok(answers)
    }
}

/// A key column as SQL whose text is the same wherever the core takes two values for the same. A type that has no
/// such SQL is left out, which can only make two keys look alike.
fn canonical(column: &Attribute) -> Option<String> {
    let (name, of) = (quote(&column.name), column.base_type());
    match of.name.as_str() {
        // A shard may have an integer where this side has a numeric.
        "numeric" => Some(format!("trim_scale({name}::numeric)")),
        "bpchar" => Some(format!("{name}::text")),
        "int2" | "int4" | "int8" | "text" | "varchar" | "citext" | "uuid" | "bool" | "date" | "timestamp"
        | "timestamptz" | "bytea" | "inet" => Some(name),
        _ => (of.kind == 'e').then_some(name),
    }
}

/// The bounds of a partition, if they are of key columns alone and any server can evaluate them.
fn bound(description: &Description, leaf: &Leaf) -> Option<Condition> {
    let read = || {
        let sql = "SELECT to_json(pg_get_partition_constraintdef($1))";
        let text: String = lookup(sql, &[Value::of(Oid::from(leaf.oid))])?;
        Condition::new(description, &without_oids(description, &text)?).ok()
    };
    // An operator class may hash a type with a function that SQL cannot call on it.
    let bound = or_reason(|| Ok(fully_pinned(read)));
    let is_in_key = |name: &String| description.layout().key.iter().any(|column| column.name == *name);
    bound.ok().flatten().filter(|bound| bound.columns.iter().all(is_in_key))
}

/// A partition constraint with its hashing spelt out, since PostgreSQL's own test takes the OID of the parent.
fn without_oids(description: &Description, constraint: &str) -> Option<String> {
    let sql = "SELECT to_json(amproc::text) FROM pg_partitioned_table
               JOIN pg_opclass c ON c.oid = partclass[0]
               JOIN pg_amproc ON (amprocfamily, amproclefttype, amprocnum) = (opcfamily, opcintype, 2)
               WHERE partrelid = $1";
    // SAFETY: each node is read as what its tag says, and the first three arguments of the test are constants.
    unsafe {
        let terms = cells(pg_sys::make_ands_implicit(analyse(description, constraint).cast())).iter().map(|cell| {
            let term: *mut pg_sys::Node = cell.ptr_value.cast();
            if (*term).type_ != NodeTag::T_FuncExpr
                || (*term.cast::<pg_sys::FuncExpr>()).funcid.to_u32() != pg_sys::F_SATISFIES_HASH_PARTITION
            {
                return Some(print(description, term));
            }
            let [parent, modulus, remainder, key] = children(term)[..] else { return None };
            let parent = ((*parent).type_ == NodeTag::T_Const).then(|| (*parent.cast::<pg_sys::Const>()).constvalue)?;
            let function: String = lookup(sql, &[Value::of(Oid::from(parent.value() as u32))])?;
            let [modulus, remainder, key] = [modulus, remainder, key].map(|node| print(description, node));
            Some(holds_remainder(&function, &key, &modulus, &remainder))
        });
        Some(terms.collect::<Option<Vec<_>>>()?.join(" AND "))
    }
}
