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

    /// A composite value.
    pub fn form(self, values: &[Value]) -> Datum {
        let mut row = Deformed::new(self);
        let (datums, nulls) = row.fill(values);
        // SAFETY: the values fit the descriptor, which blessing makes known by its type modifier.
        unsafe {
            let tuple = pg_sys::heap_form_tuple(pg_sys::BlessTupleDesc(self.0), datums, nulls);
            pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)
        }
    }
}

/// Room for one row as C takes it.
struct Deformed {
    types: Vec<Oid>,
    datums: Vec<Datum>,
    nulls: Vec<bool>,
}

impl Deformed {
    fn new(descriptor: Descriptor) -> Deformed {
        Deformed { types: descriptor.types(), datums: Vec::new(), nulls: Vec::new() }
    }

    /// It refuses a row that does not fit, which would be read as other types.
    fn fill<'v>(&mut self, values: impl IntoIterator<Item = &'v Value>) -> (*mut Datum, *mut bool) {
        self.datums.clear();
        self.nulls.clear();
        let mut fits = true;
        for value in values {
            fits &= value.datum.is_none() || self.types.get(self.datums.len()) == Some(&value.type_oid);
            self.datums.push(value.datum.unwrap_or(0.into()));
            self.nulls.push(value.datum.is_none());
        }
        assert!(fits && self.datums.len() == self.types.len(), "a row does not fit its type");
        (self.datums.as_mut_ptr(), self.nulls.as_mut_ptr())
    }
}

pub struct Store {
    name: &'static str,
    descriptor: Descriptor,
    tuples: *mut pg_sys::Tuplestorestate,
    row: Deformed,
    pub rows: u64,
}

impl Store {
    /// A store that queries can name. It must be [`Store::close`]d; after an error the abort does that.
    pub fn new(name: &'static str, descriptor: Descriptor) -> Store {
        // SAFETY: plain arguments.
        let tuples = unsafe { pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem) };
        Store { name, descriptor, tuples, row: Deformed::new(descriptor), rows: 0 }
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
            let descriptor = Descriptor(result.setDesc);
            Store { name: "", descriptor, tuples: result.setResult, row: Deformed::new(descriptor), rows: 0 }
        }
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    pub fn descriptor(&self) -> Descriptor {
        self.descriptor
    }

    pub fn push<'v>(&mut self, values: impl IntoIterator<Item = &'v Value>) {
        let (datums, nulls) = self.row.fill(values);
        // SAFETY: the values fit the descriptor, and the store copies them.
        unsafe { pg_sys::tuplestore_putvalues(self.tuples, self.descriptor.0, datums, nulls) };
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
