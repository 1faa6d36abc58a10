//! Bytes and text to and from datums. Text is UTF-8 on the Rust side, whatever the database's encoding.

use std::borrow::Cow;
use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;
use recon_core::error::Cause;

use super::error::raise;

const UTF8: c_int = pg_sys::pg_enc::PG_UTF8 as c_int;

/// The most that PostgreSQL allocates at once.
const MAX_ALLOCATION: usize = (1 << 30) - 8;

/// A datum that is valid for its type, or NULL.
#[derive(Clone, Copy)]
pub struct Value {
    pub type_oid: Oid,
    pub datum: Option<Datum>,
}

impl Value {
    pub fn null(type_oid: Oid) -> Value {
        Value { type_oid, datum: None }
    }

    pub fn of<T: pgrx::IntoDatum>(value: T) -> Value {
        Value { type_oid: T::type_oid(), datum: value.into_datum() }
    }

    pub fn text(text: &str) -> Value {
        Value { type_oid: pg_sys::TEXTOID, datum: Some(from_bytes(&to_server(text.as_bytes()))) }
    }

    pub fn bytea(bytes: &[u8]) -> Value {
        Value { type_oid: pg_sys::BYTEAOID, datum: Some(from_bytes(bytes)) }
    }

    pub fn jsonb(json: &str) -> Value {
        // SAFETY: jsonb_in takes a C string, and needs no function information.
        let datum = unsafe { pgrx::direct_function_call_as_datum(pg_sys::jsonb_in, &[Some(c_string(json).into())]) };
        Value { type_oid: pg_sys::JSONBOID, datum }
    }

    /// The value as one of a domain over its type, or of the type itself; an error if it breaks a constraint.
    pub fn into_domain(self, declared: Oid) -> Value {
        if declared != self.type_oid {
            // SAFETY: the datum is of the domain's base type.
            unsafe {
                assert_eq!(pg_sys::getBaseType(declared), self.type_oid);
                let (datum, cache) = (self.datum.unwrap_or(0.into()), std::ptr::null_mut());
                pg_sys::domain_check(datum, self.datum.is_none(), declared, cache, pg_sys::CurrentMemoryContext);
            }
        }
        Value { type_oid: declared, ..self }
    }

    /// An array of values that are not NULL.
    pub fn array(element: Oid, values: impl IntoIterator<Item = Value>) -> Value {
        let mut datums: Vec<Datum> =
            values.into_iter().filter_map(|value| value.datum.filter(|_| value.type_oid == element)).collect();
        let (mut len, mut by_value, mut align) = (0, false, 0);
        // SAFETY: every datum is of the element type, whose storage is looked up here.
        unsafe {
            pg_sys::get_typlenbyvalalign(element, &mut len, &mut by_value, &mut align);
            let array = pg_sys::construct_array(
                datums.as_mut_ptr(),
                datums.len() as c_int,
                element,
                len.into(),
                by_value,
                align,
            );
            Value { type_oid: pg_sys::get_array_type(element), datum: Some(array.into()) }
        }
    }
}

/// Moves a value into the current memory context.
pub fn allocate<T>(value: T) -> *mut T {
    // SAFETY: palloc returns aligned memory of that size, or raises an error.
    unsafe {
        let pointer = pg_sys::palloc(size_of::<T>()).cast::<T>();
        pointer.write(value);
        pointer
    }
}

/// The contents of a variable-length datum, detoasted into the current memory context if need be.
///
/// # Safety
/// `datum` must be such a datum, and it and the current context must outlive the result.
#[inline]
pub unsafe fn bytes<'a>(datum: Datum) -> &'a [u8] {
    let mut pointer = datum.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: by the caller's promise the header is there, and it gives the length.
    unsafe {
        if varlena::varatt_is_1b_e(pointer) || varlena::varatt_is_4b_c(pointer) {
            pointer = pg_sys::pg_detoast_datum_packed(pointer);
        }
        std::slice::from_raw_parts(varlena::vardata_any(pointer).cast(), varlena::varsize_any_exhdr(pointer))
    }
}

/// A variable-length datum in the current memory context.
#[inline]
pub fn from_bytes(bytes: &[u8]) -> Datum {
    from_pieces(&[bytes])
}

