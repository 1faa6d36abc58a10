//! Sends the staged rows to the server, once, and learns what its types make of them.
//!
//! Few rows are kept there in settings that end with the transaction. Those need no privilege, and write nothing to the
//! catalogue. More go into temporary tables, if the role can make them. Citus's workers have
//! neither, so there few rows stand in the text of each statement, and the coordinator sends the workers what they need.
//! It cannot for a command on a reference table or a local table of Citus, so there all rows stand in the text.

use recon_core::error::Cause;
use recon_core::row::Class;
use recon_core::terms::Term::MaxMemory;
use recon_core::{Error, Result};

use super::Site;
use super::batch::{self, BATCH_BYTES, Batch, Spool};
use super::sent::Sent;
use crate::connection::{Returns, from_json};
use crate::repair::matching::STAGED;
use crate::repair::stage::Stage;
use crate::repair::staging::{GROUP, NUMBER, PLACE, staged};
use crate::repair::writer::Writer;
use crate::repair::{Pile, store_columns};
use crate::{Connection, Statement};

const TYPED: &str = "\"recon typed\"";

/// An entry's fingerprint, and the index of the first column that cannot hold its value.
type Loaded = (i64, Option<usize>);

impl Sent<'_> {
    /// Once, after the last row and in the transaction that writes.
    pub fn load(&mut self, connection: &dyn Connection, stage: &Stage<'_>, site: &Site) -> Result<()> {
        if stage.rows() == 0 {
            return Ok(());
        }
        let (columns, none) = (self.typing.columns(), batch::elements("'[]'", 0));
        let table = |pile: Pile| format!("pg_temp.\"recon stage {} {}\"", site.number, pile as usize);
        let create = |pile: Pile| {
            let sql =
                format!("CREATE TEMP TABLE {} ON COMMIT DROP AS SELECT {columns} FROM ({none}) AS batch", table(pile));
            connection.run(&Statement::write(sql)).map(drop)
        };
        let (writer, bytes) =
            (Writer::new(connection, stage, self)?, self.heaps.iter().map(|heap| heap.rows.bytes).sum());
        let is_whole = self.description.relation.distribution.as_ref().is_some_and(|it| it.is_whole);
        let in_tables = bytes > BATCH_BYTES
            && !is_whole
            && writer.if_possible(|| Pile::ALL.into_iter().try_for_each(create))?.is_some();
        if !in_tables && bytes > site.memory.max(BATCH_BYTES) {
            return Err(too_many(bytes, &writer.name(), is_whole));
        }
        let (report, description) = (self.report(&writer), self.description);
        let is_distributed = description.relation.is_distributed();
        let names: Vec<_> = description.attributes().map(|column| &column.name).collect();
        for pile in Pile::ALL {
            let (heap, mut kept) = (&mut self.heaps[pile as usize], vec![none.clone()]);
            std::mem::replace(&mut heap.rows, Spool::new(0)).drain(&heap.located, |Batch { json, rows }| {
                let name = format!("'recon_stage.rows_{}_{}_{}'", site.number, pile as usize, kept.len());
                let json = batch::parameter(json, &description.relation);
                if !in_tables {
                    let text = if is_distributed { json.sql() } else { format!("pg_catalog.current_setting({name})") };
                    kept.push(batch::elements(&text, rows));
                }
                let (text, keep) = match in_tables {
                    true => {
                        let names = store_columns(description).collect::<Vec<_>>().join(", ");
                        ("$1".into(), format!(", kept AS (INSERT INTO {} SELECT {names} FROM {TYPED})", table(pile)))
                    }
                    false if is_distributed => ("$1".into(), String::new()),
                    false => (format!("pg_catalog.set_config({name}, $1, true)"), String::new()),
                };
                let rows = batch::elements(&text, rows);
                let sql =
                    format!("WITH {TYPED} AS MATERIALIZED (SELECT r, {columns} FROM ({rows}) AS batch){keep} {report}");
                let statement = Statement::write(sql).with([json]).returning(Returns::Text);
                let mut note = |loaded: &[u8]| {
                    let (fingerprint, narrowing): Loaded = from_json(loaded)?;
                    if pile != Pile::Deletes {
                        let narrowing = narrowing.and_then(|index| names.get(index).copied());
                        self.expected.add(pile, fingerprint as u64, narrowing, description);
                    }
                    Ok(())
                };
                connection.each(&statement, &mut note).map(drop)
            })?;
            heap.store = match in_tables {
                true if is_distributed => {
                    format!("(WITH {TYPED} AS MATERIALIZED (TABLE {}) TABLE {TYPED})", table(pile))
                }
                true => table(pile),
                false => format!(
                    "(WITH {TYPED} AS MATERIALIZED (SELECT {columns} FROM ({}) AS batches) TABLE {TYPED})",
                    kept.join(" UNION ALL ")
                ),
            };
        }
        if in_tables {
            let keys = (0..description.layout().key.len()).map(staged);
            let joined =
                [NUMBER, GROUP, PLACE].map(String::from).into_iter().chain(keys).collect::<Vec<_>>().join(", ");
            let tables = Pile::ALL.map(|pile| format!("{} ({joined})", table(pile)));
            connection.run(&Statement::write(format!("ANALYZE {}", tables.join(", "))))?;
        }
        Ok(())
    }

    /// A query for the [`Loaded`] of each row of [`TYPED`], in order.
    fn report(&self, writer: &Writer<'_>) -> String {
        let compared = writer.columns.iter().take(self.description.layout().columns().count()).enumerate();
        let narrows = compared.filter_map(|(index, column)| {
            let (of, value) = (column.base_type(), format!("{STAGED}.{}", staged(index)));
            let (wide, differs) = (self.typing.wide(&batch::text(index), of)?, "OPERATOR(pg_catalog.<>)");
            let differs = match of.class() {
                Class::Number => format!("{wide} {differs} {value}::pg_catalog.numeric"),
                Class::Other(name) if name == "number[]" => format!("{wide} {differs} {value}::pg_catalog.numeric[]"),
                class if class == Class::Text || (of.modifier >= 0 && of.vector_kind().is_none()) => {
                    format!("{wide}::pg_catalog.text COLLATE pg_catalog.\"C\" {differs} {value}::pg_catalog.text")
                }
                _ => return None,
            };
            Some(format!("CASE WHEN {differs} THEN {index} END"))
        });
        format!(
            "SELECT pg_catalog.json_build_array((SELECT {} FROM (SELECT {}) AS {}), COALESCE({})) \
             FROM {TYPED} AS {STAGED} ORDER BY {NUMBER}",
            self.hash,
            writer.named(writer.columns.len()),
            self.description.alias,
            narrows.chain([batch::narrowing()]).collect::<Vec<_>>().join(", ")
        )
    }
}

fn too_many(bytes: usize, table: &str, is_whole: bool) -> Error {
    let (why, remedy) = match is_whole {
        true => ("Citus cannot join it to a temporary table", "Repair"),
        false => ("the role cannot make a temporary table there", "Grant it TEMPORARY on that database, repair"),
    };
    Cause::Limit.error(
        format!("the rows for {table} take {bytes} bytes, which is more than {MaxMemory}, and {why}"),
        format!("{remedy} a part at a time with filter, or raise {MaxMemory}."),
    )
}
