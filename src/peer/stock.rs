//! The backend's part in a run with a peer that has nothing installed: the transaction there, and the scans here.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::live::{Settings, Sink, Totals};
use recon_sql::stock::{Server, Shards, Stock};
use recon_sql::table::{Remote, await_changes, await_shards, lock};

use super::message::{FILTER_SETTINGS, Opening};
use super::own_rows::OwnRows;
use super::{Dblink, NOTICE_HANG_UP, SNAPSHOT};
use crate::pg::backend::Spi;
use crate::pg::error::reworded;
use crate::pg::scope::with_settings;
use crate::table::{Description, Scanner};

/// The peer's table in its snapshot.
pub struct StockEnd {
    pub connection: Dblink,
    pub remote: Remote,
    meaning: Vec<(&'static str, String)>,
    pub shards: Option<Shards>,
}

pub fn open(mut connection: Dblink, opening: &Opening, offered: &Description) -> Result<StockEnd> {
    let mut offered = offered.clone();
    offered.origin.filter.clone_from(&opening.origin.filter);
    let begin = || {
        connection.begin(SNAPSHOT);
        NOTICE_HANG_UP.into_iter().for_each(|command| connection.queue(command));
    };
    begin();
    let has_filter = offered.origin.filter.is_some();
    let mut locked = !has_filter && lock(&connection, &opening.table)?;
    let path = opening.filter_settings.get(FILTER_SETTINGS.len()).map(String::as_str);
    if !locked {
        await_changes(&connection, &opening.table, &offered, path)?;
        connection.queue("ROLLBACK");
        begin();
        locked = has_filter && lock(&connection, &opening.table)?;
    }
    let mut remote = Remote::open(&connection, &opening.table, locked, &offered)?;
    let mut shards = None;
    let is_distributed = remote.description.relation.is_distributed();
    if !remote.opened.unchecked.is_empty() || is_distributed {
        await_changes(&connection, &opening.table, &offered, path)?;
        await_shards(&connection)?;
        let server = server(&connection, &meaning(opening, &remote.description))?;
        shards = Shards::open(&server, &remote.description)?;
        connection.queue("ROLLBACK");
        begin();
        locked = !is_distributed && lock(&connection, &opening.table)?;
        remote = Remote::open(&connection, &opening.table, locked, &offered)?;
    }
    let meaning = meaning(opening, &remote.description);
    if let Some(open) = shards.take() {
        shards = open.begin_if_fit(&server(&connection, &meaning)?, &remote.description)?;
    }
    remote.begin_shards(&connection, &meaning)?;
    shards.iter().for_each(|shards| shards.inform(&mut remote.opened));
    connection.expect_rows(remote.opened.rows);
    remote.opened.hides_rows |= remote.description.has_policy_in_function(&connection, &meaning)?;
    Ok(StockEnd { connection, remote, meaning, shards })
}

/// The caller's settings, where the peer runs an expression that may depend on them.
pub fn meaning(opening: &Opening, remote: &Description) -> Vec<(&'static str, String)> {
    let names = FILTER_SETTINGS.into_iter().chain(["search_path"]);
    names.zip(opening.filter_settings.clone()).filter(|_| !remote.reads_nothing_else()).collect()
}

impl StockEnd {
    pub fn with_table<T>(&self, work: impl FnOnce(Stock<'_>) -> Result<T>) -> Result<T> {
        let (server, shards) = (&server(&self.connection, &self.meaning)?, self.shards.as_ref());
        let done = work(Stock { server, description: &self.remote.description, shards })?;
        shards.map_or(Ok(()), |shards| shards.close(&self.connection)).map(|()| done)
    }
}

fn server<'a>(connection: &'a Dblink, meaning: &[(&'static str, String)]) -> Result<Server<'a>> {
    reworded(
        || Server::new(connection, meaning),
        |thrown| {
            (thrown.sqlstate() == "22023").then(|| {
                Cause::Argument.error(
                    format!(
                        "the peer does not know a setting of the caller's, on which a filter or a view may depend: {}",
                        thrown.message()
                    ),
                    "SET it to a value that both servers know.",
                )
            })
        },
    )
}

pub fn diff(
    remote: Stock<'_>,
    (scanner, shards): (&Scanner<'_>, Option<&Shards>),
    settings: &Settings,
    sink: &mut Sink<'_>,
) -> Result<Totals> {
    let (backend, rows) = (Spi::default(), OwnRows::new(scanner.clone(), shards.is_some()));
    let server = Server::new(&backend, &[])?;
    let local = Stock { server: &server, description: scanner.description, shards };
    // The rows of a view may follow the settings, so every scan has the same.
    with_settings(&server.settings, || remote.diff(local, (&mut rows.clone(), &rows), settings, sink))
}

pub fn finish(connection: &Dblink, remote: &Remote) -> Result<()> {
    remote.check(connection, || {
        connection.queue("COMMIT");
        connection.begin("READ ONLY");
        Ok(())
    })
}