/// The same, of several pieces end to end.
#[inline]
pub fn from_pieces(pieces: &[&[u8]]) -> Datum {
    let len: usize = pieces.iter().map(|piece| piece.len()).sum();
    if len > MAX_ALLOCATION {
        let message = format!("a value of {len} bytes is past PostgreSQL's limit of 1 GB");
        raise(Cause::Limit.error(message, "Leave the widest columns out with ignore."));
    }
    // SAFETY: the allocation has room for the header and the pieces.
    unsafe {
        let pointer = pg_sys::palloc(len + pg_sys::VARHDRSZ).cast::<u8>();
        varlena::set_varsize_4b(pointer.cast(), (len + pg_sys::VARHDRSZ) as i32);
        let mut end = pointer.add(pg_sys::VARHDRSZ);
        for piece in pieces {
            end.copy_from_nonoverlapping(piece.as_ptr(), piece.len());
            end = end.add(piece.len());
        }
        pointer.into()
    }
}

pub fn is_utf8_database() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetDatabaseEncoding() == UTF8 }
}

/// Whether the database's encoding has all of these characters.
pub fn can_encode(text: &str) -> bool {
    if text.is_ascii() || is_utf8_database() {
        return true;
    }
    // No conversion makes a text over four times as long.
    let (mut source, mut out) = (text.as_bytes().to_vec(), vec![0u8; 4 * text.len() + 1]);
    let (utf8, length, room) = (pg_sys::pg_enc::PG_UTF8 as i32, source.len() as i32, out.len() as i32);
    // SAFETY: both buffers are as long as is said. It stops at a character that it cannot convert, and raises nothing.
    unsafe {
        let own = pg_sys::GetDatabaseEncoding();
        let function = pg_sys::FindDefaultConversionProc(utf8, own);
        let (source, out) = (source.as_mut_ptr(), out.as_mut_ptr());
        function != Oid::INVALID
            && pg_sys::pg_do_encoding_conversion_buf(function, utf8, own, source, length, out, room, true) == length
    }
}

fn is_sql_ascii_database() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetDatabaseEncoding() == pg_sys::pg_enc::PG_SQL_ASCII as c_int }
}

/// Text of this database as UTF-8. Bytes in a SQL_ASCII database have no known meaning, and are left as they are.
#[inline]
pub fn from_server(text: &[u8]) -> Cow<'_, [u8]> {
    if text.is_ascii() || is_utf8_database() || is_sql_ascii_database() {
        return text.into();
    }
    // SAFETY: the length is given, and a real conversion returns a new C string.
    unsafe {
        CStr::from_ptr(pg_sys::pg_server_to_any(text.as_ptr().cast(), text.len() as c_int, UTF8))
            .to_bytes()
            .to_vec()
            .into()
    }
}

/// UTF-8 from anywhere as text of this database; an error if it is not valid or cannot be represented.
pub fn to_server(text: &[u8]) -> Cow<'_, [u8]> {
    // SAFETY: the length is given. The result is the input itself, or a new C string.
    unsafe {
        match pg_sys::pg_any_to_server(
            text.as_ptr().cast(),
            text.len() as c_int,
            if is_sql_ascii_database() { 0 } else { UTF8 },
        ) {
            same if same.cast_const().cast() == text.as_ptr() => text.into(),
            converted => CStr::from_ptr(converted).to_bytes().to_vec().into(),
        }
    }
}

/// A C string of these bytes, in the current memory context.
pub fn terminated(bytes: &[u8]) -> *mut c_char {
    // SAFETY: the allocation is zeroed and one byte longer than what is copied into it.
    unsafe {
        let pointer = pg_sys::palloc0(bytes.len() + 1).cast::<u8>();
        pointer.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        pointer.cast()
    }
}

/// A C string in this database's encoding.
pub fn c_string(text: &str) -> *mut c_char {
    terminated(&to_server(text.as_bytes()))
}

pub fn to_string(server_text: &[u8]) -> String {
    String::from_utf8_lossy(&from_server(server_text)).into_owned()
}

/// # Safety
/// `pointer` must be a C string in this database's encoding, or null for an empty one.
pub unsafe fn from_c_string(pointer: *const c_char) -> String {
    // SAFETY: by the caller's promise.
    if pointer.is_null() { String::new() } else { to_string(unsafe { CStr::from_ptr(pointer) }.to_bytes()) }
}
