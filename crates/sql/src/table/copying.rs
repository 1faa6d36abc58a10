//! The columns that are not compared, and which of them rows carry along.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::row::Column;

use super::given::the_columns;
use super::refusals::check_present;
use super::{Arguments, Attribute, Description, Handling};

impl Description {
    /// Has rows carry the ignored columns that are there, but for the ones that belong to this side. `with_derived` adds
    /// those that are generated from the parts, which can be shown but not written.
    pub fn copy(&mut self, arguments: &Arguments, with_derived: bool) -> Result<()> {
        let Arguments { ignore, local, copy, .. } = arguments;
        check_present(&self.relation, copy.iter(), &self.ignores)?;
        let is_copied = |column: &&Attribute| match ignore.contains(&column.name) {
            true if copy.contains(&column.name) => true,
            true => !local.contains(&column.name) && (self.layout().is_keyed() || !column.serial),
            false => with_derived && self.derived(arguments).any(|derived| derived.name == column.name),
        };
        self.copied = self.relation.columns.iter().filter(is_copied).map(Attribute::column).collect();
        self.always_written = copy.clone();
        Ok(())
    }

    /// The columns that are left out because they are generated from the parts.
    pub fn derived<'a>(&'a self, arguments: &'a Arguments) -> impl Iterator<Item = &'a Attribute> {
        self.relation.columns.iter().filter(|column| {
            !column.sources.is_empty()
                && self.origin.uncarried.contains(&column.name)
                && !arguments.ignore.contains(&column.name)
        })
    }

    /// Has rows carry the derived columns that are no vectors, for a listing to show.
    pub fn show_derived(&mut self, arguments: &Arguments) {
        let shown = self.derived(arguments).filter(|column| !column.base_type().is_default_vector());
        self.copied = shown.map(Attribute::column).collect();
    }

    /// Keeps the copied columns that the peer can send, and refuses to go without one that is marked `COPY`.
    pub fn keep_copied(&mut self, sent: &[Column]) -> Result<()> {
        let unsent = self.copied.iter().filter(|column| !sent.contains(column)).map(|column| &column.name);
        let unsent: Vec<_> = unsent.filter(|name| self.always_written.contains(name)).collect();
        if !unsent.is_empty() {
            return Err(Cause::AbsentColumn.error(
                format!(
                    "COPY follows {}, and the peer has none of that name and type that it may read",
                    the_columns(&unsent)
                ),
                format!(
                    "Pass {}, or give both sides the column.",
                    self.ignores.with(unsent, Handling::Usual).argument()
                ),
            ));
        }
        self.copied = sent.iter().filter(|column| self.copied.contains(column)).cloned().collect();
        Ok(())
    }

    /// Refuses an ignored name that neither this side nor `elsewhere` has, which is a typing mistake.
    pub fn check_ignored(&self, elsewhere: &[String]) -> Result<()> {
        let names = self.origin.uncarried.iter().filter(|name| !elsewhere.contains(name));
        check_present(&self.relation, names, &self.ignores)
    }
}
