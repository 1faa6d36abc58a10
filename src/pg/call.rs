//! A call from SQL: its arguments, what it keeps for later calls, and the ways to return.

use std::any::TypeId;
use std::cell::{Cell, RefCell, RefMut};

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, MemoryContext, Oid};
use recon_core::error::Cause;

use super::datum::Value;
use super::error::raise;
use super::expanded::{Expanded, Flatten};
use super::scope::{entrust, in_context};
use super::signature::{Argument, Selector, Signature};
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

/// Nothing that it gives outlives the call.
#[derive(Clone, Copy)]
pub struct Call<'c>(&'c Running<'c>);

struct Running<'c> {
    info: FunctionCallInfo,
    /// The context that the call began in, which outlasts it.
    memory: MemoryContext,
    site: &'c Site,
}

/// What all calls from one place in a query share, so that the catalogue is read once and not for each row.
struct Site {
    signature: Signature,
    /// A [`Kept`] value.
    cached: Cell<Option<Datum>>,
}

/// A value that PostgreSQL holds between calls as a bare pointer, with its type in front so that it can be checked.
#[repr(C)]
pub struct Kept<T> {
    of: TypeId,
    value: RefCell<T>,
}

impl<T: 'static> Kept<T> {
    /// # Safety
    /// `context` must outlive the result.
    unsafe fn new<'c>(context: MemoryContext, value: T) -> &'c Kept<T> {
        // SAFETY: the value lives as long as the context.
        unsafe { &*entrust(context, Kept { of: TypeId::of::<T>(), value: RefCell::new(value) }) }
    }

    /// # Safety
    /// `pointer` must be the [`Kept::datum`] of a value of any type, which outlives the result.
    #[inline]
    unsafe fn at<'c>(pointer: Datum) -> &'c Kept<T> {
        // SAFETY: every such value begins with its type.
        unsafe {
            assert!(*pointer.cast_mut_ptr::<TypeId>() == TypeId::of::<T>(), "a kept value is of another type");
            &*pointer.cast_mut_ptr()
        }
    }

    #[inline]
    pub fn borrow_mut(&self) -> RefMut<'_, T> {
        self.value.borrow_mut()
    }

    /// As a value of type `internal`.
    #[inline]
    pub fn datum(&self) -> Datum {
        std::ptr::from_ref(self).into()
    }
}

impl<'c> Call<'c> {
    /// # Safety
    /// `info` must be the running call's.
    #[inline]
    pub unsafe fn run(info: FunctionCallInfo, function: impl FnOnce(Call) -> Option<Datum>) -> Datum {
        let result = super::error::entry(|| {
            // SAFETY: `fn_extra` is null or what is put there here, and lives as long as `fn_mcxt`.
            let running = unsafe {
                let called = (*info).flinfo;
                if (*called).fn_extra.is_null() {
                    let site = Site { signature: Signature::of((*called).fn_oid), cached: Cell::new(None) };
                    (*called).fn_extra = entrust((*called).fn_mcxt, site).cast();
                }
                Running { info, memory: pg_sys::CurrentMemoryContext, site: &*(*called).fn_extra.cast() }
            };
            function(Call(&running))
        });
        // SAFETY: by the caller's promise.
        unsafe { (*info).isnull = result.is_none() };
        result.unwrap_or(0.into())
    }

