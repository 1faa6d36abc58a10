//! `recon.diff`, `recon.fetch_missing`, `recon.sync` and `recon.last_run`.

use pgrx::pg_sys::{Datum, Oid};
use recon_core::Result;
use recon_core::difference::{Change, Difference};
use recon_core::edition::Edition;
use recon_core::error::Cause;
use recon_core::live::{Census, Settings, Widespread};
use recon_core::metric::Tolerance;
use recon_core::row::Column;
use recon_core::space::Space;
use recon_sql::repair::Source;

use super::null_argument;
use crate::foreign::warn_of_unchecked;
use crate::output::Purpose;
use crate::peer::{Counterpart, dial};
use crate::pg::backend::Spi;
use crate::pg::call::{Call, export};
use crate::pg::error::{OrRaise, notice};
use crate::progress::Stopwatch;
use crate::report::Report;
use crate::settings;
use crate::table::given::list;
use crate::table::{
    Advice, Completion, Description, Dialect, Scanner, no_tolerance, of_row_type, read_arguments, with_table,
};
use crate::types::frame::Framing;

export!(diff, fetch_missing, sync, last_run);

fn diff(call: Call) -> Option<Datum> {
    compare(call, call.get("rel"), Purpose::List).or_raise();
    None
}

fn fetch_missing(call: Call) -> Option<Datum> {
    compare(call, Some(of_row_type(call.type_of("local")).or_raise()), Purpose::MissingRows).or_raise();
    None
}

fn sync(call: Call) -> Option<Datum> {
    compare(call, call.get("rel"), Purpose::repair(call, Source::Peer).or_raise()).or_raise();
    None
}

fn last_run(call: Call) -> Option<Datum> {
    call.result_row(&Report::last()?.values())
}

/// The local snapshot is taken before the peer's, so a row that both sides are getting is never seen as extra.
fn compare(call: Call, table: Option<Oid>, purpose: Purpose) -> Result<()> {
    let (_stopwatch, mut report) = (Stopwatch::start(), Report::begin("live"));
    let arguments = read_arguments(call, table, call.get("tolerance"))?;
    let tolerance = arguments.first_tolerance().ok_or_else(|| match &arguments.vector {
        Some(first) if !arguments.more.is_empty() => no_tolerance(first),
        _ => Cause::Argument.error(
            "a live run needs a tolerance, which recon.measure() can suggest",
            "Run SELECT * FROM recon.measure(peer, table), or pass tolerance => 0 to compare exactly.",
        ),
    })?;
    let describe = |relation| Description::new(relation, &arguments);
    with_table(table, describe, |mut description| {
        let is_listing = matches!(purpose, Purpose::List);
        match is_listing {
            true => description.show_derived(&arguments),
            false => description.copy(&arguments, matches!(purpose, Purpose::MissingRows))?,
        }
        let seed = call.get::<i64>("seed").map_or_else(rand::random, |seed| seed as u64);
        let mut peer = connect(call, &mut description, tolerance, seed)?;
        let opened = &peer.opened;
        purpose.check_row_security(opened.hides_rows, &description)?;
        if purpose.deletes() {
            warn_of_unchecked("the remote table", &opened.unchecked);
        }
        for Column { name, .. } in description.copied.iter().filter(|_| !is_listing) {
            if opened.ignored.contains(name) && !opened.copied.iter().any(|sent| sent.name == *name) {
                notice(
                    &format!(
                        "the ignored column \"{name}\" is not copied: the peer's is of another type, or may not be read"
                    ),
                    "Inserted rows take its default. Mark it LOCAL in ignore if that is meant.",
                );
            }
        }
        description.keep_copied(&opened.copied)?;

        // Rows are read as the peer reads its own, and then judged, shown and written by today's rules.
        let (compared, space) = (description.clone(), Space { metric: description.metric, tolerance });
        let is_old = compared.dialect().edition == Edition::First;
        if is_old {
            let framing = Some(Framing::new(Some(&description.storage), space.metric, tolerance.is_exact()));
            description.speak(Dialect { edition: Edition::default(), framing, ..Dialect::FIRST });
        }
        let completion = if is_old {
            Completion::of_unframed(&Spi::default(), &description, None)?
        } else {
            Completion::new(&Spi::default(), &description)?
        };
        let needs_places = purpose.needs_places(description.layout());
        let mut output = purpose.output(call, &Scanner::new(&description, "local", needs_places), space)?;
        let judged = Settings { layout: description.layout().clone(), space, ..peer.settings.clone() };
        let mut census = Census::new(&judged);
        let scanner = Scanner::new(&compared, "local", needs_places);
        let mut scanner = if is_listing { scanner } else { scanner.without_copied() };
        let totals = peer.diff(&mut scanner, &mut |mut difference| {
            completion.difference(&mut difference);
            if let (Difference::Changed { remote, local, change, .. }, true) = (&mut difference, is_old) {
                let Some(judged) = Change::between(remote, &local.row, description.layout(), space) else {
                    return Ok(());
                };
                *change = judged;
            }
            report.count(&difference);
            census.count(&difference);
            output.push(difference)
        })?;
        peer.finish()?;
        (report.local_rows, report.remote_rows) = (Some(totals.local_rows as i64), Some(totals.remote_rows as i64));
        (report.traffic, report.peer, report.resolution) =
            (peer.traffic(), Some(peer.connection().label.clone()), tolerance.get());
        report.detail("protocol", peer.protocol());
        report.detail("keyed", description.layout().is_keyed());
        report.parts(&description.origin.vector, space, description.layout());
        report.detail("seed", seed as i64);
        report.detail("slices", totals.slices);
        report.detail("rows_fetched", totals.fetched);
        drop(peer);
        let widespread = census.conclude(&mut Scanner::new(&description, "local", false).without_copied(), &totals)?;
        report.advice = doubt_arguments(&widespread, &description, space, totals.local_rows);
        output.finish(report)
    })
}

