//! The peer's end: answers requests for one table, from one transaction's snapshot.

use std::cell::RefCell;

use base64_simd::STANDARD_NO_PAD as BASE64;
use pgrx::{PgXactCallbackEvent, pg_sys, register_xact_callback};
use recon_core::error::Cause;
use recon_core::live;
use recon_core::sketch::{Local, Roster, Scanned, Shape};
use recon_core::table::Table;
use recon_core::wire::{from_bytes, to_bytes};
use recon_core::{Error, Result};

use super::{FILTER_SETTINGS, Opened, Opening, PROTOCOL, Request, Role};
use crate::pg::datum::Value;
use crate::pg::quote;
use crate::pg::scope::with_settings;
use crate::pg::spi::Query;
use crate::settings;
use crate::table::{Description, Relation, Scanner, Side};

/// What is kept between the requests of a transaction. None of it points into PostgreSQL's memory.
struct Session {
    description: Description,
    filter_settings: Vec<(&'static str, String)>,
    needs_places: bool,
    live: Option<live::Peer>,
    /// For a shard, the shape that it sketched and the rows' ids.
    sketched: Option<(Shape, Option<Roster>)>,
}

thread_local! {
    static SESSION: RefCell<Option<Session>> = const { RefCell::new(None) };
}

pub fn serve(version: i32, request: &[u8]) -> Result<Vec<u8>> {
    if version != PROTOCOL {
        return Err(Cause::Prerequisite.error(
            format!("the caller speaks protocol {version} of robust_recon, and the peer speaks protocol {PROTOCOL}"),
            "Install the same version of robust_recon on both sides.",
        ));
    }
    let request = BASE64.decode_to_vec(request).map_err(|_| Error::protocol("a request is not base64"))?;
    // The session is taken out while it works, so that an error leaves none that is half changed.
    let (session, reply) =
        match (from_bytes(&request).map_err(|_| Error::protocol("a request is malformed"))?, SESSION.take()) {
            (Request::Open(opening), _) => open(*opening)?,
            (request, Some(mut session)) => {
                let reply = with_settings(&session.filter_settings.clone(), || session.answer(request))?;
                (session, reply)
            }
            (_, None) => return Err(Error::protocol("a request came outside the transaction that opened its table")),
        };
    SESSION.set(Some(session));
    super::expect_more_like(&reply);
    Ok(BASE64.encode_type(reply))
}

fn open(opening: Opening) -> Result<(Session, Vec<u8>)> {
    let Opening { table, alias, origin, metric, mut copied, filter_settings, role } = opening;
    for event in [PgXactCallbackEvent::Commit, PgXactCallbackEvent::Abort, PgXactCallbackEvent::Prepare] {
        register_xact_callback(event, || SESSION.set(None));
    }
    let sql = "SELECT pg_catalog.to_json(pg_catalog.to_regclass($1)::pg_catalog.oid::pg_catalog.int8)";
    let oid: u32 = Query::read(sql, &[Value::text(&table)]).json().ok_or_else(|| {
        Cause::AbsentTable.error(
            format!("the peer has no table {table}"),
            "If it has another name or schema there, give that as remote_rel.",
        )
    })?;
    let (side, needs_places, live) = match role {
        Role::Remote(live) if live.layout != origin.layout => return Err(Error::protocol("a request has two layouts")),
        Role::Remote(live) => {
            (Side::Caller, false, Some(live::Settings { memory: live.memory.min(settings::max_memory()), ..live }))
        }
        Role::Shard { by_place } => (Side::Coordinator, by_place, None),
    };
    let filter_settings: Vec<_> = FILTER_SETTINGS.into_iter().zip(filter_settings).collect();
    let relation = Relation::open(Some(pg_sys::Oid::from(oid)))?;
    let description = with_settings(&filter_settings, || {
        let mut description = Description::matching(relation, origin, Some(metric), side)?;
        copied.retain(|column| {
            description.relation.column(&column.name).is_some_and(|own| own.readable && own.column() == *column)
        });
        (description.alias, description.copied) = (quote(&alias), copied);
        // A filter that means nothing here fails now, before either side has scanned.
        Scanner::new(&description, "remote", needs_places).check_filter();
        Ok::<_, Error>(description)
    })?;
    let relation = &description.relation;
    if needs_places && (relation.kind == 'v' || relation.leaves.len() != 1) {
        return Err(
            Cause::Unsupported.error(format!("the rows of {} have no one place", relation.display()), "Give a key.")
        );
    }
    let opened = Opened {
        ignored: description.origin.uncarried.iter().filter(|name| relation.column(name).is_some()).cloned().collect(),
        copied: description.copied.clone(),
        hides_rows: relation.hides_rows(),
        rows: relation.leaves.iter().map(|leaf| leaf.rows).sum(),
    };
    Ok((
        Session { description, filter_settings, needs_places, live: live.map(live::Peer::new), sketched: None },
        to_bytes(&opened),
    ))
}

impl Session {
    fn answer(&mut self, request: Request<'_>) -> Result<Vec<u8>> {
        let side = if self.live.is_some() { "remote" } else { "shard's" };
        let mut scanner = Scanner::new(&self.description, side, self.needs_places);
        match (request, &mut self.live, &self.sketched) {
            (Request::Live(request), Some(live), _) => live.answer(&mut scanner, request),
            (Request::Sketch { shape, roster }, None, _) => {
                scanner.check_key()?;
                let sketched = scanner.sketch(&shape, roster)?;
                self.sketched = Some((shape, sketched.roster));
                sketched.sketch.to_bytes()
            }
            (Request::Ids { layer }, _, Some((shape, roster))) => {
                Ok(Scanned::new(&mut scanner, shape, roster.as_deref())
                    .ids(layer)?
                    .into_iter()
                    .flat_map(u64::to_le_bytes)
                    .collect())
            }
            (Request::Rows { layer, ids }, _, Some((shape, roster))) => {
                let mut out = Vec::new();
                for found in Scanned::new(&mut scanner, shape, roster.as_deref()).rows(layer, &ids)? {
                    out.extend(found.address.to_le_bytes());
                    found.row.write(&mut out);
                }
                Ok(out)
            }
            _ => Err(Error::protocol("a request came out of turn")),
        }
    }
}
