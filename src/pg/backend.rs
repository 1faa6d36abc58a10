//! This backend as a [`Connection`], through SPI.

use std::borrow::Cow;
use std::cell::Cell;

use pgrx::pg_sys::{self, Oid};
use recon_core::{Error, Result};
use recon_sql::connection::{Level, Returns, Visitor};
use recon_sql::{Connection, Failure, Parameter, Statement};

use super::datum::{self, Value};
use super::error::{self, OrRaise, Thrown, attempt};
use super::scope::with_settings;
use super::spi::Query;
use super::store::Store;

#[derive(Default)]
pub struct Spi<'a> {
    /// What its statements may name as tables.
    stores: &'a [&'a Store],
    /// It runs when it is finished.
    started: Cell<Option<Statement>>,
}

impl<'a> Spi<'a> {
    pub fn over(stores: &'a [&'a Store]) -> Self {
        Spi { stores, ..Spi::default() }
    }
}

impl Connection for Spi<'_> {
    fn start(&self, statement: &Statement) -> Result<()> {
        self.started.set(Some(statement.clone()));
        Ok(())
    }

    fn finish(&self, visit: Visitor<'_>) -> Result<u64> {
        self.each(&self.started.take().expect("a statement is started before it is finished"), visit)
    }

    fn each(&self, statement: &Statement, visit: Visitor<'_>) -> Result<u64> {
        let parameters: Vec<Value> = statement.parameters.iter().map(value).collect();
        let query = match (&statement.sql, &statement.parameters[..]) {
            (sql, _) if statement.writes => Query::write(sql, &parameters),
            // One plan serves a fixed question about any one relation.
            (Cow::Borrowed(sql), [Parameter::Oid(_)]) if self.stores.is_empty() => Query::kept(sql, &parameters),
            (sql, _) => Query::read(sql, &parameters),
        };
        let run = || {
            query.over(self.stores).try_each(&mut |bytes| match statement.returns {
                Returns::Text => visit(&datum::from_server(bytes)),
                Returns::Bytes | Returns::Nothing => visit(bytes),
            })
        };
        if statement.settings.is_empty() { run() } else { with_settings(&statement.settings, run) }
    }

    fn streams(&self) -> bool {
        true
    }

    fn undoing_on_failure(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<Option<Failure>> {
        Ok(attempt(|| work().or_raise()).err().map(Failure::from))
    }

    fn fail(&self, Failure { original, hint, .. }: Failure) -> Error {
        let thrown = original.downcast::<Thrown>().expect("a backend catches only its own errors");
        if hint.is_empty() { thrown.rethrow() } else { thrown.or_hint(&hint).rethrow() }
    }

    fn tell(&self, level: Level, message: &str, hint: &str) {
        match level {
            Level::Notice => error::notice(message, hint),
            Level::Warning => error::warning(message, hint),
        }
    }
}

impl From<Thrown> for Failure {
    fn from(thrown: Thrown) -> Failure {
        let (sqlstate, message, detail, hint) = (thrown.sqlstate(), thrown.message(), thrown.detail(), thrown.hint());
        Failure { sqlstate, message, detail, hint, original: Box::new(thrown) }
    }
}

fn value(parameter: &Parameter) -> Value {
    match parameter {
        Parameter::Boolean(value) => Value::of(*value),
        Parameter::Integer(number) => Value::of(*number),
        Parameter::Integers(numbers) => Value::array(pg_sys::INT8OID, numbers.iter().map(|&number| Value::of(number))),
        Parameter::Oid(oid) => Value::of(Oid::from(*oid)),
        Parameter::Oids(oids) => Value::array(pg_sys::OIDOID, oids.iter().map(|&oid| Value::of(Oid::from(oid)))),
        Parameter::Text(text) => Value::text(text),
        Parameter::Texts(texts) => Value::array(pg_sys::TEXTOID, texts.iter().map(|text| Value::text(text))),
        Parameter::Bytes(bytes) => Value::bytea(bytes),
    }
}