/// When most rows differ in the same way, the arguments are more likely wrong than the rows. If the fault seems to lie
/// with some columns, returns sentences that say so.
fn doubt_arguments(found: &Widespread, description: &Description, space: Space, rows: u64) -> Option<String> {
    let about = if description.layout().is_keyed() { "" } else { "about " };
    let advice = (!found.columns.is_empty())
        .then(|| Advice::new(&Spi::default(), description, found.columns.iter().map(|&(column, _)| column)).or_raise());
    let parts: Vec<_> = description.parts().zip(description.layout().spaces(space)).collect();
    let moved: Vec<_> = found.parts.iter().filter(|&&(_, moved)| moved > 100 && moved * 10 > rows * 9).collect();
    for &&(index, moved) in &moved {
        let (part, tolerance) = (list(parts[index].0.columns), parts[index].1.tolerance.get());
        let besides = advice.as_ref().map_or(String::new(), |advice| {
            format!(
                " Since {} in most rows too, the key may be wrong: it also shows that, and what to ignore.",
                advice.subject()
            )
        });
        notice(
            &format!(
                "{about}{moved} of {rows} local rows are more than {tolerance:?} from their remote rows in '{part}'"
            ),
            &format!(
                "The tolerance may be below the drift, or in other units than the metric's. recon.measure() shows the drift.{besides}"
            ),
        );
    }
    // Rows that share no vector may be no copies, and then no column is to blame.
    let advice = advice.filter(|_| found.parts.len() < parts.len())?;
    let least = found.columns.iter().map(|&(_, rows)| rows).min()?;
    let about = if about.is_empty() && found.columns.len() > 1 { "at least " } else { about };
    notice(&format!("{} in {about}{least} of {rows} local rows", advice.subject()), &advice.hint());
    Some(format!("In most rows {}. {}", advice.subject(), advice.hint()))
}

/// Opens the remote table, and has the description read rows as the peer will.
pub(super) fn connect(
    call: Call,
    description: &mut Description,
    tolerance: Tolerance,
    seed: u64,
) -> Result<Counterpart> {
    let address = call
        .get::<String>("peer")
        .ok_or_else(|| null_argument("peer", "Give a foreign server's name or a connection string."))?;
    let space = Space { metric: description.metric, tolerance };
    let settings = Settings { layout: description.layout().clone(), space, seed, memory: settings::max_memory() };
    let table = call.get("remote_rel").unwrap_or_else(|| description.relation.display());
    let mut offered = description.clone();
    description.ignores.note_in(&mut offered.origin.uncarried);
    let peer = Counterpart::open(dial(&address), table, (description, &offered), settings)?;
    description.check_ignored(&peer.opened.ignored)?;
    if peer.settings.layout.edition == Edition::First {
        notice(
            &format!(
                "the peer {} has robust_recon 0.1.0, whose summaries leave out an array's shape and a point's SRID",
                peer.connection().label
            ),
            "Rows that differ in those alone go unseen, and runs may send more. Upgrade the peer, or SET recon.protocol = auto.",
        );
    }
    Ok(peer)
}
