//! SQL types: how their values become the core's fields and vectors, and come back.

mod array;
pub mod field;
pub mod json;
mod numbers;
mod packed;
pub mod portable;
mod tokens;
mod vector_in;
mod vector_out;

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

pub use recon_sql::types::{Type, frame, oid, storage};

use crate::pg::datum::{self, Value};
use crate::pg::store::Descriptor;
pub use vector_in::VectorReader;
pub use vector_out::values;

/// Looks a type up in this server's catalogue.
pub fn of(declared: Oid, mut modifier: i32) -> Type {
    // SAFETY: the first call raises an error for an unknown type, so the cache has the tuple, which is released. The
    // rest are lookups that suit the kind of type, and the descriptor is a copy.
    unsafe {
        let oid = pg_sys::getBaseTypeAndTypmod(declared, &mut modifier);
        let tuple = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::TYPEOID as i32, oid.into());
        let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(tuple);
        let (name, schema) = (datum::from_c_string(form.typname.data.as_ptr()), form.typnamespace);
        let [kind, category] = [form.typtype, form.typcategory].map(|letter| char::from(letter as u8));
        pg_sys::ReleaseSysCache(tuple);
        let element = pg_sys::get_element_type(oid);
        let members = match kind {
            'c' => Descriptor::from_raw(pg_sys::lookup_rowtype_tupdesc_copy(oid, -1)).types(),
            'r' => vec![pg_sys::get_range_subtype(oid)],
            'm' => vec![pg_sys::get_multirange_range(oid)],
            _ => vec![element],
        };
        let flags = (pg_sys::FORMAT_TYPE_FORCE_QUALIFY | pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN) as u16;
        Type {
            oid: oid.to_u32(),
            modifier,
            name,
            schema: datum::from_c_string(pg_sys::get_namespace_name(schema)),
            kind,
            category,
            is_array: element != Oid::INVALID,
            shown: datum::from_c_string(pg_sys::format_type_be(oid)),
            modified_sql: datum::from_c_string(pg_sys::format_type_extended(oid, modifier, flags)),
            members: members
                .into_iter()
                .filter(|&member| member != Oid::INVALID)
                .map(|member| of(member, -1))
                .collect(),
        }
    }
}

/// Makes values of a type. Its own functions refuse what is not one.
trait Input {
    /// Reads text from anywhere.
    fn parse(&self, text: &[u8]) -> Value;

    /// Reads the binary format of COPY.
    fn receive(&self, bytes: &[u8]) -> Value;
}

impl Input for Type {
    fn parse(&self, text: &[u8]) -> Value {
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: an input function takes any C string in the database's encoding.
        let datum = unsafe {
            pg_sys::getTypeInputInfo(self.oid.into(), &mut function, &mut parameter);
            pg_sys::OidInputFunctionCall(function, datum::terminated(&datum::to_server(text)), parameter, self.modifier)
        };
        Value { type_oid: self.oid.into(), datum: Some(datum) }
    }

    fn receive(&self, bytes: &[u8]) -> Value {
        let (mut function, mut parameter, len) = (Oid::INVALID, Oid::INVALID, bytes.len() as i32);
        let mut buffer = pg_sys::StringInfoData { data: datum::terminated(bytes), len, maxlen: len + 1, cursor: 0 };
        // SAFETY: a receive function takes any terminated buffer, and stays within its length.
        let datum = unsafe {
            pg_sys::getTypeBinaryInputInfo(self.oid.into(), &mut function, &mut parameter);
            pg_sys::OidReceiveFunctionCall(function, &mut buffer, parameter, self.modifier)
        };
        Value { type_oid: self.oid.into(), datum: Some(datum) }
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
                true => pg_sys::getTypeBinaryOutputInfo(of.oid.into(), &mut function, &mut varlena),
                false => pg_sys::getTypeOutputInfo(of.oid.into(), &mut function, &mut varlena),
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
