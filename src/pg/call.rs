//! A call from SQL: its arguments, its cache, and the ways to return.
//!
//! Arguments are read by position, as the types that the install script declares for them.

use pgrx::FromDatum;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};
use recon_core::error::Cause;

use super::datum::{self, Value};
use super::error::raise;
use super::scope::entrust;
use super::store::{Descriptor, Store};

/// Exports functions of the form `fn name(call: Call) -> Option<Datum>` for `CREATE FUNCTION`, as `recon_name`.
macro_rules! export {
    ($($name:ident),* $(,)?) => {$(
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_recon_", stringify!($name)))]
            extern "C" fn information() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = concat!("recon_", stringify!($name)))]
            unsafe extern "C-unwind" fn function(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                // SAFETY: the function manager passes the running call's information.
                unsafe { $crate::pg::call::Call::run(info, $name) }
            }
        };
    )*};
}
pub(crate) use export;

#[derive(Clone, Copy)]
pub struct Call(FunctionCallInfo);

impl Call {
    /// # Safety
    /// `info` must be the running call's.
    #[inline]
    pub unsafe fn run(info: FunctionCallInfo, function: impl FnOnce(Call) -> Option<Datum>) -> Datum {
        let result = super::error::entry(|| function(Call(info)));
        // SAFETY: by the caller's promise.
        unsafe { (*info).isnull = result.is_none() };
        result.unwrap_or(0.into())
    }

    #[inline]
    pub fn arguments<'a>(self) -> &'a [pg_sys::NullableDatum] {
        // SAFETY: a call has `nargs` arguments, which last as long as it does.
        unsafe { (*self.0).args.as_slice((*self.0).nargs as usize) }
    }

    /// `None` for NULL, and for an argument that this overload does not have.
    #[inline]
    pub fn datum(self, index: usize) -> Option<Datum> {
        self.arguments().get(index).filter(|argument| !argument.isnull).map(|argument| argument.value)
    }

    /// A number, a boolean or an OID.
    pub fn get<T: FromDatum + Copy>(self, index: usize) -> Option<T> {
        // SAFETY: these types are passed by value, so any datum reads as one.
        self.datum(index).and_then(|datum| unsafe { T::from_datum(datum, false) })
    }

    /// A `bytea`, a sketch, or the raw bytes of a `text`.
    pub fn bytes<'a>(self, index: usize) -> Option<&'a [u8]> {
        // SAFETY: the install script declares such an argument here, and it lasts as long as the call.
        self.datum(index).map(|datum| unsafe { datum::bytes(datum) })
    }

    pub fn text(self, index: usize) -> Option<String> {
        self.bytes(index).map(datum::to_string)
    }

    /// The type that a polymorphic argument has in this call.
    pub fn type_of(self, index: usize) -> Oid {
        // SAFETY: both functions return a default when the call has no expression.
        let (type_oid, packed) = unsafe {
            (
                pg_sys::get_fn_expr_argtype((*self.0).flinfo, index as i32),
                pg_sys::get_fn_expr_variadic((*self.0).flinfo),
            )
        };
        if type_oid == Oid::INVALID || packed {
            raise(
                Cause::Argument
                    .error("the type of an argument is unknown", "Call the function directly, without VARIADIC."),
            );
        }
        type_oid
    }

    /// Whether an argument is the same for every row of the query.
    pub fn is_constant(self, index: usize) -> bool {
        // SAFETY: it returns false when the call has no expression.
        unsafe { pg_sys::get_fn_expr_arg_stable((*self.0).flinfo, index as i32) }
    }

    /// A value kept for all calls from this place in a query. A function must always ask for the same type.
    #[inline]
    pub fn cached<'a, T>(self, make: impl FnOnce() -> T) -> &'a mut T {
        // SAFETY: `fn_extra` is null or what this function put there, and lives as long as `fn_mcxt`.
        unsafe {
            let function = (*self.0).flinfo;
            if (*function).fn_extra.is_null() {
                let value = super::scope::in_context((*function).fn_mcxt, make);
                (*function).fn_extra = entrust((*function).fn_mcxt, value).cast();
            }
            &mut *(*function).fn_extra.cast()
        }
    }

    /// An aggregate's state. All functions of an aggregate must use one type.
    #[inline]
    pub fn state<'a, T>(self, index: usize) -> Option<&'a mut T> {
        // SAFETY: SQL cannot make an `internal`, so the pointer is one that `new_state` returned.
        self.datum(index).map(|datum| unsafe { &mut *datum.cast_mut_ptr() })
    }

    /// Makes a state that lives as long as the aggregate's group.
    pub fn new_state<'a, T>(self, state: T) -> &'a mut T {
        let mut context = std::ptr::null_mut();
        // SAFETY: it only inspects the call, and the state then belongs to the context that it gives.
        unsafe {
            assert!(pg_sys::AggCheckCallContext(self.0, &mut context) != 0, "called outside an aggregate");
            &mut *entrust(context, state)
        }
    }

    /// Makes a state that lives only until the next input row, as a deserialised one should.
    pub fn passing_state<'a, T>(self, state: T) -> &'a mut T {
        // SAFETY: the state belongs to the current context, which outlasts the combine function that takes it.
        unsafe { &mut *entrust(pg_sys::CurrentMemoryContext, state) }
    }

    /// Begins the result of a set-returning function, which then returns `None`.
    pub fn result_set(self) -> Store {
        // SAFETY: the information is this call's.
        unsafe { Store::for_result(self.0) }
    }

    /// The result of a function that returns one composite value.
    pub fn result_row(self, values: &[Value]) -> Option<Datum> {
        let mut descriptor = std::ptr::null_mut();
        // SAFETY: the descriptor is used only if the result is composite, and is in the call's memory.
        unsafe {
            let class = pg_sys::get_call_result_type(self.0, std::ptr::null_mut(), &mut descriptor);
            assert_eq!(class, pg_sys::TypeFuncClass::TYPEFUNC_COMPOSITE);
            Some(Descriptor::from_raw(descriptor).form(values))
        }
    }
}
