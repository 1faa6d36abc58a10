//! The body of the trigger. It reads nothing but the key, and takes no lock that another writer would wait for.

use std::num::NonZeroUsize;

use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, TriggerData};
use recon_core::Result;
use recon_core::row::fields;

use super::storage::Storage;
use super::transaction;
use crate::pg::call::Call;
use crate::pg::error::attempt;
use crate::pg::heap::{self, Sight, Where};
use crate::table::{equality, misuse};
use crate::types::{self, field::Codec};

/// What one statement's calls for one table share.
struct Noter {
    /// That of the table that is tracked, of which the written one may be a partition.
    storage: Storage,
    /// `None` if the table no longer has all of the key's columns.
    key: Option<Vec<KeyColumn>>,
    keys: [Vec<u8>; 2],
}

struct KeyColumn {
    number: NonZeroUsize,
    codec: Codec,
    /// Where a value may have no form in UTF-8, or share one with another: the function of its equality, and its collation.
    check: Option<(Oid, Oid)>,
}

impl Noter {
    /// # Safety
    /// The data must be the running trigger's.
    unsafe fn new(data: &TriggerData) -> Noter {
        // SAFETY: a trigger has `tgnargs` C strings, and its table is open.
        unsafe {
            let (trigger, written) = (&*data.tg_trigger, (*data.tg_relation).rd_id);
            let column = |index| KeyColumn::new(written, pg_sys::get_attnum(written, *trigger.tgargs.add(index)));
            let key = (1..trigger.tgnargs as usize).map(column).collect::<Option<Vec<_>>>();
            let table = if trigger.tgisclone { root_of(trigger.tgoid) } else { written };
            Noter {
                storage: Storage::in_schema(pg_sys::get_func_namespace(trigger.tgfoid), table),
                key: key.filter(|key| !key.is_empty()),
                keys: Default::default(),
            }
        }
    }
}

impl KeyColumn {
    fn new(table: Oid, attnum: i16) -> Option<KeyColumn> {
        use pg_sys::pg_enc::{PG_LATIN1, PG_SQL_ASCII, PG_UTF8};
        let number = NonZeroUsize::new(usize::try_from(attnum).ok()?)?;
        let (mut of, mut modifier, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
        // SAFETY: catalogue lookups of a column that is there.
        unsafe {
            pg_sys::get_atttypetypmodcoll(table, attnum, &mut of, &mut modifier, &mut collation);
            let is_sure = [PG_UTF8, PG_SQL_ASCII, PG_LATIN1].contains(&(pg_sys::GetDatabaseEncoding() as _));
            let check = match is_sure || pg_sys::get_typbyval(of) {
                true => None,
                false => Some((pg_sys::get_opcode(equality(of)?), collation)),
            };
            Some(KeyColumn { number, codec: Codec::for_column(types::of(of, -1), None, true), check })
        }
    }

    /// Appends a value's field, and says whether a row can be found by that.
    ///
    /// # Safety
    /// The value must be of this column.
    #[inline]
    unsafe fn put(&mut self, value: Option<Datum>, record: &mut Vec<u8>) -> bool {
        let start = record.len();
        // SAFETY: by the caller's promise. The function takes two values of the column's type.
        unsafe {
            let (Some((equals, collation)), Some(written)) = (self.check, value) else {
                self.codec.put(value, record);
                return true;
            };
            let reads_back = attempt(|| {
                self.codec.put(value, record);
                let read = self.codec.get(fields(&record[start..]).next().flatten()).datum;
                read.is_some_and(|read| pg_sys::OidFunctionCall2Coll(equals, collation, written, read).value() != 0)
            });
            reads_back.unwrap_or_else(|thrown| if thrown.is_cancel() { thrown.rethrow() } else { false })
        }
    }
}

/// The table of the trigger that this one is a copy of, however many levels up.
fn root_of(mut trigger: Oid) -> Oid {
    let mut table = Oid::INVALID;
    while trigger != Oid::INVALID {
        let named = [Where::Oid(pg_sys::Anum_pg_trigger_oid, std::mem::replace(&mut trigger, Oid::INVALID))];
        heap::scan(pg_sys::TriggerRelationId, pg_sys::TriggerOidIndexId.into(), &named, Sight::Committed, |row| {
            (table, trigger) = (row.oid(pg_sys::Anum_pg_trigger_tgrelid), row.oid(pg_sys::Anum_pg_trigger_tgparentid));
            false
        });
    }
    table
}

pub fn note_row(call: Call) -> Result<()> {
    let is_after_row = |data: &&TriggerData| {
        data.tg_event & (pg_sys::TRIGGER_EVENT_ROW | pg_sys::TRIGGER_EVENT_TIMINGMASK) == pg_sys::TRIGGER_EVENT_ROW
    };
    let data = call.trigger().filter(is_after_row).ok_or_else(misuse)?;
    // SAFETY: the data is the running trigger's.
    let Noter { storage, key, keys } = &mut *call.cached(|| unsafe { Noter::new(data) });
    let is_update = data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK == pg_sys::TRIGGER_EVENT_UPDATE;
    let rows: &[HeapTuple] = if is_update { &[data.tg_trigtuple, data.tg_newtuple] } else { &[data.tg_trigtuple] };
    let mut is_known = key.is_some();
    for (&row, record) in rows.iter().zip(keys.iter_mut()) {
        record.clear();
        for column in key.iter_mut().flatten() {
            // SAFETY: the row is of the table that the column was looked up in.
            is_known &=
                unsafe { column.put(pgrx::heap_getattr_raw(row, column.number, (*data.tg_relation).rd_att), record) };
        }
    }
    if !is_known {
        transaction::note_unknown(*storage);
        return Ok(());
    }
    transaction::note(*storage, &keys[0]);
    if is_update && keys[1] != keys[0] {
        transaction::note(*storage, &keys[1]);
    }
    Ok(())
}
