//! A table in the pieces that can do a [`Job`] themselves. Most tables are one piece. Of a table that is partitioned over
//! postgres_fdw, each shard works on its own rows, all at once, so that only the results cross the network.
//!
//! A shard does so only where that gives the rows and the values that a query on the coordinator would.

mod columns;
mod condition;
mod keys;
mod placement;
mod shortlists;
mod sketches;

use recon_core::Result;
use recon_core::row::Address;
use recon_core::sketch::Directory;
use recon_sql::literal;

use crate::foreign::{self, or_reason};
use crate::peer::{Message, Peer, Role};
use crate::pg::error::{OrRaise, notice};
use crate::pg::scope::{setting, with_settings};
use crate::table::{Leaf, Scanner, has_policy};
use columns::Columns;
use condition::Condition;
use placement::Placement;
pub use shortlists::shortlists;
pub use sketches::Sketcher;

/// A third of a server's default `max_connections`, which leaves room for its own clients.
const MOST_SESSIONS: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Job {
    /// No key may then be on two pieces.
    Sketch,
    Shortlist,
}

struct Pieces<'a> {
    scanned: Vec<Piece<'a>>,
    shards: Vec<Shard<'a>>,
}

/// A piece that is read from here.
struct Piece<'a> {
    /// `None` for the whole table.
    leaf: Option<&'a Leaf>,
    scanner: Scanner<'a>,
    /// Its rows' ids, if it kept them.
    directory: Option<Directory>,
}

struct Shard<'a> {
    leaf: &'a Leaf,
    /// Its name there, as SQL.
    table: String,
    peer: Peer,
    columns: Columns,
    hides_rows: bool,
    /// What to add to its addresses to make them the whole table's.
    base: Address,
}

