//! One SQL statement, and how it is to be run.

use std::borrow::Cow;

/// The `search_path` under which no name that is in `pg_catalog` can be redirected.
pub const CATALOG_PATH: &str = "pg_catalog, pg_temp";

/// The value of a `$n`.
#[derive(Clone, Debug)]
pub enum Parameter {
    Boolean(bool),
    /// A `bigint`.
    Integer(i64),
    Integers(Vec<i64>),
    Oid(u32),
    Oids(Vec<u32>),
    Text(String),
    Texts(Vec<String>),
    Bytes(Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Returns {
    /// No rows, as a command without RETURNING does.
    Nothing,
    /// One column of `text` or `json`, which is visited as UTF-8.
    Text,
    /// One column of `bytea`. The statement must be able to stand as a subquery.
    Bytes,
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub sql: Cow<'static, str>,
    pub parameters: Vec<Parameter>,
    pub returns: Returns,
    /// Whether it may write, and sees what the statements before it wrote. Any other can run on a standby, and in a
    /// backend reads the active snapshot.
    pub writes: bool,
    /// In force for this statement alone. Of two values for one name, the later holds.
    pub settings: Vec<(&'static str, String)>,
    /// Whether the text is all ours, with no comment but whole lines and no line break in a string, so that it can be
    /// sent without its layout.
    pub(super) is_laid_out: bool,
}

impl Statement {
    /// A query that returns [`Returns::Text`].
    pub fn read(sql: impl Into<Cow<'static, str>>) -> Statement {
        let (parameters, settings) = (Vec::new(), Vec::new());
        Statement { sql: sql.into(), parameters, returns: Returns::Text, writes: false, settings, is_laid_out: false }
    }

    /// A command that returns [`Returns::Nothing`].
    pub fn write(sql: impl Into<Cow<'static, str>>) -> Statement {
        Statement { writes: true, returns: Returns::Nothing, ..Statement::read(sql) }
    }

    /// A query of our own, whose names the session's `search_path` must not redirect.
    pub fn catalog(sql: &'static str) -> Statement {
        Statement { is_laid_out: true, ..Statement::read(sql).under_catalog_path() }
    }

    pub fn with(self, parameters: impl Into<Vec<Parameter>>) -> Statement {
        Statement { parameters: parameters.into(), ..self }
    }

    pub fn returning(self, returns: Returns) -> Statement {
        Statement { returns, ..self }
    }

    /// Adds to [`Statement::settings`].
    pub fn under(mut self, settings: impl IntoIterator<Item = (&'static str, impl Into<String>)>) -> Statement {
        self.settings.extend(settings.into_iter().map(|(name, value)| (name, value.into())));
        self
    }

    pub fn under_catalog_path(self) -> Statement {
        self.under([("search_path", CATALOG_PATH)])
    }
}
