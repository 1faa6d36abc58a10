//! Datums to the fields of exactly compared columns, and back.

use pgrx::pg_sys::{self, Datum};
use recon_core::canonical::BINARY;
use recon_core::row::{Class, Field, put_field};
use recon_sql::types::field::{Form, jsonb};
use recon_sql::types::jsonb;

use super::numbers::NO_FRACTION;
use super::packed::Packer;
use super::portable::{fully_pinned, pinned};
use super::{Input, Printer, Type, oid};
use crate::pg::datum::{self, Value};

/// Turns the values of one type into fields and back.
pub struct Codec {
    pub of: Type,
    form: Form,
    printer: Option<Printer>,
    /// For a vector, which it reads in either form and writes in binary if `binary`.
    packer: Option<Packer>,
    binary: bool,
    /// Whether it is `json` that is compared as `jsonb`.
    as_jsonb: bool,
}

impl Codec {
    /// It must not outlive the current memory context.
    pub fn new(of: Type) -> Codec {
        let form = of.form();
        let printer = matches!(form, Form::Printed { .. }).then(|| Printer::new(&of, false));
        Codec { printer, packer: Packer::new(&of), binary: false, as_jsonb: false, of, form }
    }

    /// For a column that is compared as one of `class`, if at all.
    pub fn for_column(of: Type, class: Option<&Class>, binary: bool) -> Codec {
        let as_jsonb = of.oid == oid::JSON && class == Some(&jsonb());
        Codec { binary, as_jsonb, ..Codec::new(of) }
    }

    /// Appends a field from anywhere, as this type prints the value that it reads from it.
    fn put_again(&mut self, field: Field<'_>, record: &mut Vec<u8>) {
        // SAFETY: the value comes from the same codec.
        unsafe { self.put(self.get(field).datum, record) }
    }

    /// Appends a value to a record.
    ///
    /// # Safety
    /// The value must be of the codec's type.
    #[inline]
    pub unsafe fn put(&mut self, value: Option<Datum>, record: &mut Vec<u8>) {
        let Some(value) = value else { return put_field(record, None) };
        let mut put = |field: &[u8]| put_field(record, Some(field));
        // SAFETY: the form was chosen by the type, so the datum is stored as each arm reads it.
        unsafe {
            match self.form {
                Form::Integer(bytes) => {
                    let unused = 64 - 8 * bytes;
                    put(itoa::Buffer::new().format((value.value() as i64) << unused >> unused).as_bytes());
                }
                Form::Text { padded } => {
                    let text = datum::bytes(value);
                    let end = if padded {
                        text.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)
                    } else {
                        text.len()
                    };
                    put(&datum::from_server(&text[..end]));
                }
                Form::Word(bytes) => put(&(value.value() as u64).to_be_bytes()[8 - bytes..]),
                Form::Uuid => put(&*value.cast_mut_ptr::<[u8; 16]>()),
                Form::Bytea => put(datum::bytes(value)),
                Form::Printed { .. } if self.as_jsonb => put(&jsonb::field(&datum::from_server(datum::bytes(value)))),
                Form::Printed { .. }
                    if let Some(field) =
                        self.packer.as_mut().filter(|_| self.binary).and_then(|packer| packer.pack(value)) =>
                {
                    put(&field);
                }
                Form::Printed { fully } => {
                    let print = || self.printer.as_mut().expect("a printed form has a printer").text(value);
                    put(&datum::from_server(if fully { fully_pinned(print) } else { pinned(print) }));
                }
            }
        }
    }

    /// The value of a field from anywhere; an error if the type has none for it.
    pub fn get(&self, field: Field<'_>) -> Value {
        let Some(field) = field else { return Value::null(self.of.oid.into()) };
        match self.form {
            Form::Printed { .. } if let (Some(packer), [BINARY, bytes @ ..]) = (&self.packer, field) => {
                packer.unpack(&self.of, bytes)
            }
            Form::Integer(bytes) if let Some(number) = integer(field, bytes) => {
                Value { type_oid: self.of.oid.into(), datum: Some(number.into()) }
            }
            // A fraction is rounded, as an assignment would round it.
            Form::Integer(_) if field.contains(&b'.') => self.rounded(pg_sys::NUMERICOID, field),
            Form::Printed { .. } if field.contains(&b'.') && self.of.is_integer_array() => {
                self.rounded(pg_sys::NUMERICARRAYOID, field)
            }
            Form::Integer(_) | Form::Text { .. } => self.of.parse(field),
            Form::Word(_) | Form::Uuid | Form::Bytea => self.of.receive(field),
            Form::Printed { fully: true } => fully_pinned(|| self.of.parse(field)),
            Form::Printed { fully: false } => pinned(|| self.of.parse(field)),
        }
    }

    /// The value of a field with fractions, read through `numeric` or an array of it.
    fn rounded(&self, numeric: pg_sys::Oid, field: &[u8]) -> Value {
        let (mut codec, mut record) = (Codec::new(super::of(numeric, NO_FRACTION)), Vec::new());
        codec.put_again(Some(field), &mut record);
        self.get(recon_core::row::fields(&record).next().flatten())
    }
}

/// A plain integer that fits so many bytes. The type's input function is slower, and is left the rest.
fn integer(field: &[u8], bytes: usize) -> Option<i64> {
    let (number, unused) = (str::from_utf8(field).ok()?.parse::<i64>().ok()?, 64 - 8 * bytes);
    (number << unused >> unused == number).then_some(number)
}
