//! Makes a repair wait for any other of the same rows to end its transaction, be it through a view, a parent or a
//! partition. The lock comes before the snapshot that is compared, which then sees what the other wrote.

use recon_core::Result;

use super::views::Views;
use crate::connection::from_json;
use crate::{Connection, Parameter, Statement};

/// The first half of the advisory lock's key: "reco".
const LOCK_CLASS: i64 = 0x7265_636f;

/// Until the transaction ends.
pub fn lock(connection: &dyn Connection, table: u32) -> Result<()> {
    take(connection, &[table], false).map(drop)
}

/// Returns the second halves of the keys.
fn take(connection: &dyn Connection, tables: &[u32], for_session: bool) -> Result<Vec<u32>> {
    let (mut views, mut relations, mut keys) = (Views::new(connection), tables.to_vec(), Vec::new());
    for &table in tables {
        for column in views.origins(table)?.clone().into_values() {
            relations.extend(views.path(column)?.into_iter().map(|(relation, _)| relation));
        }
    }
    let parameters = [Parameter::Integer(LOCK_CLASS), Parameter::Oids(relations), Parameter::Boolean(for_session)];
    let statement = Statement::catalog(include_str!("lock.sql")).with(parameters);
    connection.each(&statement, &mut |key| from_json(key).map(|key| keys.push(key)))?;
    Ok(keys)
}

/// The lock of a repair from outside, which compares in one transaction and writes in the next.
///
/// A pooler may hand the session on once a message has ended outside a transaction. So the lock should be the
/// session's only from one transaction to the next, and they should meet within one message.
#[derive(Default)]
pub struct SessionLock(Vec<u32>);

impl SessionLock {
    /// Takes it for the session. Tables are named as `regclass` reads them, and one that is not there is passed over.
    pub fn take(connection: &dyn Connection, tables: &[String]) -> Result<SessionLock> {
        let sql = "SELECT pg_catalog.to_json(pg_catalog.to_regclass(name)::pg_catalog.oid::pg_catalog.int8) \
                   FROM pg_catalog.unnest($1) AS name";
        let (statement, mut oids) = (Statement::read(sql).with([Parameter::Texts(tables.into())]), Vec::new());
        connection.each(&statement, &mut |oid| from_json(oid).map(|oid| oids.push(oid)))?;
        take(connection, &oids, true).map(SessionLock)
    }

    /// Makes it the transaction's. It gives one row.
    pub fn confine(&self) -> Statement {
        self.call(&["pg_advisory_xact_lock", "pg_advisory_unlock"])
    }

    /// Makes it the session's again. It gives one row.
    pub fn prolong(&self) -> Statement {
        self.call(&["pg_advisory_lock"])
    }

    fn call(&self, functions: &[&str]) -> Statement {
        let calls = functions.iter().flat_map(|function| {
            let call =
                move |&key: &u32| format!("pg_catalog.{function}({LOCK_CLASS}, '{}'::pg_catalog.int4)", key as i32);
            self.0.iter().map(call)
        });
        let calls: Vec<_> = ["''".into()].into_iter().chain(calls).collect();
        Statement::read(format!("SELECT pg_catalog.concat({})", calls.join(", ")))
    }
}
