//! A function's arguments as the catalogue declares them, and the Rust types that can read each.

use std::ffi::CStr;

use pgrx::FromDatum;
use pgrx::pg_sys::{self, Datum, Oid};
use recon_core::error::Cause;

use super::datum::{self, from_c_string};
use super::error::raise;

pub struct Declared {
    /// Empty if it has none.
    name: String,
    pub type_oid: Oid,
    pub is_variable_length: bool,
}

pub struct Signature {
    function: Oid,
    inputs: Vec<Declared>,
}

impl Signature {
    pub fn of(function: Oid) -> Signature {
        let (mut types, mut names, mut modes) = (std::ptr::null_mut(), std::ptr::null_mut(), std::ptr::null_mut());
        let outputs = [pg_sys::FunctionParameterMode::FUNC_PARAM_OUT, pg_sys::FunctionParameterMode::FUNC_PARAM_TABLE];
        // SAFETY: the arrays are copies with an element for each argument. Those of names and modes may be null.
        unsafe {
            let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, function.into());
            assert!(!row.is_null(), "the running function was dropped");
            let count = pg_sys::get_func_arg_info(row, &mut types, &mut names, &mut modes) as usize;
            pg_sys::ReleaseSysCache(row);
            let inputs = (0..count).filter(|&at| modes.is_null() || !outputs.contains(&(*modes.add(at) as _)));
            let inputs = inputs.map(|at| Declared {
                name: if names.is_null() { String::new() } else { from_c_string(*names.add(at)) },
                type_oid: *types.add(at),
                is_variable_length: pg_sys::get_typlen(*types.add(at)) == -1,
            });
            Signature { function, inputs: inputs.collect() }
        }
    }

    pub fn is_record(&self, index: usize) -> bool {
        self.inputs.get(index).is_some_and(|declared| declared.type_oid == pg_sys::RECORDOID)
    }

    /// Raises an error unless the argument at `index` is declared in a way that `fits`.
    #[inline]
    pub fn check(&self, index: usize, fits: impl FnOnce(&Declared) -> bool) {
        if !self.inputs.get(index).is_some_and(fits) {
            self.refuse(&format!("argument {} is of another type", index + 1));
        }
    }

    #[cold]
    fn refuse(&self, reason: &str) -> ! {
        // SAFETY: a catalogue lookup, which gives a C string or null.
        let name = unsafe { from_c_string(pg_sys::get_func_name(self.function)) };
        raise(Cause::Prerequisite.error(
            format!("the function {name} is not declared as the library of robust_recon expects: {reason}"),
            "Install the library and the scripts of one release, and run ALTER EXTENSION robust_recon UPDATE.",
        ))
    }
}

/// An argument's name, or its position from 0.
pub trait Selector {
    fn index_in(self, signature: &Signature) -> usize;
}

impl Selector for &str {
    fn index_in(self, signature: &Signature) -> usize {
        let found = signature.inputs.iter().position(|declared| declared.name == self);
        found.unwrap_or_else(|| signature.refuse(&format!("it has no argument \"{self}\"")))
    }
}

impl Selector for usize {
    #[inline]
    fn index_in(self, _: &Signature) -> usize {
        self
    }
}

/// What an argument can be read as, in a call that lasts for `'c`.
///
/// # Safety
/// `read` must be sound for every type that `reads` accepts.
pub unsafe trait Argument<'c> {
    fn reads(declared: &Declared) -> bool;

    /// # Safety
    /// The datum must be of such a type, and it and the current memory context must last for `'c`.
    unsafe fn read(datum: Datum) -> Self;
}

macro_rules! scalars {
    ($($rust:ty => $sql:ident),*) => {$(
        // SAFETY: pgrx reads that SQL type as this one.
        unsafe impl Argument<'_> for $rust {
            fn reads(declared: &Declared) -> bool {
                declared.type_oid == pg_sys::$sql
            }

            unsafe fn read(datum: Datum) -> Self {
                // SAFETY: by the caller's promise.
                unsafe { Self::from_datum(datum, false) }.unwrap_or_default()
            }
        }
    )*};
}
scalars!(bool => BOOLOID, i32 => INT4OID, i64 => INT8OID, f64 => FLOAT8OID, Oid => REGCLASSOID);

/// A `bytea`, a sketch, or the raw bytes of a `text`.
// SAFETY: all types of variable length have the same header.
unsafe impl<'c> Argument<'c> for &'c [u8] {
    #[inline]
    fn reads(declared: &Declared) -> bool {
        declared.is_variable_length
    }

    #[inline]
    unsafe fn read(datum: Datum) -> Self {
        // SAFETY: by the caller's promise.
        unsafe { datum::bytes(datum) }
    }
}

// SAFETY: `text` is of variable length.
unsafe impl Argument<'_> for String {
    fn reads(declared: &Declared) -> bool {
        declared.type_oid == pg_sys::TEXTOID
    }

    unsafe fn read(datum: Datum) -> Self {
        // SAFETY: by the caller's promise.
        datum::to_string(unsafe { datum::bytes(datum) })
    }
}

// SAFETY: a `cstring` ends in a zero.
unsafe impl<'c> Argument<'c> for &'c CStr {
    fn reads(declared: &Declared) -> bool {
        declared.type_oid == pg_sys::CSTRINGOID
    }

    unsafe fn read(datum: Datum) -> Self {
        // SAFETY: by the caller's promise.
        unsafe { CStr::from_ptr(datum.cast_mut_ptr()) }
    }
}
