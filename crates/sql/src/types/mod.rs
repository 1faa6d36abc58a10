//! SQL types, and the form that their values take as the core's fields and vectors.

pub mod field;
pub mod frame;
pub mod geometry;
pub mod jsonb;
pub mod numbers;
pub mod oid;
pub mod packing;
pub mod storage;
pub mod tokens;

use serde::Deserialize;

use crate::show;

/// A type with its domains taken off.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Type {
    pub oid: u32,
    pub modifier: i32,
    pub name: String,
    /// An extension's functions are in the schema of its types.
    pub schema: String,
    /// `typtype` and `typcategory`.
    pub kind: char,
    pub category: char,
    pub is_array: bool,
    /// The name as the user's session shows it.
    pub shown: String,
    /// The name with the modifier, as SQL that no `search_path` can redirect.
    pub modified_sql: String,
    /// An array's element, a range's subtype, a multirange's range, or a composite type's columns.
    #[serde(skip)]
    pub members: Vec<Type>,
}

impl Type {
    /// An array's element type.
    pub fn element(&self) -> Option<&Type> {
        self.members.first().filter(|_| self.is_array)
    }

    /// The name for a message.
    pub fn display(&self) -> String {
        self.shown.clone()
    }

    /// The name as SQL that no `search_path` can redirect.
    pub fn sql(&self) -> String {
        format!("{}.{}", show(&self.schema), show(&self.name))
    }

    /// Whether it is, or has anywhere within it, a base type of which `is` holds.
    pub fn holds(&self, is: &dyn Fn(&Type) -> bool) -> bool {
        (self.kind == 'b' && !self.is_array && is(self)) || self.members.iter().any(|member| member.holds(is))
    }

    /// Whether its text follows `lc_monetary` or `search_path`, as that of `money` and the `reg*` types does.
    pub fn needs_full_pinning(&self) -> bool {
        self.holds(&|of| of.name == "money" || of.name.starts_with("reg"))
    }
}
