//! Differences as rows of `recon.difference`.

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::row::{Class, Layout, fields};
use recon_sql::report::{changed_columns, json};
use recon_sql::types::jsonb;

use super::Output;
use crate::pg::call::Call;
use crate::pg::datum::{Value, can_encode};
use crate::pg::scope::Scratch;
use crate::pg::store::Store;
use crate::table::{Attribute, Description};
use crate::types::json::Shower;
use crate::types::storage::Storage;

/// What the first part is listed as without a table.
const UNNAMED: &str = "vector";

pub struct Listing<'a> {
    result: Store,
    layout: &'a Layout,
    showers: Vec<Shower>,
    /// The columns of each part, and its type if there is a table.
    parts: Vec<(Vec<String>, Option<&'a Storage>)>,
    /// The table's columns, in its order.
    order: Vec<&'a str>,
    memory: Scratch,
}

impl<'a> Listing<'a> {
    pub fn new(call: Call, layout: &'a Layout, table: Option<&'a Description>) -> Self {
        let columns = table.map_or(&[][..], |table| &table.relation.columns);
        let local = |name: &str| columns.iter().find(|column| column.name == name).map(Attribute::base_type);
        let copied = table.map_or(&[][..], |table| &table.copied);
        Listing {
            result: call.result_set(),
            layout,
            showers: layout.columns().chain(copied).map(|column| Shower::new(column, local(&column.name))).collect(),
            parts: match table {
                Some(table) => table.parts().map(|part| (part.columns.to_vec(), Some(part.storage))).collect(),
                None => {
                    let names =
                        [UNNAMED.into()].into_iter().chain(layout.more.iter().map(|part| part.columns.join(", ")));
                    names.map(|name| (vec![name], None)).collect()
                }
            },
            order: columns.iter().map(|column| column.name.as_str()).collect(),
            memory: Scratch::new(),
        }
    }

    /// For a sketch whose first part is these columns. That keeps their name where another column is called `vector`.
    pub fn with_first_part(mut self, columns: &[String]) -> Self {
        let others = self.parts[1..].iter().flat_map(|(names, _)| names);
        if columns.is_empty() {
            self.parts.clear();
        } else if others.chain(self.layout.columns().map(|column| &column.name)).any(|name| name == UNNAMED) {
            self.parts[0].0 = vec![columns.join(", ")];
        }
        self
    }
}

impl Output for Listing<'_> {
    fn push(&mut self, difference: Difference) -> Result<()> {
        let row = difference.row();
        self.memory.run(|| {
            let member = |name: &str, value: String| format!("{}:{value}", json::string(name));
            let shown = self.showers.iter().zip(fields(&row.record).chain(fields(&row.ignored)));
            let shown = shown.map(|(shower, field)| match shower.column.class {
                Class::Other(_) => member(&shower.column.name, storable(shower.show(field))),
                _ => member(&shower.column.name, shower.show(field)),
            });
            let mut members: Vec<String> = shown.collect();
            for ((names, storage), vector) in self.parts.iter().zip(row.vectors()) {
                members.extend(
                    names.iter().zip(json::show_vector(vector, *storage)?).map(|(name, value)| member(name, value)),
                );
            }
            let object = |members: &[String]| Value::jsonb(&format!("{{{}}}", members.join(",")));

            let (mut distance, mut columns) = (Value::null(pg_sys::FLOAT8OID), Value::null(pg_sys::TEXTARRAYOID));
            if let Difference::Changed { change, .. } = &difference {
                let parts = self.parts.iter().map(|(names, _)| &names[..]);
                let names = changed_columns(change, self.layout, parts, &self.order);
                (distance, columns) = (
                    Value::of(change.distance),
                    Value::array(pg_sys::TEXTOID, names.into_iter().map(|name| Value::text(name))),
                );
            }
            let key = if self.layout.is_keyed() {
                object(&members[..self.layout.key.len()])
            } else {
                Value::null(pg_sys::JSONBOID)
            };
            self.result.push(&[
                Value::text(difference.kind()),
                key,
                distance,
                columns,
                Value::of(difference.error()),
                object(&members),
            ]);
            Ok(())
        })
    }
}

/// The value as it is, or if `jsonb` cannot hold it, a string of its text. Trying the conversion would take a
/// subtransaction, which a parallel scan cannot begin.
fn storable(value: String) -> String {
    let is_encoded = |printed: Vec<u8>| !value.contains("\\u") || can_encode(&String::from_utf8_lossy(&printed));
    if jsonb::print(value.as_bytes()).is_some_and(is_encoded) { value } else { json::string(&value) }
}
