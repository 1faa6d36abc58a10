//! Runs SQL. Results stream to a callback, because a cursor or a row limit would turn parallel plans off.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, DestReceiver, TupleTableSlot};
use recon_core::Result;
use recon_sql::connection::Visitor;
use serde::de::DeserializeOwned;

use super::datum::{self, Value, c_string};
use super::error::{OrRaise, entry, intact};
use super::scope::{in_context, with_catalog_path};
use super::store::Store;

unsafe extern "C-unwind" {
    // Declared again so that its errors can be kept intact.
    fn SPI_execute_extended(sql: *const c_char, options: *const pg_sys::SPIExecuteOptions) -> c_int;
    fn SPI_execute_plan_extended(plan: pg_sys::SPIPlanPtr, options: *const pg_sys::SPIExecuteOptions) -> c_int;
    fn SPI_prepare_cursor(
        sql: *const c_char,
        count: c_int,
        types: *mut pg_sys::Oid,
        options: c_int,
    ) -> pg_sys::SPIPlanPtr;
    fn SPI_plan_get_cached_plan(plan: pg_sys::SPIPlanPtr) -> *mut pg_sys::CachedPlan;
}

thread_local! {
    /// By their text, and the types of their parameters. PostgreSQL plans one again when it has to.
    static KEPT_PLANS: RefCell<BTreeMap<(&'static str, Vec<u32>), pg_sys::SPIPlanPtr>> = const { RefCell::new(BTreeMap::new()) };
}

pub struct Query<'a> {
    sql: &'a str,
    parameters: &'a [Value],
    relations: &'a [&'a Store],
    read_only: bool,
    /// The same text, if its plan is kept.
    kept: Option<&'static str>,
}

#[repr(C)]
struct Receiver<'a> {
    base: DestReceiver,
    context: pg_sys::MemoryContext,
    visit: Visitor<'a>,
    outcome: Result<()>,
}

impl<'a> Query<'a> {
    /// Reads in the active snapshot. It takes no transaction id, so it runs on a standby.
    pub fn read(sql: &'a str, parameters: &'a [Value]) -> Self {
        Query { sql, parameters, relations: &[], read_only: true, kept: None }
    }

    /// A read whose plan is kept for the session. The queries that begin every call take longer to plan than to run.
    pub fn kept(sql: &'static str, parameters: &'a [Value]) -> Self {
        Query { kept: Some(sql), ..Query::read(sql, parameters) }
    }

    /// Runs in a snapshot of its own, as a statement of a volatile function does.
    pub fn write(sql: &'a str, parameters: &'a [Value]) -> Self {
        Query { read_only: false, ..Query::read(sql, parameters) }
    }

    /// Lets the query name these stores as tables.
    pub fn over(self, relations: &'a [&'a Store]) -> Self {
        Query { relations, ..self }
    }

    /// Visits the bytes of each row's first column, where it is of variable length and not NULL. Returns how many rows
    /// the statement returned or changed.
    pub fn each(self, visit: &mut dyn FnMut(&[u8])) -> u64 {
        let mut visit = |bytes: &[u8]| {
            visit(bytes);
            Ok(())
        };
        self.try_each(&mut visit).or_raise()
    }

    /// The same, until the visitor fails.
    pub fn try_each(self, visit: Visitor<'_>) -> Result<u64> {
        unsafe extern "C-unwind" fn start(_: *mut DestReceiver, _: c_int, _: pg_sys::TupleDesc) {}
        unsafe extern "C-unwind" fn stop(_: *mut DestReceiver) {}
        let base = DestReceiver {
            receiveSlot: Some(receive),
            rStartup: Some(start),
            rShutdown: Some(stop),
            rDestroy: Some(stop),
            mydest: pg_sys::CommandDest::DestTuplestore,
        };
        // SAFETY: the receiver, parameters and stores outlive the execution. An error leaves SPI to the abort.
        unsafe {
            let mut receiver = Receiver { base, context: pg_sys::CurrentMemoryContext, visit, outcome: Ok(()) };
            pg_sys::SPI_connect();
            let params = pg_sys::makeParamList(self.parameters.len() as c_int);
            for (slot, value) in (*params).params.as_mut_slice(self.parameters.len()).iter_mut().zip(self.parameters) {
                let (isnull, pflags) = (value.datum.is_none(), pg_sys::PARAM_FLAG_CONST as u16);
                *slot = pg_sys::ParamExternData {
                    value: value.datum.unwrap_or(0.into()),
                    isnull,
                    pflags,
                    ptype: value.type_oid,
                };
            }
            for store in self.relations {
                pg_sys::SPI_register_relation(store.as_relation());
            }
            // Citus crashes on a list that is there and empty.
            let params = if self.parameters.is_empty() { std::ptr::null_mut() } else { params };
            let dest = (&raw mut receiver).cast();
            let options = pg_sys::SPIExecuteOptions { params, read_only: self.read_only, dest, ..Default::default() };
            let sql = c_string(self.sql);
            let status = match self.kept.map(|text| kept_plan(text, self.parameters)) {
                Some(plan) => intact(|| SPI_execute_plan_extended(plan, &options)),
                None => intact(|| SPI_execute_extended(sql, &options)),
            };
            assert!(status >= 0, "SPI_execute_extended returned {status}");
            let rows = pg_sys::SPI_processed;
            pg_sys::SPI_finish();
            receiver.outcome.map(|()| rows)
        }
    }

    pub fn run(self) -> u64 {
        self.each(&mut |_| {})
    }

    /// The first column of the last row, as text.
    pub fn text(self) -> Option<String> {
        let mut text = None;
        self.each(&mut |bytes| text = Some(datum::to_string(bytes)));
        text
    }

    /// The same, read as JSON.
    pub fn json<T: DeserializeOwned>(self) -> Option<T> {
        self.text().map(|json| serde_json::from_str(&json).expect("the query builds what its caller reads"))
    }
}

