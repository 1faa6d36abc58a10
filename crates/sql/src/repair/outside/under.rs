//! A connection whose every statement runs under some settings, unless it has its own values for them.

use recon_core::{Error, Result};

use crate::connection::{Level, Visitor};
use crate::{Connection, Failure, Statement};

pub struct Under<'a> {
    pub connection: &'a dyn Connection,
    pub settings: &'a [(&'static str, String)],
}

impl Connection for Under<'_> {
    fn start(&self, statement: &Statement) -> Result<()> {
        let mut statement = statement.clone();
        statement.settings.splice(..0, self.settings.iter().cloned());
        self.connection.start(&statement)
    }

    fn finish(&self, visit: Visitor<'_>) -> Result<u64> {
        self.connection.finish(visit)
    }

    fn undoing_on_failure(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<Option<Failure>> {
        self.connection.undoing_on_failure(work)
    }

    fn fail(&self, failure: Failure) -> Error {
        self.connection.fail(failure)
    }

    fn tell(&self, level: Level, message: &str, hint: &str) {
        self.connection.tell(level, message, hint);
    }
}
