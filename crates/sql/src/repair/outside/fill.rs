//! Fills an empty table by binary COPY, where that writes just what the repair's inserts would.

use recon_core::Result;
use recon_core::row::{Row, put_field};

use super::Outside;
use crate::repair::{Counts, Outcome};
use crate::table::{Attribute, Description};
use crate::types::{Type, oid};
use crate::{Connection, Statement, quote};

/// Runs a `COPY TO` on the source, in the snapshot that would be compared, into a `COPY FROM` on the repaired side.
/// Returns how many rows that wrote.
pub type Pipe<'a> = &'a dyn Fn(&str, &str) -> Result<u64>;

impl Outside<'_> {
    /// Whether [`Outside::fill`] can take the place of a comparison with `source`, and of the repair.
    pub fn can_fill(&self, connection: &dyn Connection, source: &Description) -> Result<bool> {
        let (options, stage) = (&self.repair.options, &self.repair.stage);
        let (target, layout) = (stage.description, stage.description.layout());
        let is_plain = options.inserts
            && !options.dry_run
            && options.max_changes.is_none()
            && !stage.opaque
            && [target, source].iter().all(|side| side.reads_nothing_else())
            && (!layout.is_keyed() || source.relation.is_unique(&layout.key))
            && target.attributes().next().is_some()
            && target.attributes().zip(source.attributes()).all(|(a, b)| is_sent_alike(a.base_type(), b.base_type()));
        let any = Statement::read(format!("SELECT '' FROM {} LIMIT 1", target.relation.sql()));
        Ok(is_plain && connection.run(&any)? == 0)
    }

    /// In place of [`Outside::write`].
    pub fn fill(&mut self, connection: &dyn Connection, source: &Description, pipe: Pipe<'_>) -> Result<Outcome> {
        self.load(connection)?;
        let target = self.repair.stage.description;
        let columns: Vec<&Attribute> = target.attributes().collect();
        let (names, table) = (columns.iter().map(|column| quote(&column.name)), target.relation.sql());
        let names = names.collect::<Vec<_>>().join(",");
        let inserted = pipe(
            &format!("COPY (SELECT {names} FROM {}) TO STDOUT (FORMAT binary)", source.relation.sql()),
            &format!("COPY {table} ({names}) FROM STDIN (FORMAT binary)"),
        )?;
        let sequences = &mut self.repair.stage.sequences;
        for index in sequences.columns() {
            let values = format!("SELECT {}::pg_catalog.text FROM {table}", quote(&columns[index].name));
            connection.each(&Statement::read(values), &mut |value| {
                let mut record = Vec::new();
                (0..=index).for_each(|at| put_field(&mut record, (at == index).then_some(value)));
                sequences.observe(&Row { record: record.into(), ..Row::default() }, |at| at == index);
                Ok(())
            })?;
        }
        self.repair.has_written = inserted > 0;
        Ok(Outcome { done: Counts { inserted, ..Counts::default() }, skipped: 0 })
    }
}

/// Whether a value's binary form means the same on both servers. That of an array names its elements' type by its OID.
fn is_sent_alike(a: &Type, b: &Type) -> bool {
    let is_portable = match a.oid < oid::FIRST_UNFIXED {
        true => {
            a.oid == b.oid && !a.needs_full_pinning() && !a.holds(&|of| ["aclitem", "xml"].contains(&of.name.as_str()))
        }
        false => a.name == b.name && [a, b].iter().all(|of| !of.is_array && of.vector_kind().is_some()),
    };
    is_portable && a.modifier == b.modifier
}
