//! A repair from outside the server, which needs nothing installed there.
//!
//! It takes two transactions. In the one that was compared, it locates the rows to update and delete, and takes their
//! fingerprints. In the next it sends its rows and writes them, and so skips what has changed.

mod batch;
mod family;
mod fields;
mod fill;
mod load;
mod locate;
mod sent;
mod several;
mod surroundings;
mod typing;
mod under;
mod vectors;

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::space::Space;

use super::distributed::without_snapshots;
use super::{Compared, Options, Outcome, Repair, Source};
use crate::table::{Description, Outlines, Route};
use crate::{Connection, Statement};
pub use fields::text as field_text;
use sent::Sent;
use typing::Typing;
use under::Under;

/// What the caller says of a repair's surroundings.
pub struct Site {
    /// The settings under which the comparison ran the filter. See [`crate::stock::Server::new`].
    pub meaning: Vec<(&'static str, String)>,
    /// The bytes that may be held in memory, here or on the server.
    pub memory: usize,
    /// Tells apart the repairs that share a transaction.
    pub number: usize,
}

pub struct Outside<'a> {
    repair: Repair<'a>,
    sent: Sent<'a>,
    site: Site,
    /// In force for every statement.
    settings: Vec<(&'static str, String)>,
    /// The catalogue as the comparison saw it.
    compared: Option<Outlines>,
}

impl<'a> Outside<'a> {
    /// `description` is the table's on the server.
    pub fn new(
        connection: &dyn Connection,
        description: &'a Description,
        options: Options,
        space: Space,
        source: Source,
        site: Site,
    ) -> Result<Self> {
        let [settings, meaning] = surroundings::settings(connection, description, &site.meaning)?;
        let by_place = description.relation.has_places(options.deletes && !description.layout().is_keyed());
        let connection = Under { connection, settings: &settings };
        let mut repair = Repair::new(&connection, description, options, space, source, by_place)?;
        repair.stage.meaning = meaning;
        let sent = Sent::new(description, Typing::new(&connection, description)?, site.memory);
        Ok(Outside { repair, sent, site, settings, compared: None })
    }

    /// Says how the other side stores its parts, since rows come in a form that suits both. It must precede them.
    pub fn compared_with(&mut self, source: &Description) {
        self.sent.compared_with(source);
    }

    /// Takes a difference whose local side is the server's. It does not use the connection.
    pub fn push(&mut self, difference: &Difference) -> Result<()> {
        self.repair.entry(difference).map_or(Ok(()), |entry| self.sent.add(&entry, &self.repair.stage))
    }

    /// Must come after the last difference, in the snapshot that was compared.
    pub fn locate(&mut self, connection: &dyn Connection) -> Result<()> {
        let connection = Under { connection, settings: &self.settings };
        let as_compared = Under { connection: &connection, settings: &self.repair.stage.meaning };
        self.sent.locate(&as_compared, &self.repair.stage)?;
        self.compared = Some(Outlines::read(&connection, None)?);
        Ok(())
    }

    /// The mode of the transaction that writes these repairs. Only a snapshot keeps a command on Citus from a row that
    /// has just changed.
    pub fn writing_mode(repairs: &[Self]) -> &'static str {
        match repairs.iter().any(|outside| outside.sent.description.relation.is_distributed()) {
            true => "ISOLATION LEVEL REPEATABLE READ",
            false => "ISOLATION LEVEL READ COMMITTED",
        }
    }

    /// Must come in a later transaction, of [`Outside::writing_mode`], or on Citus in the same. See [`Repair::write`].
    pub fn write(
        &mut self,
        connection: &dyn Connection,
        compared: &Compared<'_>,
        announce: &dyn Fn(u64),
    ) -> Result<Outcome> {
        self.load(connection)?;
        self.repair.write(&Under { connection, settings: &self.settings }, &self.sent, compared, announce)
    }

    fn load(&mut self, connection: &dyn Connection) -> Result<()> {
        let connection: &dyn Connection = &Under { connection, settings: &self.settings };
        let then = self.compared.take().expect("rows are located before they are written");
        // This locks the table again, and nothing may have happened to it since the comparison's snapshot.
        let table = self.repair.stage.description.relation.sql();
        let held =
            connection.attempt(|| connection.run(&Statement::read(format!("SELECT '' FROM {table} LIMIT 0"))))?;
        then.check_against(&Outlines::read(connection, Some(&then))?)?;
        held.map_err(|failure| connection.fail(failure))?;
        let Repair { stage, options, .. } = &mut self.repair;
        let relation = &stage.description.relation;
        if stage.description.may_reach_citus() && stage.rows() > 0 {
            stage.description.pass_on(connection, &[&self.settings[..], &stage.meaning].concat())?;
            if relation.is_distributed() && !relation.hold_shards(connection, Route::ByConnections)? && !options.dry_run
            {
                return Err(without_snapshots(&relation.display()));
            }
        }
        self.sent.load(connection, stage, &self.site)?;
        stage.read_from(&self.sent);
        stage.confinement = self.sent.confinement(connection, stage)?;
        Ok(())
    }

    /// See [`Repair::advance_sequences`].
    pub fn advance_sequences(&self, connection: &dyn Connection) -> Result<()> {
        self.repair.advance_sequences(connection)
    }
}
