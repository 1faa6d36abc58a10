//! Savepoints and settings for a connection to another process. They cost no round trip, as they go ahead of the next
//! statement in its message.

use crate::literal;

/// What must be said before the next statement.
#[derive(Clone, Default)]
pub struct Preamble {
    commands: Vec<String>,
    /// Whether settings outlast a message.
    in_transaction: bool,
    /// The settings that the last statement left in force.
    settings: Vec<(&'static str, String)>,
}

impl Preamble {
    /// The statements, of one row each, that make ready for one under these settings and no others.
    pub fn take(&mut self, settings: &[(&'static str, String)]) -> Vec<String> {
        let is_last = |index: usize| settings[index + 1..].iter().all(|(name, _)| *name != settings[index].0);
        let wanted: Vec<_> = (0..settings.len()).filter(|&index| is_last(index)).map(|i| settings[i].clone()).collect();
        let stale = self.settings.iter().filter(|(name, _)| wanted.iter().all(|(other, _)| other != name));
        let new = wanted.iter().filter(|setting| !self.settings.contains(setting));
        // NULL puts back the session's own value.
        let changes =
            stale.map(|(name, _)| (name, "NULL".into())).chain(new.map(|(name, value)| (name, literal(value))));
        let calls: Vec<_> =
            changes.map(|(name, value)| format!("pg_catalog.set_config('{name}',{value},true)")).collect();
        self.settings = if self.in_transaction { wanted } else { Vec::new() };
        let mut commands = std::mem::take(&mut self.commands);
        commands.extend((!calls.is_empty()).then(|| format!("SELECT ARRAY[{}] IS NULL", calls.join(","))));
        commands
    }

    /// Has a command that returns no rows go ahead of the next statement, and of its settings.
    pub fn queue(&mut self, command: impl Into<String>) {
        self.commands.push(command.into());
    }

    /// Notes that a transaction has begun or ended, so that none of our settings is in force.
    pub fn note_transaction(&mut self, has_begun: bool) {
        (self.in_transaction, self.settings) = (has_begun, Vec::new());
    }

    pub fn is_in_transaction(&self) -> bool {
        self.in_transaction
    }

    /// Notes that the next statement ends the transaction.
    pub fn note_last(&mut self) {
        self.in_transaction = false;
    }

    /// Has a savepoint made before the next statement. They nest, and each must be released.
    pub fn save(&mut self) -> Savepoint {
        self.queue("SAVEPOINT recon");
        Savepoint(self.settings.clone())
    }

    /// Lets the savepoint go, and if it is to `undo` returns to it first.
    pub fn release(&mut self, Savepoint(settings): Savepoint, undo: bool) {
        if undo {
            self.queue("ROLLBACK TO recon");
            self.settings = settings;
        }
        self.queue("RELEASE recon");
    }
}

/// The settings that were in force at a savepoint.
pub struct Savepoint(Vec<(&'static str, String)>);
