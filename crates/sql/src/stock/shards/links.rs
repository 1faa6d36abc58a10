//! The SQL by which a coordinator has all of its shards answer a query at once, through its own dblink.

use recon_core::Result;

use super::family::Leaf;
use crate::stock::Server;
use crate::{Statement, literal};

/// The leaves on one server.
pub struct Link {
    /// dblink's name for the connection, and the foreign server. `None` is the coordinator itself.
    pub ends: Option<(String, String)>,
    pub leaves: Vec<Leaf>,
}

pub struct Links {
    /// The schema of dblink, as SQL.
    pub dblink: String,
    pub all: Vec<Link>,
}

impl Links {
    pub fn remote(&self) -> impl Iterator<Item = (String, &Link)> {
        self.all.iter().filter_map(|link| Some((literal(&link.ends.as_ref()?.0), link)))
    }

    /// Calls a function of dblink's for each connection in turn, with its name and one more argument.
    pub fn call(&self, server: &Server<'_>, function: &str, argument: impl Fn(&Link) -> String) -> Result<()> {
        let call =
            |(name, link): (String, &Link)| format!("{}.{function}({name},{})", self.dblink, literal(&argument(link)));
        let calls = self.remote().map(call).collect::<Vec<_>>().join(",");
        server.connection.run(&server.statement(format!("SELECT pg_catalog.to_json(ARRAY[{calls}])"))).map(drop)
    }

    /// Closes those that are open.
    pub fn disconnect(&self) -> Statement {
        let (dblink, names) = (&self.dblink, self.remote().map(|(name, _)| name).collect::<Vec<_>>().join(","));
        Statement::read(format!(
            "SELECT {dblink}.dblink_disconnect(n)FROM pg_catalog.unnest({dblink}.dblink_get_connections())n \
             WHERE n OPERATOR(pg_catalog.=)ANY(ARRAY[{names}]::pg_catalog.text[])"
        ))
    }

    /// An item for FROM with the rows that a query gives on every server, in these columns. It must be read to its end.
    ///
    /// dblink cannot be cancelled while it waits, so this polls. Each result is asked for twice, which ends it.
    pub fn gather(&self, columns: &str, query: impl Fn(&Link) -> String) -> String {
        let dblink = &self.dblink;
        let send = |(name, link): (String, &Link)| {
            let sent = format!("{dblink}.dblink_send_query({name},{})", literal(&query(link)));
            format!("CASE {sent} WHEN 1 THEN {name} ELSE 'to a shard that has gone away' END")
        };
        let sent = self.remote().map(send).collect::<Vec<_>>().join(",");
        let results = format!(
            "WITH RECURSIVE w(names,busy)AS(SELECT ARRAY[{sent}]::text[],true UNION ALL \
               SELECT names,EXISTS(SELECT FROM pg_catalog.unnest(names)n WHERE {dblink}.dblink_is_busy(n)=1)FROM w \
               WHERE CASE WHEN busy THEN pg_catalog.pg_sleep('0.001')IS NOT NULL END)\
             SELECT r.* FROM(SELECT names FROM w WHERE NOT busy OFFSET 0)w,\
               pg_catalog.unnest(pg_catalog.array_cat(names,names))WITH ORDINALITY l(n,o),\
               {dblink}.dblink_get_result(CASE WHEN o>'0' THEN n END)r({columns})"
        );
        self.with_own(vec![results], query)
    }

    /// The same from one server after another, for an answer that may be too long to hold in memory.
    pub fn gather_in_turn(&self, columns: &str, query: impl Fn(&Link) -> String) -> String {
        let ask = |(name, link): (String, &Link)| {
            format!("SELECT * FROM {}.dblink({name},{})r({columns})", self.dblink, literal(&query(link)))
        };
        self.with_own(self.remote().map(ask).collect(), &query)
    }

    fn with_own(&self, mut queries: Vec<String>, query: impl Fn(&Link) -> String) -> String {
        queries.extend(self.all.iter().filter(|link| link.ends.is_none()).map(query));
        format!("(({}))gathered", queries.join(")UNION ALL("))
    }
}

impl Link {
    /// FROM for its rows that pass the filter, under the table's alias.
    pub fn from(&self, alias: &str) -> String {
        let rows: Vec<_> = self.leaves.iter().map(|leaf| leaf.rows.as_str()).collect();
        format!("FROM({})AS {alias}", rows.join(" UNION ALL "))
    }

    /// Their names on the server, as a list in SQL.
    pub fn tables(&self) -> String {
        self.leaves.iter().map(|leaf| leaf.table.as_str()).collect::<Vec<_>>().join(",")
    }
}
