//! Rows on their way to the server: batches of JSON, and the SQL that reads them as a store.
//!
//! A row is an array of its number; the `tableoid`, `ctid` and fingerprint of the row that it must find; its group; the
//! index of a part's column that cannot hold its value; and then the text of each column.

use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use recon_core::error::Cause;
use recon_core::{Error, Result};
use serde::Deserialize;
use serde_json::json;
use tempfile::SpooledTempFile;

use crate::Parameter;
use crate::table::Relation;

/// About how long a batch is.
pub const BATCH_BYTES: usize = 2 << 20;

/// Where the first column is in a row.
const FIRST_COLUMN: usize = 6;

/// A row of the table, as it was compared.
#[derive(Clone, Deserialize)]
pub struct Located {
    pub table: Option<u32>,
    pub place: Option<String>,
    pub fingerprint: i64,
}

pub struct Batch {
    pub json: String,
    pub rows: usize,
}

/// Keeps rows while the connection is busy with the comparison, in a file once they are many.
pub struct Spool {
    file: BufWriter<SpooledTempFile>,
    pub bytes: usize,
}

impl Spool {
    pub fn new(memory: usize) -> Spool {
        Spool { file: BufWriter::new(SpooledTempFile::new(memory)), bytes: 0 }
    }

    /// Adds a row. `group` says which columns an update sets, and `narrowing` which column, if any, cannot hold its value.
    pub fn push(&mut self, group: i32, narrowing: Option<usize>, texts: &[Option<String>]) -> Result<()> {
        let mut line = format!("{group},{}", json!(narrowing));
        texts.iter().for_each(|text| line += &format!(",{}", json!(text)));
        self.bytes += line.len();
        writeln!(self.file, "{line}").map_err(unkept)
    }

    /// Visits the rows in order, and forgets them. `located` has what is known of each, by its number.
    pub fn drain(&mut self, located: &[Option<Located>], mut visit: impl FnMut(Batch) -> Result<()>) -> Result<()> {
        let Spool { mut file, .. } = std::mem::replace(self, Spool::new(0));
        file.rewind().map_err(unkept)?;
        let mut lines = BufReader::new(file.get_mut()).lines().enumerate().peekable();
        while lines.peek().is_some() {
            let (mut rows, mut bytes) = (Vec::new(), 0);
            while let Some((number, line)) = lines.next_if(|_| bytes < BATCH_BYTES) {
                let found = match located.get(number).and_then(Option::as_ref) {
                    Some(Located { table, place, fingerprint }) => {
                        format!("{},{},{fingerprint}", json!(table), json!(place))
                    }
                    None => "null,null,null".into(),
                };
                let row = format!("[{number},{found},{}]", line.map_err(unkept)?);
                bytes += row.len();
                rows.push(row);
            }
            visit(Batch { json: format!("[{}]", rows.join(",")), rows: rows.len() })?;
        }
        Ok(())
    }
}

fn unkept(error: io::Error) -> Error {
    Cause::Limit.error(
        format!("could not keep the rows of a repair in a temporary file: {error}"),
        "Make room in the directory that TMPDIR names, or repair a part at a time with filter.",
    )
}

/// A query for the rows `r` of a batch, given its text as SQL. The series tells the planner how many they are.
pub fn elements(text: &str, rows: usize) -> String {
    format!(
        "SELECT r FROM ROWS FROM (pg_catalog.jsonb_array_elements({text}::pg_catalog.jsonb), \
         pg_catalog.generate_series(1, {rows})) AS batch (r, n)"
    )
}

fn element(index: usize) -> String {
    format!("(r OPERATOR(pg_catalog.->>) {index})")
}

/// The text of the column at `index`.
pub fn text(index: usize) -> String {
    element(FIRST_COLUMN + index)
}

/// The index of the part's column that cannot hold its value.
pub fn narrowing() -> String {
    format!("{}::pg_catalog.int4", element(FIRST_COLUMN - 1))
}

/// The columns of a store that come before the description's, over `r`.
pub fn own_columns() -> [String; 5] {
    let own = |index: usize, of: &str| format!("{}::pg_catalog.{of}", element(index));
    [own(0, "int8"), own(4, "int4"), own(1, "oid"), own(2, "tid"), format!("pg_catalog.int8send({})", own(3, "int8"))]
}

/// A batch's text for a database. A link from a SQL_ASCII one converts nothing, so where the server would have to, the
/// characters go as JSON's escapes.
pub fn parameter(json: String, relation: &Relation) -> Parameter {
    if json.is_ascii() || ["UTF8", "SQL_ASCII"].contains(&relation.encoding.as_str()) {
        return Parameter::Text(json);
    }
    let mut escaped = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match unit {
            ..0x80 => escaped.push(char::from(unit as u8)),
            _ => escaped += &format!("\\u{unit:04x}"),
        }
    }
    Parameter::Text(escaped)
}
