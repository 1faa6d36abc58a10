//! Whole rows, between datums and the core's form.

use std::iter::repeat;

use pgrx::pg_sys::Datum;
use recon_core::Result;
use recon_core::metric::Metric;
use recon_core::row::{Layout, Row, fields};
use recon_core::vector::Vector;

use super::{Description, Dialect};
use crate::pg::datum::Value;
use crate::types::field::Codec;
use crate::types::frame::Framing;
use crate::types::storage::Storage;
use crate::types::{Type, VectorReader, values as values_of};

/// A row's columns are its fields, then its copied columns, then those of each part.
pub struct RowCodec {
    compared: Vec<Codec>,
    copied: Vec<Codec>,
    first: (Storage, VectorReader),
    more: Vec<(Storage, VectorReader)>,
    record: Vec<u8>,
    ignored: Vec<u8>,
}

impl RowCodec {
    /// For columns of these types, of which `copied` are copied; `None` if they are too few. `metric` is that of the
    /// first part. It must not outlive the current memory context.
    pub fn new(
        types: &[Type],
        layout: &Layout,
        copied: usize,
        metric: Metric,
        dialect: &Dialect,
    ) -> Option<Result<RowCodec>> {
        let mut rest = types;
        let (compared, copied) = (rest.split_off(..layout.columns().count())?, rest.split_off(..copied)?);
        let first =
            rest.split_off(..rest.len().checked_sub(dialect.more.iter().map(|part| part.columns.len()).sum())?)?;
        let codec = |of: &Type, class| Codec::for_column(of.clone(), class, dialect.binary);
        let more = dialect.more.iter().map(|part| {
            let types = rest.split_off(..part.columns.len()).unwrap_or_default();
            let storage = Storage::new(types.to_vec(), Some(part.space.metric))?;
            let reader = VectorReader::new(&storage, Some(Framing::of_part(part, &storage)));
            Ok((storage, reader))
        });
        Some(Storage::new(first.to_vec(), Some(metric)).and_then(|storage| {
            Ok(RowCodec {
                compared: compared
                    .iter()
                    .zip(layout.columns())
                    .map(|(of, column)| codec(of, Some(&column.class)))
                    .collect(),
                copied: copied.iter().map(|of| codec(of, None)).collect(),
                first: (storage.clone(), VectorReader::new(&storage, dialect.framing)),
                more: more.collect::<Result<_>>()?,
                record: Vec::new(),
                ignored: Vec::new(),
            })
        }))
    }

    pub fn of(description: &Description) -> RowCodec {
        let types: Vec<Type> = description.attributes().map(|column| column.base_type().clone()).collect();
        let (layout, dialect) = (description.layout(), description.dialect());
        let codec = RowCodec::new(&types, layout, description.copied.len(), description.metric, &dialect);
        codec.and_then(Result::ok).expect("a description's columns have been checked")
    }

    /// Fills in a row that is still the default.
    ///
    /// # Safety
    /// There must be a value of its type for each column. They and the current memory context must outlive the row.
    #[inline(always)]
    pub unsafe fn read<'a>(&'a mut self, values: &[Option<Datum>], row: &mut Row<'a>) -> Result<()> {
        let mut rest = values;
        for (codecs, record) in [(&mut self.compared, &mut self.record), (&mut self.copied, &mut self.ignored)] {
            record.clear();
            // SAFETY: by the caller's promise.
            codecs.iter_mut().zip(rest).for_each(|(codec, &value)| unsafe { codec.put(value, record) });
            rest = &rest[codecs.len()..];
        }
        let (first, rest) = rest.split_at(self.first.0.types.len());
        (row.record, row.ignored) = ((&self.record).into(), (&self.ignored).into());
        if !self.more.is_empty() {
            // SAFETY: by the caller's promise.
            row.more = unsafe { read_parts(&mut self.more, rest) }?;
        }
        // SAFETY: by the caller's promise.
        unsafe { self.first.1.read_into(first, &mut row.vector) }
    }

    /// A row from anywhere as values of the columns' base types, with their modifiers applied.
    pub fn values(&self, row: &Row<'_>) -> Result<Vec<Value>> {
        let mut values = Vec::new();
        for (codecs, record) in [(&self.compared, &row.record), (&self.copied, &row.ignored)] {
            let mut fields = fields(record);
            values.extend(codecs.iter().map(|codec| codec.get(fields.next().flatten())));
        }
        let absent = Vector::default();
        for ((storage, _), vector) in
            [&self.first].into_iter().chain(&self.more).zip(row.vectors().chain(repeat(&absent)))
        {
            values.extend(values_of(storage, vector)?);
        }
        Ok(values)
    }

    /// The values, and the row that they would be read back as.
    pub fn stored<'a>(&'a mut self, row: &Row<'_>) -> Result<(Vec<Value>, Row<'a>)> {
        let values = self.values(row)?;
        let datums: Vec<_> = values.iter().map(|value| value.datum).collect();
        let mut stored = Row::default();
        // SAFETY: the values were just made for these columns, in the current memory context.
        unsafe { self.read(&datums, &mut stored) }.map(|()| (values, stored))
    }
}

/// Kept out of line, so that a row of one part is built in place.
///
/// # Safety
/// As [`RowCodec::read`].
#[inline(never)]
unsafe fn read_parts<'a>(
    parts: &'a mut [(Storage, VectorReader)],
    mut values: &[Option<Datum>],
) -> Result<Vec<Vector<'a>>> {
    let vectors = parts.iter_mut().map(|(storage, reader)| {
        // SAFETY: by the caller's promise.
        unsafe { reader.read(values.split_off(..storage.types.len()).unwrap_or_default()) }
    });
    vectors.collect()
}