    #[inline]
    pub fn arguments(self) -> &'c [pg_sys::NullableDatum] {
        // SAFETY: a call has `nargs` arguments, which last as long as it does.
        unsafe { (*self.0.info).args.as_slice((*self.0.info).nargs as usize) }
    }

    /// An argument of any type. `None` for NULL, and for a position that this overload does not have.
    #[inline]
    pub fn datum(self, index: usize) -> Option<Datum> {
        self.arguments().get(index).filter(|argument| !argument.isnull).map(|argument| argument.value)
    }

    /// An argument by its name, or by its position if it was released without one. `None` as for [`Call::datum`].
    #[inline]
    pub fn get<T: Argument<'c>>(self, argument: impl Selector) -> Option<T> {
        let index = argument.index_in(&self.0.site.signature);
        let datum = self.datum(index)?;
        self.0.site.signature.check(index, T::reads);
        // SAFETY: the datum is of a type that `T` reads, and it and its detoasted copy last as long as the call.
        Some(in_context(self.0.memory, || unsafe { T::read(datum) }))
    }

    /// The type that a polymorphic argument has in this call.
    pub fn type_of(self, argument: impl Selector) -> Oid {
        let index = argument.index_in(&self.0.site.signature);
        if self.0.site.signature.is_record(index) {
            return pg_sys::RECORDOID;
        }
        // SAFETY: both functions return a default when the call has no expression.
        let (type_oid, packed) = unsafe {
            let called = (*self.0.info).flinfo;
            (pg_sys::get_fn_expr_argtype(called, index as i32), pg_sys::get_fn_expr_variadic(called))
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
        unsafe { pg_sys::get_fn_expr_arg_stable((*self.0.info).flinfo, index as i32) }
    }

    /// A value kept for all calls from this place in a query.
    #[inline]
    pub fn cached<T: 'static>(self, make: impl FnOnce() -> T) -> RefMut<'c, T> {
        let cached = &self.0.site.cached;
        // SAFETY: the pointer is the one that is set here, to a value that lives as long as the site.
        unsafe {
            let pointer = cached.get().unwrap_or_else(|| {
                let context = (*(*self.0.info).flinfo).fn_mcxt;
                Kept::new(context, in_context(context, make)).datum()
            });
            cached.set(Some(pointer));
            Kept::at(pointer).borrow_mut()
        }
    }

    /// What a trigger is called for. `None` in any other call.
    #[inline]
    pub fn trigger(self) -> Option<&'c pg_sys::TriggerData> {
        // SAFETY: a call's context is null or a node, whose tag says what it is.
        unsafe {
            let context = (*self.0.info).context;
            context.as_ref().filter(|node| node.type_ == pg_sys::NodeTag::T_TriggerData).map(|_| &*context.cast())
        }
    }

    /// An aggregate's state.
    #[inline]
    pub fn state<T: 'static>(self, index: usize) -> Option<&'c Kept<T>> {
        let datum = self.datum(index)?;
        self.0.site.signature.check(index, |declared| declared.type_oid == pg_sys::INTERNALOID);
        // SAFETY: SQL cannot make an `internal`, so it is a state that a function of the same aggregate returned.
        Some(unsafe { Kept::at(datum) })
    }

    /// Makes a state that lives as long as the aggregate's group.
    pub fn new_state<T: 'static>(self, state: T) -> &'c Kept<T> {
        // SAFETY: the context outlasts the call.
        unsafe { Kept::new(self.group_memory().expect("called outside an aggregate"), state) }
    }

    /// An aggregate's state of variable length, which `make` begins. `None` if this is no step of its aggregate.
    pub fn expanded_state<T: Flatten>(self, index: usize, make: impl FnOnce() -> T) -> Option<&'c Expanded> {
        self.0.site.signature.check(index, |declared| declared.is_variable_length);
        let memory = self.group_memory()?;
        // SAFETY: the argument is of variable length, and it and the context outlast the call.
        unsafe { self.datum(index).map_or_else(|| Some(Expanded::new(memory, make)), |datum| Expanded::at(datum)) }
    }

    fn group_memory(self) -> Option<MemoryContext> {
        let mut context = std::ptr::null_mut();
        // SAFETY: it only inspects the call.
        (unsafe { pg_sys::AggCheckCallContext(self.0.info, &mut context) } != 0).then_some(context)
    }

    /// Makes a state that lives only until the next input row, as a deserialised one should.
    pub fn passing_state<T: 'static>(self, state: T) -> &'c Kept<T> {
        // SAFETY: the call's context also outlasts the combine function that takes the state.
        unsafe { Kept::new(self.0.memory, state) }
    }

    /// Begins the result of a set-returning function, which then returns `None`.
    pub fn result_set(self) -> Store {
        // SAFETY: the information is this call's.
        unsafe { Store::for_result(self.0.info) }
    }

    /// The result of a function that returns one composite value.
    pub fn result_row(self, values: &[Value]) -> Option<Datum> {
        let mut descriptor = std::ptr::null_mut();
        // SAFETY: the descriptor is used only if the result is composite, and is in the call's memory.
        unsafe {
            let class = pg_sys::get_call_result_type(self.0.info, std::ptr::null_mut(), &mut descriptor);
            assert_eq!(class, pg_sys::TypeFuncClass::TYPEFUNC_COMPOSITE);
            Some(Descriptor::from_raw(descriptor).form(values))
        }
    }
}
