//! Differences as the rows of a result.

mod jsonb;

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::row::{Class, Layout, fields};
use recon_core::space::Space;

use crate::pg::call::Call;
use crate::pg::datum::Value;
use crate::pg::scope::Scratch;
use crate::pg::store::Store;
use crate::report::Report;
use crate::table::{Attribute, Description, RowCodec, Scanner};
use crate::types::json::{self, Shower};
use crate::types::storage::Storage;

/// What the first part is listed as without a table.
const UNNAMED: &str = "vector";

/// Where the differences of a run go.
pub trait Output {
    fn push(&mut self, difference: Difference) -> Result<()>;

    /// Ends the call, once the report has what the comparison found.
    fn finish(self: Box<Self>, mut report: Report) -> Result<()> {
        report.seconds = crate::progress::seconds();
        report.remember();
        Ok(())
    }
}

/// What a function does with the differences.
pub enum Purpose {
    List,
    MissingRows,
    Repair(crate::repair::Options),
}

impl Purpose {
    /// Whether rows must be addressed by their place, because nothing else tells copies apart.
    pub fn needs_places(&self, layout: &Layout) -> bool {
        matches!(self, Purpose::Repair(options) if options.deletes && !layout.is_keyed())
    }

    /// Whether the remote vector of a difference would be put in a row of the local table.
    pub fn takes_vector(&self, difference: &Difference) -> bool {
        match (self, difference) {
            (Purpose::MissingRows, Difference::Missing { .. }) => true,
            (Purpose::Repair(options), Difference::Missing { .. }) => options.inserts,
            (Purpose::Repair(options), Difference::Changed { change, .. }) => options.updates && change.vector,
            _ => false,
        }
    }

    /// Refuses a run that the peer's or the sketch's row security makes unsafe.
    pub fn check_row_security(&self, hidden: bool, description: &Description) -> Result<()> {
        match self {
            Purpose::Repair(options) => options.check_row_security(hidden, description),
            _ => Ok(()),
        }
    }

    pub fn output<'a>(&self, call: Call, scanner: &Scanner<'a>, space: Space) -> Result<Box<dyn Output + 'a>> {
        let description = scanner.description;
        Ok(match self {
            Purpose::List => Box::new(Listing::new(call, description.layout(), Some(description))),
            Purpose::MissingRows => Box::new(MissingRows::new(call, description)),
            Purpose::Repair(options) => Box::new(crate::repair::Repair::new(call, scanner, options.clone(), space)?),
        })
    }
}

/// Rows of `recon.difference`.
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
                Class::Other(_) => member(&shower.column.name, jsonb::storable(shower.show(field))),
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
                let others = change.columns.iter().map(|&index| &self.layout.others[index].name);
                let parts = self.parts.iter().enumerate().filter(|(index, _)| change.has_part(*index));
                let mut names: Vec<_> = others.chain(parts.flat_map(|(_, (names, _))| names)).collect();
                names.sort_by_key(|name| self.order.iter().position(|column| column == name));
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

/// The missing rows, in the local table's row type.
struct MissingRows {
    result: Store,
    codec: RowCodec,
    /// For each of the codec's columns, its index in the row type and its declared type.
    columns: Vec<(usize, pg_sys::Oid)>,
    memory: Scratch,
}

impl MissingRows {
    fn new(call: Call, description: &Description) -> Self {
        let columns =
            description.attributes().map(|column| (column.number as usize - 1, column.declared.into())).collect();
        MissingRows { result: call.result_set(), codec: RowCodec::of(description), columns, memory: Scratch::new() }
    }
}

impl Output for MissingRows {
    fn push(&mut self, difference: Difference) -> Result<()> {
        let Difference::Missing { remote, .. } = difference else { return Ok(()) };
        self.memory.run(|| {
            let mut row: Vec<Value> = self.result.descriptor().types().into_iter().map(Value::null).collect();
            for (&(index, declared), value) in self.columns.iter().zip(self.codec.values(&remote)?) {
                row[index] = value.into_domain(declared);
            }
            self.result.push(&row);
            Ok(())
        })
    }
}