/// # Safety
/// SPI must be connected.
unsafe fn kept_plan(sql: &'static str, parameters: &[Value]) -> pg_sys::SPIPlanPtr {
    let mut types: Vec<pg_sys::Oid> = parameters.iter().map(|value| value.type_oid).collect();
    let key = (sql, types.iter().map(|of| of.to_u32()).collect());
    if let Some(plan) = KEPT_PLANS.with_borrow(|plans| plans.get(&key).copied()) {
        return plan;
    }
    let (text, count, types) = (c_string(sql), types.len() as c_int, types.as_mut_ptr());
    let mut plan = std::ptr::null_mut();
    // SAFETY: by the caller's promise. The types are copied, and a kept plan outlives SPI's memory.
    unsafe {
        intact(|| {
            plan = SPI_prepare_cursor(text, count, types, pg_sys::CURSOR_OPT_GENERIC_PLAN as c_int);
            0
        });
        assert_eq!(pg_sys::SPI_keepplan(plan), 0, "a prepared plan can be kept");
    }
    KEPT_PLANS.with_borrow_mut(|plans| plans.insert(key, plan));
    plan
}

/// Plans a query, which locks all that it would read, and runs none of it.
pub fn plan(sql: &str) {
    // SAFETY: the plan is not saved, so it goes with SPI's memory. An error leaves SPI to the abort.
    unsafe {
        pg_sys::SPI_connect();
        let sql = c_string(sql);
        intact(|| c_int::from(SPI_plan_get_cached_plan(SPI_prepare_cursor(sql, 0, std::ptr::null_mut(), 0)).is_null()));
        pg_sys::SPI_finish();
    }
}

/// Runs a query of our own, whose names a caller's `search_path` must not redirect.
pub fn lookup<T: DeserializeOwned>(sql: &str, parameters: &[Value]) -> Option<T> {
    with_catalog_path(|| Query::read(sql, parameters).json())
}

unsafe extern "C-unwind" fn receive(slot: *mut TupleTableSlot, receiver: *mut DestReceiver) -> bool {
    entry(|| {
        // SAFETY: the executor passes a filled slot and the receiver that `try_each` made. The first column is read as
        // bytes only if its type is of variable length.
        unsafe {
            let receiver = &mut *receiver.cast::<Receiver>();
            let descriptor = pgrx::PgTupleDesc::from_pg_unchecked((*slot).tts_tupleDescriptor);
            if descriptor.get(0).is_some_and(|column| column.attlen == -1) {
                if (*slot).tts_nvalid < 1 {
                    pg_sys::slot_getsomeattrs_int(slot, 1);
                }
                if !*(*slot).tts_isnull {
                    let bytes = datum::bytes(*(*slot).tts_values);
                    in_context(receiver.context, || {
                        if let Err(error) = (receiver.visit)(bytes) {
                            receiver.outcome = Err(error);
                        }
                    });
                }
            }
            receiver.outcome.is_ok()
        }
    })
}
