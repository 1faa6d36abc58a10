//! A table in the parts that can sketch themselves. Most tables are one part. Of a table that is partitioned over
//! postgres_fdw, each shard sketches its own rows, all at once, so that only sketches cross the network.

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::difference::Found;
use recon_core::live::Link;
use recon_core::row::Row;
use recon_core::sketch::{Local, Roster, Scanned, Shape, Sketch};
use recon_core::table::{Address, Table};
use recon_core::wire::Reader;
use serde::Deserialize;

use crate::peer::{Peer, Request, Role};
use crate::pg::datum::Value;
use crate::pg::error::{OrRaise, attempt, notice};
use crate::pg::spi::lookup;
use crate::report::Traffic;
use crate::table::Scanner;

#[derive(Deserialize)]
struct Placement {
    readable: bool,
    server: Option<String>,
    table: String,
    renames: bool,
    written: bool,
}

pub struct Parts<'a> {
    shape: &'a Shape,
    /// The parts that are read from here, each with its rows' ids if it kept them.
    scanned: Vec<(Scanner<'a>, Option<Roster>)>,
    /// Each shard, and what to add to its addresses to make them the whole table's.
    shards: Vec<(Peer, Address)>,
}

impl<'a> Parts<'a> {
    pub fn open(scanner: &Scanner<'a>, shape: &'a Shape) -> Parts<'a> {
        let (description, relation) = (scanner.description, &scanner.description.relation);
        let whole = || Parts { shape, scanned: vec![(scanner.clone(), None)], shards: Vec::new() };
        if !relation.has_foreign_rows() || !relation.readable {
            return whole();
        }
        let oids = Value::array(pg_sys::OIDOID, relation.leaves.iter().map(|leaf| Value::of(Oid::from(leaf.oid))));
        let placements: Vec<Placement> = lookup(include_str!("shards.sql"), &[oids]).unwrap_or_default();
        let slowly = |name: &str, reason: &str| {
            notice(
                &format!("{name} is read row by row, and not sketched where it lies: {reason}"),
                "The answer is the same. A shard sketches its own rows if it has robust_recon and dblink can reach it.",
            );
        };
        let has_subquery = description
            .origin
            .filter
            .as_ref()
            .is_some_and(|filter| ["select", "table"].iter().any(|word| filter.to_lowercase().contains(word)));
        if has_subquery || relation.hides_rows() {
            slowly(&relation.display(), "its filter or its row security may depend on this server");
            return whole();
        }

        let by_place = scanner.leaves.is_some();
        let connect = |placement: &Placement| match &placement.server {
            None => Err(None),
            Some(_) if placement.renames => Err(Some("its columns have other names there".into())),
            Some(_) if placement.written => Err(Some("this transaction has written to it".into())),
            Some(server) => {
                or_reason(|| Peer::open(server, placement.table.clone(), description, Role::Shard { by_place }))
            }
        };
        let peers: Vec<_> = placements.iter().map(connect).collect();
        let mut parts = Parts { shape, scanned: Vec::new(), shards: Vec::new() };
        for (index, ((leaf, placement), peer)) in relation.leaves.iter().zip(placements).zip(peers).enumerate() {
            match peer.and_then(|mut peer| or_reason(|| peer.opened()).map(|_| peer)) {
                Ok(peer) => parts.shards.push((peer, if by_place { (index as Address) << 48 } else { 0 })),
                Err(reason) => {
                    reason.into_iter().for_each(|reason| slowly(&leaf.name, &reason));
                    if !placement.readable {
                        slowly(&relation.display(), &format!("this role may read {} only through it", leaf.name));
                        return whole();
                    }
                    parts.scanned.push((scanner.of_leaf(leaf), None));
                }
            }
        }
        if parts.shards.is_empty() { whole() } else { parts }
    }

    /// The sketch of all parts, whose keys must be unique. With `roster`, each keeps what makes [`Local`] quick.
    pub fn sketch(&mut self, roster: bool) -> Result<Sketch> {
        self.ask(&Request::Sketch { shape: self.shape.clone(), roster });
        let mut sum = None;
        for (scanner, kept) in &mut self.scanned {
            scanner.check_key()?;
            let sketched = scanner.sketch(self.shape, roster)?;
            *kept = sketched.roster;
            sketched.sketch.add_to(&mut sum)?;
        }
        self.shards.iter_mut().try_for_each(|(peer, _)| Sketch::from_bytes(&peer.receive()?)?.add_to(&mut sum))?;
        Ok(sum.expect("there is at least one part"))
    }

    fn ask(&mut self, request: &Request<'_>) {
        self.shards.iter_mut().for_each(|(peer, _)| peer.request(request));
    }

    /// With each shard, in the order of the leaves.
    pub fn traffic(&self) -> Vec<Traffic> {
        self.shards.iter().map(|(peer, _)| peer.traffic()).collect()
    }
}

/// Catches the failure of a shard, as the reason for reading it the slow way.
fn or_reason<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, Option<String>> {
    attempt(|| work().or_raise())
        .map_err(|thrown| if thrown.is_cancel() { thrown.rethrow() } else { Some(thrown.message()) })
}

impl Local for Parts<'_> {
    fn ids(&mut self, layer: usize) -> Result<Vec<u64>> {
        self.ask(&Request::Ids { layer });
        let mut ids = Vec::new();
        for (scanner, roster) in &mut self.scanned {
            ids.extend(Scanned::new(scanner, self.shape, roster.as_deref()).ids(layer)?);
        }
        for (peer, _) in &mut self.shards {
            ids.extend(peer.receive()?.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes)));
        }
        Ok(ids)
    }

    fn rows(&mut self, layer: usize, ids: &[u64]) -> Result<Vec<Found>> {
        self.ask(&Request::Rows { layer, ids: ids.to_vec() });
        let mut rows = Vec::new();
        for (scanner, roster) in &mut self.scanned {
            rows.extend(Scanned::new(scanner, self.shape, roster.as_deref()).rows(layer, ids)?);
        }
        for (peer, base) in &mut self.shards {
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
