//! The settings of a repair from outside. The filter means what the caller meant, but what a write sets off, such as a
//! default or a trigger, must behave as it does for any other session of the role. No statement can have both.

use recon_core::Result;
use recon_core::error::Cause;

use super::sent::Sent;
use crate::repair::matching::from;
use crate::repair::stage::Stage;
use crate::repair::writer::Writer;
use crate::stock::Server;
use crate::stock::row::{Grade, field_text};
use crate::table::{Attribute, Description};
use crate::{Connection, Statement, quote};

type Settings = Vec<(&'static str, String)>;

/// Citus refuses to write a reference table once those that refer to it have been read in parallel. And it would send a
/// long list of places as it sends staged rows, beside which it allows no `ctid`.
const ON_CITUS: [(&str, &str); 2] =
    [("citus.multi_shard_modify_mode", "sequential"), ("citus.values_materialization_threshold", "-1")];

/// Returns the settings for every statement, and those that come on top where the filter runs.
pub fn settings(connection: &dyn Connection, description: &Description, meaning: &Settings) -> Result<[Settings; 2]> {
    let Server { settings, facts, .. } = Server::new(connection, meaning)?;
    // A message is parsed before its settings are made, so this one cannot come and go.
    let has_backslash = description.condition().contains('\\');
    let is_meant = |(name, _): &(&str, String)| match *name {
        "standard_conforming_strings" => !has_backslash,
        "search_path" => true,
        name => meaning.iter().any(|(meant, _)| *meant == name),
    };
    let (meant, mut always): (Settings, Settings) = settings.into_iter().partition(is_meant);
    // A path that does not name the catalog has it first already.
    if facts.path.to_ascii_lowercase().contains("pg_catalog") {
        always.push(("search_path", format!("pg_catalog,{}", facts.path)));
    }
    let has_money = description.attributes().any(|column| column.base_type().holds(&|of| of.name == "money"));
    // A worker would be given a copy of every setting, and rows may be among them.
    let own = [("array_nulls", "on"), ("xmloption", "content"), ("max_parallel_workers_per_gather", "0")];
    let own = own.into_iter().chain(has_money.then_some(("lc_monetary", "C")));
    let own = own.chain(ON_CITUS.into_iter().filter(|_| description.relation.is_distributed()));
    always.extend(own.map(|(name, value)| (name, value.into())));
    Ok([always, meant])
}

impl Sent<'_> {
    /// The [`Stage::confinement`]: a condition that, under the role's own settings, passes the same rows of the staged
    /// keys as the filter does under the caller's.
    pub fn confinement(&self, connection: &dyn Connection, stage: &Stage<'_>) -> Result<String> {
        let Description { relation, origin, .. } = self.description;
        let filter = self.description.condition();
        let by_place = stage.by_place && !relation.has_foreign_rows();
        let is_unused = !origin.layout.is_keyed() || (by_place && relation.is_unique(&origin.layout.key));
        if origin.filter.is_none() || is_unused || stage.updates.rows + stage.deletes.rows == 0 {
            return Ok(filter);
        }
        let writer = Writer::new(connection, stage, self)?;
        let meant = self.passed(&writer, &filter, |query| writer.as_compared(query))?;
        for condition in [filter, "true".into()] {
            if writer.if_possible(|| self.passed(&writer, &condition, |query| query))?.as_ref() == Some(&meant) {
                return Ok(condition);
            }
        }
        if by_place {
            // Only parking finds such rows by their keys. With none parked, the collision is the error.
            return Ok("false".into());
        }
        Err(Cause::Unsupported.error(
            format!(
                "the rows of {} that are to be written cannot be told under the peer's own settings, which its writes run under",
                writer.name()
            ),
            "The filter or the view depends on TimeZone, DateStyle, IntervalStyle or search_path. SET those as the peer's role has them, or repair the table under the view.",
        ))
    }

    /// A hash of each row that has the key of an update or a delete, and meets a condition.
    fn passed(&self, writer: &Writer<'_>, condition: &str, under: impl Fn(Statement) -> Statement) -> Result<Vec<i64>> {
        let Description { relation, origin, alias, .. } = self.description;
        // Rows may differ in nothing but an ignored column that the filter reads.
        let ignored = relation.columns.iter().filter(|it| it.readable && origin.uncarried.contains(&it.name));
        let hash = ignored.fold(self.hash.clone(), |seed, column: &Attribute| {
            let (value, of) = (format!("{alias}.{}", quote(&column.name)), column.base_type());
            let text = field_text(&value, of, &of.class(), relation, Grade::Fine);
            format!("pg_catalog.hashtextextended(pg_catalog.quote_nullable({text}), {seed})")
        });
        let mut hashes = Vec::new();
        for store in [&writer.stage.updates, &writer.stage.deletes].into_iter().filter(|store| store.rows > 0) {
            let source = format!("{}, {} WHERE {} AND {condition}", writer.table, from(store), writer.same_key(store));
            hashes.extend(writer.all::<i64>(&under(writer.query(&hash, &source)))?);
        }
        hashes.sort_unstable();
        Ok(hashes)
    }
}
