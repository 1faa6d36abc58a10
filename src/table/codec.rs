//! Whole rows, between datums and the core's form.

use pgrx::pg_sys::Datum;
use recon_core::Result;
use recon_core::row::{Row, fields};

use super::Description;
use crate::pg::datum::Value;
use crate::types::field::Codec;
use crate::types::frame::Framing;
use crate::types::storage::Storage;
use crate::types::{Type, VectorReader};

/// A row's columns are its fields, then its copied columns, then its vector's.
pub struct RowCodec {
    compared: Vec<Codec>,
    copied: Vec<Codec>,
    storage: Storage,
    vector: VectorReader,
    record: Vec<u8>,
    ignored: Vec<u8>,
}

impl RowCodec {
    /// It must not outlive the current memory context.
    pub fn new(compared: &[Type], copied: &[Type], storage: Storage, framing: Option<Framing>) -> RowCodec {
        let [compared, copied] = [compared, copied].map(|types| types.iter().cloned().map(Codec::new).collect());
        RowCodec {
            compared,
            copied,
            vector: VectorReader::new(&storage, framing),
            storage,
            record: Vec::new(),
            ignored: Vec::new(),
        }
    }

    pub fn of(description: &Description) -> RowCodec {
        let types: Vec<Type> = description.attributes().map(super::Attribute::base_type).collect();
        let (compared, rest) = types.split_at(description.layout().columns().count());
        RowCodec::new(compared, &rest[..description.copied.len()], description.storage.clone(), description.framing)
    }

    /// # Safety
    /// There must be a value of its type for each column. They and the current memory context must outlive the row.
    #[inline(always)]
    pub unsafe fn read<'a>(&'a mut self, values: &[Option<Datum>]) -> Result<Row<'a>> {
        let mut rest = values;
        for (codecs, record) in [(&mut self.compared, &mut self.record), (&mut self.copied, &mut self.ignored)] {
            record.clear();
            // SAFETY: by the caller's promise.
            codecs.iter_mut().zip(rest).for_each(|(codec, &value)| unsafe { codec.put(value, record) });
            rest = &rest[codecs.len()..];
        }
        // SAFETY: by the caller's promise.
        let vector = unsafe { self.vector.read(rest) }?;
        Ok(Row { record: (&self.record).into(), ignored: (&self.ignored).into(), vector })
    }

    /// A row from anywhere as values of the columns' base types, with their modifiers applied.
    pub fn values(&self, row: &Row<'_>) -> Result<Vec<Value>> {
        let mut values = Vec::new();
        for (codecs, record) in [(&self.compared, &row.record), (&self.copied, &row.ignored)] {
            let mut fields = fields(record);
            values.extend(codecs.iter().map(|codec| codec.get(fields.next().flatten())));
        }
        values.extend(self.storage.values(&row.vector)?);
        Ok(values)
    }

    /// The values, and the row that they would be read back as.
    pub fn stored<'a>(&'a mut self, row: &Row<'_>) -> Result<(Vec<Value>, Row<'a>)> {
        let values = self.values(row)?;
        let datums: Vec<_> = values.iter().map(|value| value.datum).collect();
        // SAFETY: the values were just made for these columns, in the current memory context.
        Ok((values, unsafe { self.read(&datums) }?))
    }
}
