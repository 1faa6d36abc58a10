//! The values of differences as JSON, as `recon.diff` has them. The target prints those whose types we do not know.

use recon_core::difference::Difference;
use recon_core::row::{Class, Column, Field, fields};
use recon_core::{Error, Result};
use recon_sql::connection::is_interruption;
use recon_sql::repair::field_text;
use recon_sql::report::json::{show_text, show_vector};
use recon_sql::table::{Attribute, Description};
use recon_sql::types::{jsonb, oid};
use recon_sql::{Connection, Parameter, Statement};
use serde_json::json;
use serde_json::value::RawValue;

/// The name of each column that is shown, and its value. The key's come first, and the parts' last.
pub type Members<'a> = Vec<(&'a str, String)>;

pub struct Shower<'a> {
    description: &'a Description,
    /// The first fields of a row, each with the type that the server is to read it as, if any.
    columns: Vec<(&'a Column, &'a Attribute, Option<String>)>,
    with_parts: bool,
}

impl<'a> Shower<'a> {
    /// Unless it is to show the `whole` row, it shows the key if there is one.
    pub fn new(description: &'a Description, whole: bool) -> Shower<'a> {
        let layout = description.layout();
        let with_parts = whole || !layout.is_keyed();
        let columns = layout.columns().chain(&description.copied).zip(description.attributes());
        let columns = columns.take(if with_parts { usize::MAX } else { layout.key.len() });
        Shower {
            description,
            columns: columns.map(|(column, own)| (column, own, read_as(column, own))).collect(),
            with_parts,
        }
    }

    pub fn show(&self, target: &dyn Connection, differences: &[Difference]) -> Result<Vec<Members<'a>>> {
        let (mut rows, mut typed) = (Vec::new(), Vec::new());
        for row in differences.iter().map(Difference::row) {
            let (mut members, mut texts) = (Members::new(), Vec::new());
            let all = fields(&row.record).chain(fields(&row.ignored)).chain(std::iter::repeat::<Field<'_>>(None));
            for ((column, own, of), field) in self.columns.iter().zip(all) {
                let shown = field.filter(|_| of.is_none()).map(|field| show_field(field, column, own));
                members.push((&column.name, shown.unwrap_or_else(|| "null".into())));
                if of.is_some() {
                    texts.push(field.map(|field| field_text(own, field)).transpose()?);
                }
            }
            for (part, vector) in self.description.parts().zip(row.vectors()).filter(|_| self.with_parts) {
                members.extend(part.columns.iter().map(String::as_str).zip(show_vector(vector, Some(part.storage))?));
            }
            rows.push(members);
            typed.push(texts);
        }
        let columns = self.columns.iter().enumerate().filter_map(|(at, (_, own, of))| Some((at, own, of.as_deref()?)));
        let (composites, others): (Vec<_>, Vec<_>) = columns
            .enumerate()
            .map(|(text, (member, own, of))| Typed { member, text, of, is_composite: is_composite(own) })
            .partition(|column| column.is_composite);
        print_typed(target, &others, &typed, &mut rows)?;
        composites.iter().try_for_each(|&column| print_composite(target, column, &typed, &mut rows))?;
        Ok(rows)
    }
}

/// A column that the target prints, with its place among a row's members and among its texts.
#[derive(Clone, Copy)]
struct Typed<'a> {
    member: usize,
    text: usize,
    of: &'a str,
    is_composite: bool,
}

fn is_composite(own: &Attribute) -> bool {
    own.base_type().element().unwrap_or(own.base_type()).kind == 'c'
}

/// A value that the local type cannot hold, as when it has a label that the local enum lacks, is shown as its text.
fn print_composite(
    target: &dyn Connection,
    column: Typed<'_>,
    texts: &[Vec<Option<String>>],
    rows: &mut [Members<'_>],
) -> Result<()> {
    match (target.attempt(|| print_typed(target, &[column], texts, rows))?, texts) {
        (Ok(()), _) => {}
        (Err(failure), _) if is_interruption(&failure) || texts.is_empty() => return Err(target.fail(failure)),
        (_, [row]) => rows[0][column.member].1 = json!(row[column.text]).to_string(),
        _ => {
            let half = texts.len().div_ceil(2);
            for (texts, rows) in texts.chunks(half).zip(rows.chunks_mut(half)) {
                print_composite(target, column, texts, rows)?;
            }
        }
    }
    Ok(())
}

fn print_typed(
    target: &dyn Connection,
    columns: &[Typed<'_>],
    texts: &[Vec<Option<String>>],
    rows: &mut [Members<'_>],
) -> Result<()> {
    if columns.is_empty() {
        return Ok(());
    }
    let values: Vec<_> = columns.iter().map(|Typed { text, of, .. }| format!("to_json((r->>{text})::{of})")).collect();
    let sql = format!(
        "SELECT to_json(ARRAY[{}]) FROM json_array_elements($1::json) WITH ORDINALITY AS rows (r, n) ORDER BY n",
        values.join(",")
    );
    let settings = [
        ("extra_float_digits", "1"),
        ("bytea_output", "hex"),
        ("IntervalStyle", "postgres"),
        ("lc_monetary", "C"),
        ("array_nulls", "on"),
    ];
    let statement = Statement::read(sql).with([Parameter::Text(json!(texts).to_string())]);
    let mut rows = rows.iter_mut();
    let mut fill = |row: &[u8]| {
        let values: Vec<&RawValue> = serde_json::from_slice(row).map_err(Error::protocol)?;
        let members = rows.next().ok_or_else(|| Error::protocol("an answer has too many rows"))?;
        columns.iter().zip(values).for_each(|(column, value)| members[column.member].1 = value.get().into());
        Ok(())
    };
    target.each(&statement.under_catalog_path().under(settings), &mut fill).map(drop)
}

fn is_json(own: &Attribute) -> bool {
    [oid::JSON, oid::JSONB].contains(&own.base_type().oid)
}

fn show_field(field: &[u8], column: &Column, own: &Attribute) -> String {
    // Many readers refuse what `jsonb` does, so such a document is shown as a string.
    match is_json(own).then(|| jsonb::print(field)).flatten() {
        Some(document) => String::from_utf8_lossy(&document).into(),
        None => show_text(field, &column.class),
    }
}

/// A remote value need not fit the local column, so this is the widest type of its class.
fn read_as(column: &Column, own: &Attribute) -> Option<String> {
    let of = own.base_type();
    match &column.class {
        Class::Number | Class::Text => None,
        _ if of.kind == 'e' || is_json(own) => None,
        Class::Other(name) if name == "number[]" => Some("numeric[]".into()),
        Class::Other(name) if name == "text[]" || of.element().is_some_and(|element| element.kind == 'e') => {
            Some("text[]".into())
        }
        _ => Some(of.sql()),
    }
}
