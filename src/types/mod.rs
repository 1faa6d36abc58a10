//! SQL types: how their values become the core's fields and vectors, and come back.

mod array;
pub mod field;
pub mod frame;
mod geometry;
pub mod json;
mod numbers;
mod packed;
pub mod portable;
pub mod storage;
mod tokens;
mod vector_in;
mod vector_out;

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::datum::{self, Value};
pub use vector_in::VectorReader;

/// A type with its domains taken off.
#[derive(Clone, Debug)]
pub struct Type {
    pub oid: Oid,
    pub modifier: i32,
    pub name: String,
    /// `typtype` and `typcategory`.
    kind: u8,
    category: u8,
}

impl Type {
    pub fn new(declared: Oid, mut modifier: i32) -> Type {
        // SAFETY: the first call raises an error for an unknown type, so the cache has the tuple, which is released.
        unsafe {
            let oid = pg_sys::getBaseTypeAndTypmod(declared, &mut modifier);
            let tuple = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::TYPEOID as i32, oid.into());
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(tuple);
            let name = datum::from_c_string(form.typname.data.as_ptr());
            let found = Type { oid, modifier, name, kind: form.typtype as u8, category: form.typcategory as u8 };
            pg_sys::ReleaseSysCache(tuple);
            found
        }
    }

    /// An array's element type.
    pub fn element(&self) -> Option<Type> {
        // SAFETY: a catalog lookup.
        let element = unsafe { pg_sys::get_element_type(self.oid) };
        (element != Oid::INVALID).then(|| Type::new(element, -1))
    }

    /// The name as SQL would show it.
    pub fn display(&self) -> String {
        // SAFETY: it returns a C string.
        unsafe { datum::from_c_string(pg_sys::format_type_be(self.oid)) }
    }

    /// The name as SQL that no `search_path` can redirect.
    pub fn sql(&self) -> String {
        let flags = (pg_sys::FORMAT_TYPE_FORCE_QUALIFY | pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN) as u16;
        // SAFETY: it returns a C string.
        unsafe { datum::from_c_string(pg_sys::format_type_extended(self.oid, -1, flags)) }
    }

    /// Reads text from anywhere with the type's input function, which refuses what is not a value.
    fn parse(&self, text: &[u8]) -> Value {
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: an input function takes any C string in the database's encoding.
        let datum = unsafe {
            pg_sys::getTypeInputInfo(self.oid, &mut function, &mut parameter);
            pg_sys::OidInputFunctionCall(function, datum::terminated(&datum::to_server(text)), parameter, self.modifier)
        };
        Value { type_oid: self.oid, datum: Some(datum) }
    }

    /// Reads the binary format of COPY with the type's receive function, which refuses what is not a value.
    fn receive(&self, bytes: &[u8]) -> Value {
        let (mut function, mut parameter, len) = (Oid::INVALID, Oid::INVALID, bytes.len() as i32);
        let mut buffer = pg_sys::StringInfoData { data: datum::terminated(bytes), len, maxlen: len + 1, cursor: 0 };
        // SAFETY: a receive function takes any terminated buffer, and stays within its length.
        let datum = unsafe {
            pg_sys::getTypeBinaryInputInfo(self.oid, &mut function, &mut parameter);
            pg_sys::OidReceiveFunctionCall(function, &mut buffer, parameter, self.modifier)
        };
        Value { type_oid: self.oid, datum: Some(datum) }
    }
}

/// A type's output or send function, looked up once.
pub struct Printer(Box<pg_sys::FmgrInfo>);

impl Printer {
    /// The function keeps its cache in the current memory context, which must outlive it.
    fn new(of: &Type, binary: bool) -> Printer {
        let (mut function, mut varlena, mut info) = (Oid::INVALID, false, Box::<pg_sys::FmgrInfo>::default());
        // SAFETY: catalog lookups into variables of the right types.
        unsafe {
            match binary {
                true => pg_sys::getTypeBinaryOutputInfo(of.oid, &mut function, &mut varlena),
                false => pg_sys::getTypeOutputInfo(of.oid, &mut function, &mut varlena),
            }
            pg_sys::fmgr_info(function, &mut *info);
        }
        Printer(info)
    }

    /// # Safety
    /// `value` must be of the type, and this an output function. The result is in the current memory context.
    unsafe fn text<'a>(&mut self, value: Datum) -> &'a [u8] {
        // SAFETY: by the caller's promise; the function returns a C string.
        unsafe { CStr::from_ptr(pg_sys::OutputFunctionCall(&mut *self.0, value)).to_bytes() }
    }

    /// # Safety
    /// As [`Printer::text`], for a send function.
    unsafe fn binary<'a>(&mut self, value: Datum) -> &'a [u8] {
        // SAFETY: by the caller's promise; the function returns a `bytea`.
        unsafe { datum::bytes(pg_sys::SendFunctionCall(&mut *self.0, value).into()) }
    }
}
