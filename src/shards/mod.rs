//! A table in the pieces that can sketch themselves. Most tables are one piece. Of a table that is partitioned over
//! postgres_fdw, each shard sketches its own rows, all at once, so that only sketches cross the network.
//!
//! A shard does so only where that gives the rows and the values that a query on the coordinator would.

mod columns;
mod condition;
mod keys;
mod placement;

use recon_core::Result;
use recon_core::difference::Found;
use recon_core::live::Link;
use recon_core::row::{Address, Row};
use recon_core::sketch::{Directory, Local, Shape, Sketch};
use recon_core::table::{Lookup, Table};
use recon_core::wire::Reader;
use recon_sql::connection::Traffic;
use recon_sql::literal;

use crate::foreign::{self, or_reason};
use crate::peer::{Message, Peer, Role};
use crate::pg::error::{OrRaise, notice};
use crate::pg::scope::{setting, with_settings};
use crate::table::{Leaf, Scanner, has_policy};
use columns::Columns;
use condition::Condition;
use placement::Placement;

pub struct Pieces<'a> {
    shape: &'a Shape,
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
    pub fn open(scanner: &Scanner<'a>, shape: &'a Shape) -> Pieces<'a> {
        let relation = &scanner.description.relation;
        let split = (relation.has_foreign_rows() && relation.readable).then(|| Pieces::split(scanner, shape));
        match split {
            Some(Ok(pieces)) if !pieces.shards.is_empty() => return pieces,
            Some(Err(reason)) => slowly(&relation.display(), &reason),
            _ => {}
        }
        Pieces {
            shape,
            scanned: vec![Piece { leaf: None, scanner: scanner.clone(), directory: None }],
            shards: Vec::new(),
        }
    }

    /// Fails with the reason why the table must be read whole.
    fn split(scanner: &Scanner<'a>, shape: &'a Shape) -> std::result::Result<Pieces<'a>, String> {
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
        let servers = placements.iter().flatten().filter_map(|placement| placement.server.as_deref());
        let behind = foreign::with_repeatable_reads(servers.collect());

        let (mut sent, by_place) = (description.clone(), scanner.leaves.is_some());
        sent.origin.filter = sent.origin.filter.map(|_| filter.sql.clone());
        let connect = |placement: &Placement| match &placement.server {
            None => Err(None),
            Some(_) if placement.renames => Err(Some("its columns have other names there".into())),
            Some(_) if placement.written => Err(Some("this transaction has written to its server".into())),
            Some(server) if behind.contains(server) => {
                Err(Some("this transaction already has a snapshot of it".into()))
            }
            Some(server) => {
                let open = || Peer::open(server, placement.table.clone(), &sent, Role::Shard { by_place });
                or_reason(|| with_settings(&session(&filter), open)).map_err(Some)
            }
        };
        let peers: Vec<_> =
            placements.iter().map(|placement| Some((connect(placement.as_ref()?), placement.as_ref()?))).collect();

        let (own, mut pieces) =
            (Columns::here(relation.oid), Pieces { shape, scanned: Vec::new(), shards: Vec::new() });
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
                    reason.into_iter().for_each(|reason| slowly(&leaf.name, &reason));
                    if !placement.readable {
                        return Err(format!("this role may read {} only through it", leaf.name));
                    }
                    pieces.scanned.push(Piece { leaf: Some(leaf), scanner: scanner.of_leaf(leaf), directory: None });
                }
            }
        }
        if !pieces.shards.is_empty() && !pieces.has_disjoint_keys(description, &filter, &own).or_raise() {
            return Err("a key may be on more than one shard".into());
        }
        Ok(pieces)
    }

    /// The sketch of all pieces, whose keys must be unique. With `directory`, each keeps what makes [`Local`] quick.
    pub fn sketch(&mut self, directory: bool) -> Result<Sketch> {
        self.ask(&Message::Sketch { shape: self.shape.clone(), directory });
        let mut sum = None;
        for Piece { scanner, directory: kept, .. } in &mut self.scanned {
            scanner.check_key()?;
            let sketched = scanner.sketch(self.shape, directory)?;
            *kept = sketched.directory;
            sketched.sketch.add_to(&mut sum)?;
        }
        for shard in &mut self.shards {
            let mut sketch = Sketch::from_bytes(&shard.peer.receive()?)?;
            sketch.row_security = shard.hides_rows;
            sketch.add_to(&mut sum)?;
        }
        Ok(sum.expect("there is at least one piece"))
    }

    fn ask(&mut self, request: &Message<'_>) {
        self.shards.iter_mut().for_each(|shard| shard.peer.request(request));
    }

    /// With each shard, in the order of the leaves.
    pub fn traffic(&self) -> Vec<Traffic> {
        self.shards.iter().map(|shard| shard.peer.traffic()).collect()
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

fn slowly(name: &str, reason: &str) {
    notice(
        &format!("{name} is read row by row, and not sketched where it lies: {reason}"),
        "The answer is the same. A shard sketches its own rows if it has robust_recon, dblink can reach it, and its \
         columns and the filter mean there what they mean here.",
    );
}

impl Local for Pieces<'_> {
    fn ids(&mut self, layer: usize) -> Result<Vec<u64>> {
        self.ask(&Message::Ids { layer });
        let mut ids = Vec::new();
        for Piece { scanner, directory, .. } in &mut self.scanned {
            ids.extend(Lookup::new(scanner, self.shape, directory.as_ref()).ids(layer)?);
        }
        for Shard { peer, .. } in &mut self.shards {
            ids.extend(peer.receive()?.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes)));
        }
        Ok(ids)
    }

    fn rows(&mut self, layer: usize, ids: &[u64]) -> Result<Vec<Found>> {
        self.ask(&Message::Rows { layer, ids: ids.to_vec() });
        let mut rows = Vec::new();
        for Piece { scanner, directory, .. } in &mut self.scanned {
            rows.extend(Lookup::new(scanner, self.shape, directory.as_ref()).rows(layer, ids)?);
        }
        for Shard { peer, base, .. } in &mut self.shards {
            let reply = peer.receive()?;
            let mut reader = Reader::new(&reply);
            while !reader.rest().is_empty() {
                let address = reader.word()? | *base;
                rows.push(Found { row: Row::read(&mut reader, self.shape.layout())?.into_owned(), address });
            }
        }
        Ok(rows)
    }
}
