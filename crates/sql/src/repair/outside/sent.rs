//! The [`Staging`] of a repair from outside. Its marks are in stock SQL.

use recon_core::Result;
use recon_core::row::{Field, Row, fields};

use super::batch::{Located, Spool};
use super::typing::Typing;
use super::{fields as field, vectors};
use crate::quote;
use crate::repair::stage::Stage;
use crate::repair::{Entry, Expected, Marks, Pile, Staging};
use crate::stock::row::{Grade, RowFormat, field_texts, value_text};
use crate::table::{Description, StoredPart};
use crate::types::storage::Kind;

/// What there is of a [`Pile`].
pub struct Heap {
    pub rows: Spool,
    /// For each row that must find one, enough to find it by: its key, or without one all of it.
    pub probes: Spool,
    pub located: Vec<Option<Located>>,
    /// As an item of FROM, once it is loaded.
    pub store: String,
}

pub struct Sent<'a> {
    pub description: &'a Description,
    pub typing: Typing<'a>,
    pub heaps: [Heap; 3],
    /// The fingerprint as a `bigint`.
    pub hash: String,
    pub expected: Expected,
    marks: Marks,
    format: RowFormat,
}

impl<'a> Sent<'a> {
    /// The comparison is using most of `memory` meanwhile.
    pub fn new(description: &'a Description, typing: Typing<'a>, memory: usize) -> Self {
        let texts = field_texts(description, Grade::Fine);
        let hash = hash(description, description);
        let mut bare = description.clone();
        bare.copied.clear();
        let format = RowFormat::new(&bare);
        let marks = Marks {
            fingerprint: fingerprint(&hash),
            key: joined(&texts[..description.layout().key.len()], "text"),
            row: format.sql().into(),
            parameters: Vec::new(),
        };
        let spool = || Spool::new(memory / 32);
        let heaps =
            Pile::ALL.map(|_| Heap { rows: spool(), probes: spool(), located: Vec::new(), store: String::new() });
        Sent { description, typing, heaps, hash, expected: Expected::default(), marks, format }
    }

    pub fn compared_with(&mut self, source: &Description) {
        self.hash = hash(self.description, source);
        self.marks.fingerprint = fingerprint(&self.hash);
    }

    pub fn add(&mut self, Entry { pile, group, row, found, .. }: &Entry<'_>, stage: &Stage<'_>) -> Result<()> {
        let layout = self.description.layout();
        let mut record: Vec<_> = fields(&row.record).collect();
        if let Some(found) = found {
            // A fingerprint tells spellings apart, and a value that is not written keeps its own.
            let differing = layout.differing(&row.record, &found.row.record);
            let own: Vec<_> = fields(&found.row.record).collect();
            let stays = |at: &usize| at.checked_sub(layout.key.len()).is_none_or(|other| !differing.contains(&other));
            (0..own.len().min(record.len())).filter(stays).for_each(|at| record[at] = own[at]);
            let probe = match layout.key.len() {
                0 => self.texts(&own, Some(&found.row))?,
                keys => self.texts(&own[..keys.min(own.len())], None)?,
            };
            self.heaps[*pile as usize].probes.push(0, None, &probe)?;
        }
        let whole = Some(&**row).filter(|_| *pile != Pile::Deletes);
        let parts = self.description.parts().zip(layout.spaces(stage.space)).zip(row.vectors()).zip(&stage.parts);
        let mut narrowing = parts.filter(|(((part, space), vector), _)| !vectors::fits(part.storage, vector, *space));
        let (narrowing, texts) = (narrowing.next().map(|(_, columns)| columns.start), self.texts(&record, whole)?);
        self.heaps[*pile as usize].rows.push(*group, narrowing, &texts)
    }

    /// The text of these fields, and then of the copied columns and the parts of `rest`.
    fn texts(&self, record: &[Field<'_>], rest: Option<&Row<'_>>) -> Result<Vec<Option<String>>> {
        let copied =
            rest.map(|row| fields(&row.ignored).chain(std::iter::repeat(None)).take(self.description.copied.len()));
        let all = record.iter().copied().chain(copied.into_iter().flatten()).zip(self.description.attributes());
        let mut texts: Vec<_> = all
            .map(|(field, column)| field.map(|bytes| field::text(column, bytes)).transpose())
            .collect::<Result<_>>()?;
        for (part, vector) in self.description.parts().zip(rest.into_iter().flat_map(Row::vectors)) {
            texts.extend(vectors::texts(part.storage, vector)?);
        }
        Ok(texts)
    }
}

/// A row's fingerprint as a `bigint`. It must be the same once the row has come here and gone back as text.
fn hash(description: &Description, source: &Description) -> String {
    let part = |(part, other): (StoredPart<'_>, StoredPart<'_>)| {
        let columns: Vec<_> =
            part.columns.iter().map(|name| format!("{}.{}", description.alias, quote(name))).collect();
        // Beside a sparse vector, a dense one comes without its zeros, and so without their signs.
        let form = if other.storage.kind == Kind::Sparsevec { other.storage } else { part.storage };
        value_text(&part, form, &columns, Grade::Fine)
    };
    let parts = description.parts().zip(source.parts()).filter(|(part, _)| !part.columns.is_empty()).map(part);
    // Hashing each apart costs less than quoting them all into one text.
    let texts = field_texts(description, Grade::Fine).into_iter().chain(parts);
    let hashes: Vec<_> = texts.map(|text| format!("pg_catalog.hashtextextended({text}, 0)")).collect();
    format!("pg_catalog.hashtextextended({}, 0)", joined(&hashes, "int8"))
}

fn fingerprint(hash: &str) -> String {
    format!("pg_catalog.int8send({hash})")
}

/// One text that tells every list of these values, any of which may be NULL, from every other.
fn joined(values: &[String], of: &str) -> String {
    format!("(ARRAY[{}]::pg_catalog.{of}[]::pg_catalog.text COLLATE pg_catalog.\"C\")", values.join(", "))
}

impl Staging for Sent<'_> {
    fn store(&self, pile: Pile) -> String {
        self.heaps[pile as usize].store.clone()
    }

    fn marks(&self) -> &Marks {
        &self.marks
    }

    fn expected(&self) -> &Expected {
        &self.expected
    }

    fn read_row(&self, bytes: &[u8]) -> Result<Row<'static>> {
        self.format.read(bytes)
    }
}
