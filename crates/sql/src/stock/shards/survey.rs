//! Whether each shard would sum the rows that a query on the coordinator reads from it.

use recon_core::Result;
use serde::Deserialize;

use super::links::{Link, Links};
use crate::literal;
use crate::stock::server::{FACTS, Facts, Server};
use crate::table::{Description, Extent, REACH};

/// A round is one statement on a shard, and its sessions are idle between those. It must allow this long, and as much
/// again for each so many of its rows.
const LEAST_MILLISECONDS: f64 = 30_000.0;
const ROWS_IN_THAT: f64 = 1e6;

#[derive(Default)]
pub struct Survey {
    /// An estimate.
    pub rows: u64,
    pub hides_rows: bool,
}

#[derive(Deserialize)]
struct Answer {
    server: String,
    facts: Facts,
    encoding: String,
    reach: Extent,
    rows: f64,
    /// A column whose type differs there, or that is of no table.
    unlike: Option<String>,
    /// The shortest time that its role may spend in a statement, or idle in a transaction.
    most_milliseconds: Option<f64>,
}

/// The inner error is the reason why a shard would not.
pub fn survey(
    server: &Server<'_>,
    links: &Links,
    description: &Description,
) -> Result<std::result::Result<Survey, String>> {
    let gathered = links.gather("answer json", |link| match &link.ends {
        Some((_, name)) => question(link, name),
        None => "SELECT NULL::json WHERE false".into(),
    });
    let answers = server.statement(format!("SELECT pg_catalog.json_agg(answer)FROM{gathered}"));
    let mut survey = Survey::default();
    for answer in server.connection.one::<Vec<Answer>>(&answers)? {
        let obstacle = match &answer.unlike {
            Some(column) => format!("{column} has another type, or is not of a table,"),
            _ if !answer.reach.foreign.is_empty() => "it has foreign tables of its own".into(),
            _ if answer
                .most_milliseconds
                .is_some_and(|most| most < LEAST_MILLISECONDS * (1.0 + answer.rows / ROWS_IN_THAT)) =>
            {
                "statement_timeout or idle_in_transaction_session_timeout is too short".into()
            }
            _ if answer.facts.probe != server.facts.probe || answer.encoding != description.relation.encoding => {
                "text is encoded otherwise".into()
            }
            _ if server.facts.usable_pgvector().is_some_and(|own| answer.facts.usable_pgvector() != Some(own))
                || answer.facts.closed.iter().any(|schema| !server.facts.closed.contains(schema)) =>
            {
                "pgvector is lacking, or the schema of an extension may not be used,".into()
            }
            _ => {
                survey.rows += answer.rows as u64;
                survey.hides_rows |= answer.reach.has_policy;
                continue;
            }
        };
        return Ok(Err(format!("{obstacle} on the server \"{}\"", answer.server)));
    }
    Ok(Ok(survey))
}

/// A column may be narrower on the shard, since its values then read the same.
fn question(link: &Link, name: &str) -> String {
    let columns = link.leaves.iter().flat_map(|leaf| {
        leaf.columns
            .iter()
            .map(|field| format!("({},{},{})", literal(&leaf.table), literal(&field.there), literal(&field.of)))
    });
    let tables = link.leaves.iter().map(|leaf| literal(&leaf.table)).collect::<Vec<_>>().join(",");
    format!(
        "WITH surveyed(reach)AS MATERIALIZED(\n{})SELECT json_build_object('server',{}::text,'facts',({FACTS}),\
           'encoding',getdatabaseencoding(),'reach',reach,\
           'most_milliseconds',(SELECT min(nullif(setting::int8,0))FROM pg_settings \
             WHERE name IN('statement_timeout','idle_in_transaction_session_timeout')),\
           'rows',(SELECT coalesce(sum(greatest(reltuples,relpages*10)),0)FROM pg_class \
             WHERE relkind='r' AND oid IN(SELECT json_array_elements_text(reach->'oids')::oid)),\
           'unlike',(SELECT min(format('%s.%I',t,c))FROM(VALUES{})v(t,c,of)WHERE NOT EXISTS(\
             SELECT FROM pg_attribute JOIN pg_class ON oid=attrelid WHERE(oid,attname)=(t::regclass,c)AND relkind IN('r','p')\
             AND of IN(format_type(atttypid,atttypmod),format_type(atttypid,-1)))))FROM surveyed",
        REACH.replace("$1", &format!("ARRAY[{tables}]::regclass[]::oid[]")),
        literal(name),
        columns.collect::<Vec<_>>().join(","),
    )
}

/// Whether every row is within the bounds and the checks of its partition, which nothing holds a foreign table to.
pub fn keeps_bounds(server: &Server<'_>, links: &Links) -> Result<bool> {
    let gathered = links.gather("strays bool", |link| {
        let strays = link.leaves.iter().filter_map(|leaf| {
            Some(format!(" OR EXISTS(SELECT FROM({})r WHERE({})IS NOT TRUE)", leaf.rows, leaf.bound.as_ref()?))
        });
        format!("SELECT false{}", strays.collect::<String>())
    });
    server.connection.one(&server.statement(format!("SELECT pg_catalog.to_json(NOT bool_or(strays))FROM{gathered}")))
}