impl<'a> Pieces<'a> {
    fn open(scanner: &Scanner<'a>, job: Job) -> Pieces<'a> {
        let relation = &scanner.description.relation;
        let split = (relation.has_foreign_rows() && relation.readable).then(|| Pieces::split(scanner, job));
        match split {
            Some(Ok(pieces)) if !pieces.shards.is_empty() => return pieces,
            Some(Err(reason)) => job.slowly(&relation.display(), &reason),
            _ => {}
        }
        Pieces { scanned: vec![Piece { leaf: None, scanner: scanner.clone(), directory: None }], shards: Vec::new() }
    }

    /// Fails with the reason why the table must be read whole.
    fn split(scanner: &Scanner<'a>, job: Job) -> std::result::Result<Pieces<'a>, String> {
        let (description, relation) = (scanner.description, &scanner.description.relation);
        if has_policy(relation) {
            return Err("row security applies to it on this server".into());
        }
        let filter = Condition::new(description, &description.condition())
            .map_err(|what| format!("its filter uses {what}, which may mean something else on a shard"))?;
        let placements = Placement::of_leaves(description, &filter);
        if placements.iter().flatten().any(|placement| placement.computes) {
            return Err("it has a virtual column, which is computed on this server".into());
        }
        let servers = || placements.iter().flatten().filter_map(|placement| placement.server.as_deref());
        if let Some(crowded) = servers().find(|&one| servers().filter(|&other| other == one).count() > MOST_SESSIONS) {
            return Err(format!(
                "it has over {MOST_SESSIONS} partitions on the server \"{crowded}\", and each takes a connection"
            ));
        }
        let behind = foreign::with_repeatable_reads(servers().collect());

        let (mut sent, by_place) = (description.clone(), scanner.leaves.is_some());
        sent.origin.filter = sent.origin.filter.map(|_| filter.sql.clone());
        let mut refusals = Vec::new();
        let mut connect = |placement: &Placement| match &placement.server {
            None => Err(None),
            Some(_) if placement.renames => Err(Some("its columns have other names there".into())),
            Some(_) if placement.written => Err(Some("this transaction has written to its server".into())),
            Some(server) if behind.contains(server) => {
                Err(Some("this transaction already has a snapshot of it".into()))
            }
            Some(server) => {
                let open = || Peer::open(server, placement.table.clone(), &sent, Role::Shard { by_place });
                let peer = or_reason(|| with_settings(&session(&filter), open));
                peer.inspect_err(|reason| refusals.push((server.clone(), reason.clone()))).map_err(Some)
            }
        };
        let peers: Vec<_> =
            placements.iter().map(|placement| Some((connect(placement.as_ref()?), placement.as_ref()?))).collect();

        // A server that takes some connections and refuses others has none left for postgres_fdw.
        let has_session = |server| peers.iter().flatten().any(|(peer, its)| peer.is_ok() && its.server == server);
        if let Some((server, reason)) = refusals.iter().find(|(server, _)| has_session(Some(server.clone()))) {
            return Err(format!("the server \"{server}\" takes no more connections: {reason}"));
        }

        let (own, mut pieces) = (Columns::here(relation.oid), Pieces { scanned: Vec::new(), shards: Vec::new() });
        for (index, (leaf, peer)) in relation.leaves.iter().zip(peers).enumerate() {
            let Some((peer, placement)) = peer else { continue };
            let base = if by_place { (index as Address) << 48 } else { 0 };
            let shard = peer.and_then(|peer| {
                let shard = or_reason(|| Shard::new(leaf, &placement.table, peer, &filter, base))?;
                own.check_values(&shard.columns, description)?;
                own.check_condition(&shard.columns, &filter)?;
                Ok(shard)
            });
            match shard {
                Ok(shard) => pieces.shards.push(shard),
                Err(reason) => {
                    reason.into_iter().for_each(|reason| job.slowly(&leaf.name, &reason));
                    if !placement.readable {
                        return Err(format!("this role may read {} only through it", leaf.name));
                    }
                    pieces.scanned.push(Piece { leaf: Some(leaf), scanner: scanner.of_leaf(leaf), directory: None });
                }
            }
        }
        let checks_keys = job == Job::Sketch && !pieces.shards.is_empty();
        if checks_keys && !pieces.has_disjoint_keys(description, &filter, &own).or_raise() {
            return Err("a key may be on more than one shard".into());
        }
        Ok(pieces)
    }

    fn ask(&mut self, request: &Message<'_>) {
        self.shards.iter_mut().for_each(|shard| shard.peer.request(request));
    }
}

impl<'a> Shard<'a> {
    /// Takes the peer's first answer, gives it the settings of [`session`], and asks for its columns.
    fn new(leaf: &'a Leaf, table: &str, mut peer: Peer, filter: &Condition, base: Address) -> Result<Shard<'a>> {
        let hides_rows = peer.opened()?.hides_rows;
        let set = session(filter).map(|(name, value)| format!("SET LOCAL {name} = {}; ", literal(&value))).concat();
        peer.connection().send(&format!("SET LOCAL search_path = pg_catalog; {set}{}", Columns::query(table)));
        let columns = peer.connection().receive_json()?;
        Ok(Shard { leaf, table: table.into(), peer, columns, hides_rows, base })
    }
}

/// The settings that postgres_fdw gives its sessions, and so a view or a policy on a shard, but for the time zone of a
/// filter that needs one.
fn session(filter: &Condition) -> [(&'static str, String); 5] {
    [
        ("TimeZone", if filter.is_zoned { setting("TimeZone") } else { "GMT".into() }),
        ("DateStyle", "ISO".into()),
        ("IntervalStyle", "postgres".into()),
        ("extra_float_digits", "3".into()),
        ("standard_conforming_strings", "on".into()),
    ]
}

impl Job {
    fn slowly(self, name: &str, reason: &str) {
        let (done, does) = match self {
            Job::Sketch => ("sketched", "sketches"),
            Job::Shortlist => ("searched", "searches"),
        };
        notice(
            &format!("{name} is read row by row, and not {done} where it lies: {reason}"),
            &format!(
                "The answer is the same. A shard {does} its own rows if it has robust_recon, dblink can reach it, and its \
                 columns and the filter mean there what they mean here."
            ),
        );
    }
}
