//! Rows of datums: as a composite value, or kept in a store that spills to disk past `work_mem`.

use pgrx::pg_sys::{self, Datum, Oid, TupleDesc};

use super::datum::{Value, allocate, c_string};

/// The names and types of a row's columns.
#[derive(Clone, Copy)]
pub struct Descriptor(TupleDesc);

impl Descriptor {
    pub fn new(columns: &[(String, Oid)]) -> Descriptor {
        // SAFETY: every attribute of the template is filled in.
        unsafe {
            let descriptor = pg_sys::CreateTemplateTupleDesc(columns.len() as i32);
            for ((name, type_oid), number) in columns.iter().zip(1..) {
                pg_sys::TupleDescInitEntry(descriptor, number, c_string(name), *type_oid, -1, 0);
            }
            Descriptor(descriptor)
        }
    }

    /// # Safety
    /// The descriptor must outlive the result.
    pub unsafe fn from_raw(descriptor: TupleDesc) -> Descriptor {
        Descriptor(descriptor)
    }

    /// Each column's type; a dropped column's is invalid.
    pub fn types(self) -> Vec<Oid> {
        // SAFETY: the descriptor is valid, and is only borrowed.
        unsafe { pgrx::PgTupleDesc::from_pg_unchecked(self.0) }.iter().map(|column| column.atttypid).collect()
    }

    /// The values as C takes them. It refuses a row that does not fit, which would be read as other types.
    fn split(self, values: &[Value]) -> (Vec<Datum>, Vec<bool>) {
        let types = self.types();
        let fits = |(value, &type_oid): (&Value, &Oid)| value.datum.is_none() || value.type_oid == type_oid;
        assert!(values.len() == types.len() && values.iter().zip(&types).all(fits), "a row does not fit its type");
        values.iter().map(|value| (value.datum.unwrap_or(0.into()), value.datum.is_none())).unzip()
    }

    /// A composite value.
    pub fn form(self, values: &[Value]) -> Datum {
        let (mut datums, mut nulls) = self.split(values);
        // SAFETY: the values fit the descriptor, which blessing makes known by its type modifier.
        unsafe {
            let tuple =
                pg_sys::heap_form_tuple(pg_sys::BlessTupleDesc(self.0), datums.as_mut_ptr(), nulls.as_mut_ptr());
            pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)
        }
    }
}

pub struct Store {
    name: &'static str,
    descriptor: Descriptor,
    tuples: *mut pg_sys::Tuplestorestate,
    pub rows: u64,
}

impl Store {
    /// A store that queries can name. It must be [`Store::close`]d; after an error the abort does that.
    pub fn new(name: &'static str, descriptor: Descriptor) -> Store {
        // SAFETY: plain arguments.
        let tuples = unsafe { pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem) };
        Store { name, descriptor, tuples, rows: 0 }
    }

    /// The store that a set-returning function hands its result over in.
    ///
    /// # Safety
    /// `info` must be the running call's.
    pub unsafe fn for_result(info: pg_sys::FunctionCallInfo) -> Store {
        // SAFETY: InitMaterializedSRF checks the caller's `ReturnSetInfo`, and fills it in.
        unsafe {
            pg_sys::InitMaterializedSRF(info, 0);
            let result = &*(*info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            Store { name: "", descriptor: Descriptor(result.setDesc), tuples: result.setResult, rows: 0 }
        }
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    pub fn descriptor(&self) -> Descriptor {
        self.descriptor
    }

    pub fn push(&mut self, values: &[Value]) {
        let (mut datums, mut nulls) = self.descriptor.split(values);
        // SAFETY: the values fit the descriptor, and the store copies them.
        unsafe {
            pg_sys::tuplestore_putvalues(self.tuples, self.descriptor.0, datums.as_mut_ptr(), nulls.as_mut_ptr())
        };
        self.rows += 1;
    }

    pub(super) fn as_relation(&self) -> pg_sys::EphemeralNamedRelation {
        let md = pg_sys::EphemeralNamedRelationMetadataData {
            name: c_string(self.name),
            reliddesc: Oid::INVALID,
            tupdesc: self.descriptor.0,
            enrtype: pg_sys::EphemeralNameRelationType::ENR_NAMED_TUPLESTORE,
            enrtuples: self.rows as f64,
        };
        allocate(pg_sys::EphemeralNamedRelationData { md, reldata: self.tuples.cast() })
    }

    pub fn close(self) {
        // SAFETY: the store is consumed, and no query is running over it.
        unsafe { pg_sys::tuplestore_end(self.tuples) };
    }
}
