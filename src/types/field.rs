//! Exactly compared columns. A field is a value's text under fixed settings, or its binary form for the few types
//! where that is as portable and much shorter.

use pgrx::pg_sys::{self, Datum};
use recon_core::canonical::BINARY;
use recon_core::row::{Class, Field, put_field};

use super::numbers::{NO_FRACTION, Number};
use super::packed::Packer;
use super::portable::{fully_pinned, needs_full_pinning, pinned};
use super::{Printer, Type};
use crate::pg::datum::{self, Value};

#[derive(Clone, Copy, PartialEq)]
enum Form {
    /// Decimal text of an integer of this many bytes.
    Integer(usize),
    /// UTF-8; `char(n)` loses its padding, as it does in a cast.
    Text {
        padded: bool,
    },
    /// This many bytes of a value that is passed in the datum, most significant first.
    Word(usize),
    Uuid,
    Bytea,
    Printed {
        fully: bool,
    },
}

impl Type {
    pub fn class(&self) -> Class {
        match self.oid {
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID | pg_sys::NUMERICOID => Class::Number,
            pg_sys::FLOAT4OID => Class::Float4,
            pg_sys::FLOAT8OID => Class::Float8,
            _ if self.category == b'S' => Class::Text,
            _ => Class::Other(
                self.element().map_or(self.name.clone(), |element| format!("{}[]", element.class().name())),
            ),
        }
    }

    fn is_integer_array(&self) -> bool {
        self.element().and_then(|element| Number::of(&element)?.integer_bits()).is_some()
    }

    fn form(&self) -> Form {
        match self.oid {
            pg_sys::INT2OID => Form::Integer(2),
            pg_sys::INT4OID => Form::Integer(4),
            pg_sys::INT8OID => Form::Integer(8),
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Form::Text { padded: false },
            pg_sys::BPCHAROID => Form::Text { padded: true },
            pg_sys::BOOLOID => Form::Word(1),
            pg_sys::FLOAT4OID | pg_sys::DATEOID => Form::Word(4),
            pg_sys::FLOAT8OID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID | pg_sys::MONEYOID => Form::Word(8),
            pg_sys::UUIDOID => Form::Uuid,
            pg_sys::BYTEAOID => Form::Bytea,
            _ => Form::Printed { fully: needs_full_pinning(self) },
        }
    }
}

pub fn jsonb() -> Class {
    Class::Other("jsonb".into())
}

/// The class that two columns are compared as, if their types correspond.
pub fn common_class(a: &Class, b: &Class) -> Option<Class> {
    let is_json = |class: &Class| matches!(class, Class::Other(name) if name == "json" || name == "jsonb");
    if a == b { Some(a.clone()) } else { (is_json(a) && is_json(b)).then(jsonb) }
}

/// Turns the values of one type into fields and back.
pub struct Codec {
    pub of: Type,
    form: Form,
    printer: Option<Printer>,
    /// For a vector, which it reads in either form and writes in binary if `binary`.
    packer: Option<Packer>,
    binary: bool,
    /// For `json` that is compared as `jsonb`, the codec of that.
    as_jsonb: Option<Box<Codec>>,
}

impl Codec {
    /// It must not outlive the current memory context.
    pub fn new(of: Type) -> Codec {
        let form = of.form();
        let printer = matches!(form, Form::Printed { .. }).then(|| Printer::new(&of, false));
        Codec { printer, packer: Packer::new(&of), binary: false, as_jsonb: None, of, form }
    }

    /// For a column that is compared as one of `class`, if at all.
    pub fn for_column(of: Type, class: Option<&Class>, binary: bool) -> Codec {
        let as_jsonb = of.oid == pg_sys::JSONOID && class == Some(&jsonb());
        let as_jsonb = as_jsonb.then(|| Box::new(Codec::new(Type::new(pg_sys::JSONBOID, -1))));
        Codec { binary, as_jsonb, ..Codec::new(of) }
    }

    /// Appends a field from anywhere, as this type prints the value that it reads from it.
    pub fn put_again(&mut self, field: Field<'_>, record: &mut Vec<u8>) {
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
                Form::Printed { .. } if let Some(jsonb) = &mut self.as_jsonb => {
                    jsonb.put_again(Some(&datum::from_server(datum::bytes(value))), record);
                }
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
        let Some(field) = field else { return Value::null(self.of.oid) };
        match self.form {
            Form::Printed { .. } if let (Some(packer), [BINARY, bytes @ ..]) = (&self.packer, field) => {
                packer.unpack(&self.of, bytes)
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
        let (mut codec, mut record) = (Codec::new(Type::new(numeric, NO_FRACTION)), Vec::new());
        codec.put_again(Some(field), &mut record);
        self.get(recon_core::row::fields(&record).next().flatten())
    }
}
