//! The missing rows, in the local table's row type.

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::difference::Difference;

use super::Output;
use crate::pg::call::Call;
use crate::pg::datum::Value;
use crate::pg::scope::Scratch;
use crate::pg::store::Store;
use crate::table::{Description, RowCodec};

pub struct MissingRows {
    result: Store,
    codec: RowCodec,
    /// For each of the codec's columns, its index in the row type and its declared type.
    columns: Vec<(usize, pg_sys::Oid)>,
    memory: Scratch,
}

impl MissingRows {
    pub fn new(call: Call, description: &Description) -> Self {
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
