//! The peer's end: answers requests for one table, from one transaction's snapshot.

use std::cell::RefCell;
use std::rc::Rc;

use base64_simd::STANDARD_NO_PAD as BASE64;
use pgrx::{PgXactCallbackEvent, pg_sys, register_xact_callback};
use recon_core::edition::Edition;
use recon_core::error::Cause;
use recon_core::live;
use recon_core::sketch::{Directory, Local, Shape};
use recon_core::table::{Lookup, Table};
use recon_core::tracking::Ledger;
use recon_core::wire::{Reader, put_value, to_bytes};
use recon_core::{Error, Result, septets};
use recon_sql::quote;

use super::message::{FILTER_SETTINGS, Message, Opened, Opening, Role, Terms};
use crate::foreign::{Policies, Watch};
use crate::pg::backend::Spi;
use crate::pg::datum::Value;
use crate::pg::scope::{is_valid_setting, setting, with_settings};
use crate::pg::spi::Query;
use crate::table::{self, Description, Dialect, Offer, Scanner, Side, check_filter, has_policy, hold, no_remote_table};
use crate::{settings, tracking};

/// What is kept between the requests of a transaction. None of it points into PostgreSQL's memory.
struct Serving {
    description: Description,
    filter_settings: Vec<(&'static str, String)>,
    needs_places: bool,
    live: Option<live::Responder>,
    ledger: Option<Rc<Ledger>>,
    /// For a shard, the shape that it sketched and the rows' ids.
    sketched: Option<(Shape, Option<Directory>)>,
    /// Until the first scan, after which postgres_fdw holds its locks.
    watch: Option<Watch>,
}

thread_local! {
    static SERVING: RefCell<Option<Serving>> = const { RefCell::new(None) };
}

pub fn serve(version: i32, request: &[u8]) -> Result<Vec<u8>> {
    if !Edition::ALL.iter().any(|edition| edition.protocol() == version) {
        let newest = Edition::ALL[0].protocol();
        return Err(Cause::Prerequisite.error(
            format!(
                "the caller speaks protocol {version} of robust_recon, and the peer speaks up to protocol {newest}"
            ),
            "Install the same version of robust_recon on both sides.",
        ));
    }
    let request = BASE64.decode_to_vec(request).map_err(|_| Error::protocol("a request is not base64"))?;
    // This is taken out while it works, so that an error leaves none that is half changed.
    let (serving, reply) =
        match (read(&request).map_err(|_| Error::protocol("a request is malformed"))?, SERVING.take()) {
            ((Message::Open(opening), (dialect, tracks)), _) => open(*opening, dialect, tracks)?,
            ((request, _), Some(mut serving)) => {
                let reply = with_settings(&serving.filter_settings.clone(), || serving.answer(request))?;
                let reply = match serving.watch.take() {
                    Some(watch) => watch.judge(Ok(reply))?,
                    None => reply,
                };
                (serving, reply)
            }
            (_, None) => return Err(Error::protocol("a request came outside the transaction that opened its table")),
        };
    SERVING.set(Some(serving));
    super::expect_more_like(&reply);
    Ok(if version == Edition::First.protocol() { BASE64.encode_type(reply) } else { septets::encode(&reply) })
}

/// A request, and what protocol 2 puts after it: a dialect, and whether the caller would use tracking.
fn read(bytes: &[u8]) -> Result<(Message<'_>, (Dialect, bool))> {
    let mut reader = Reader::new(bytes);
    let message = reader.value()?;
    let more = if reader.rest().is_empty() { (Dialect::FIRST, false) } else { reader.value()? };
    reader.finish().map(|()| (message, more))
}

/// The caller's settings. One that this server lacks, such as a time zone, matters only where an expression is run.
fn usable_settings(values: Vec<String>, runs_expressions: bool) -> Result<Vec<(&'static str, String)>> {
    let path = values.get(FILTER_SETTINGS.len()).map(|first| match setting("search_path") {
        own if own.trim().is_empty() => ("search_path", first.clone()),
        own => ("search_path", format!("{first},{own}")),
    });
    let (usable, lacking): (Vec<_>, Vec<_>) =
        FILTER_SETTINGS.into_iter().zip(values).chain(path).partition(|(name, value)| is_valid_setting(name, value));
    match lacking.first().filter(|_| runs_expressions) {
        Some((name, value)) => Err(Cause::Argument.error(
            format!("the peer does not know the caller's {name} \"{value}\", on which a filter or a view may depend"),
            format!("SET {name} to a value that both servers know."),
        )),
        None => Ok(usable),
    }
}

fn open(opening: Opening, dialect: Dialect, tracks: bool) -> Result<(Serving, Vec<u8>)> {
    let Opening { table, alias, origin, metric, copied, filter_settings, role } = opening;
    for event in [PgXactCallbackEvent::Commit, PgXactCallbackEvent::Abort, PgXactCallbackEvent::Prepare] {
        register_xact_callback(event, || SERVING.set(None));
    }
    let sql = "SELECT pg_catalog.to_json(pg_catalog.to_regclass($1)::pg_catalog.oid::pg_catalog.int8)";
    let oid: u32 = Query::read(sql, &[Value::text(&table)]).json().ok_or_else(|| no_remote_table(&table))?;
    let (side, needs_places, mut live) = match role {
        Role::Remote(live) if live.layout != origin.layout => return Err(Error::protocol("a request has two layouts")),
        Role::Remote(mut live) => {
            live.memory = live.memory.min(settings::max_memory());
            (Side::Caller, false, Some(live))
        }
        Role::Shard { by_place } => (Side::Coordinator, by_place, None),
    };
    let relation = table::open(Some(pg_sys::Oid::from(oid)))?;
    let filter_settings = usable_settings(filter_settings, origin.filter.is_some() || relation.kind == 'v')?;
    let (description, watch) = with_settings(&filter_settings, || {
        origin.filter.as_deref().map(check_filter).transpose()?;
        let description = Offer { alias: quote(&alias), origin, metric, copied, dialect }.accept(relation, side)?;
        let watch = Watch::begin(&description)?;
        hold(&description)?;
        table::begin_shards(&description)?;
        // A filter that means nothing here fails now, before either side has scanned.
        if !(description.reads_nothing_else() && description.relation.readable) {
            Scanner::new(&description, "remote", needs_places).check_filter();
        }
        Ok::<_, Error>((description, Some(watch)))
    })?;
    let relation = &description.relation;
    if needs_places && (relation.kind == 'v' || relation.leaves.len() != 1) {
        return Err(
            Cause::Unsupported.error(format!("the rows of {} have no one place", relation.display()), "Give a key.")
        );
    }
    let foreign = Policies::under(relation);
    let in_function = || with_settings(&filter_settings, || description.has_policy_in_function(&Spi::default(), &[]));
    let hides_rows = foreign.hide_rows || has_policy(relation) || in_function()?;
    let opened = Opened::of(&description, hides_rows, foreign.unchecked);
    live.iter_mut().for_each(|live| live.layout = description.layout().clone());
    let tracked = |live| with_settings(&filter_settings, || tracking::open(&description, live));
    let (offer, ledger) = live.as_ref().filter(|_| tracks).map(tracked).unwrap_or_default();
    let mut reply = to_bytes(&opened);
    if description.layout().edition != Edition::First {
        put_value(&mut reply, &Terms::of(&description));
        put_value(&mut reply, &(&opened.unchecked, offer, description.may_sum_on_shards(), settings::max_memory()));
    }
    Ok((
        Serving {
            description,
            filter_settings,
            needs_places,
            live: live.map(live::Responder::new),
            ledger,
            sketched: None,
            watch,
        },
        reply,
    ))
}

impl Serving {
    fn answer(&mut self, request: Message<'_>) -> Result<Vec<u8>> {
        let side = if self.live.is_some() { "remote" } else { "shard's" };
        let mut scanner = Scanner::new(&self.description, side, self.needs_places);
        scanner.ledger.clone_from(&self.ledger);
        match (request, &mut self.live, &self.sketched) {
            (Message::Live(request), Some(live), _) => live.answer(&mut scanner, request),
            (Message::Sketch { mut shape, directory }, None, _) => {
                self.description.dialect().complete(&mut shape);
                scanner.check_key()?;
                let mut sketched = scanner.sketch(&shape, directory)?;
                if self.description.dialect().edition == Edition::First {
                    // A coordinator of 0.1.0 gets the bytes that it would make itself.
                    sketched.sketch.shape.origin.clone_from(&shape.origin);
                }
                self.sketched = Some((shape, sketched.directory));
                sketched.sketch.to_bytes()
            }
            (Message::Ids { layer }, _, Some((shape, directory))) => {
                Ok(Lookup::new(&mut scanner, shape, directory.as_ref())
                    .ids(layer)?
                    .into_iter()
                    .flat_map(u64::to_le_bytes)
                    .collect())
            }
            (Message::Rows { layer, ids }, _, Some((shape, directory))) => {
                let mut out = Vec::new();
                for found in Lookup::new(&mut scanner, shape, directory.as_ref()).rows(layer, &ids)? {
                    out.extend(found.address.to_le_bytes());
                    found.row.write(&mut out);
                }
                Ok(out)
            }
            (Message::Shortlist { sample, space }, None, _) => scanner.shortlist(sample, space),
            _ => Err(Error::protocol("a request came out of turn")),
        }
    }
}
