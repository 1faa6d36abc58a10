//! Exactly compared columns. A field is a value's text under fixed settings, or its binary form for the few types
//! where that is as portable and much shorter.

use recon_core::row::Class;

use super::numbers::Number;
use super::{Type, oid};

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// Decimal text of an integer of this many bytes.
    Integer(usize),
    /// UTF-8; `char(n)` loses its padding, as it does in a cast.
    Text {
        padded: bool,
    },
    /// This many bytes of a value that is one word, most significant first.
    Word(usize),
    Uuid,
    Bytea,
    Printed {
        fully: bool,
    },
}

impl Type {
    /// Columns correspond only if their types are of one class, or of two that [`common_class`] joins.
    pub fn class(&self) -> Class {
        match self.oid {
            oid::INT2 | oid::INT4 | oid::INT8 | oid::NUMERIC => Class::Number,
            oid::FLOAT4 => Class::Float4,
            oid::FLOAT8 => Class::Float8,
            // PostgreSQL 14 alone counts `"char"` among the strings.
            _ if self.category == 'S' && self.oid != oid::CHAR => Class::Text,
            _ => Class::Other(
                self.element().map_or(self.name.clone(), |element| format!("{}[]", element.class().name())),
            ),
        }
    }

    pub fn is_integer_array(&self) -> bool {
        self.element().and_then(|element| Number::of(element)?.integer_bits()).is_some()
    }

    pub fn form(&self) -> Form {
        match self.oid {
            oid::INT2 => Form::Integer(2),
            oid::INT4 => Form::Integer(4),
            oid::INT8 => Form::Integer(8),
            oid::TEXT | oid::VARCHAR => Form::Text { padded: false },
            oid::BPCHAR => Form::Text { padded: true },
            oid::BOOL => Form::Word(1),
            oid::FLOAT4 | oid::DATE => Form::Word(4),
            oid::FLOAT8 | oid::TIMESTAMP | oid::TIMESTAMPTZ | oid::MONEY => Form::Word(8),
            oid::UUID => Form::Uuid,
            oid::BYTEA => Form::Bytea,
            _ => Form::Printed { fully: self.needs_full_pinning() },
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
