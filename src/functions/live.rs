//! `recon.diff`, `recon.fetch_missing`, `recon.sync` and `recon.last_run`.

use pgrx::pg_sys::{Datum, Oid};
use recon_core::Result;
use recon_core::difference::{Change, Difference};
use recon_core::edition::Edition;
use recon_core::live::Settings;
use recon_core::space::Space;
use recon_sql::repair::Source;
use recon_sql::report::agree_on_copied;

use super::run::{Tally, connect, read_live};
use crate::foreign::warn_of_unchecked;
use crate::output::Purpose;
use crate::peer::Older;
use crate::pg::backend::Spi;
use crate::pg::call::{Call, export};
use crate::pg::error::OrRaise;
use crate::progress::Stopwatch;
use crate::report::Report;
use crate::table::{Completion, Description, Dialect, Scanner, of_row_type, with_table};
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
    let (table, purpose) = (call.get("rel"), Purpose::repair(call, Source::Peer).or_raise());
    let writes = matches!(&purpose, Purpose::Repair(options, _) if !options.dry_run);
    compare(call, table, purpose).or_raise();
    table.filter(|_| writes).into_iter().for_each(crate::tracking::refresh_after_repair);
    None
}

fn last_run(call: Call) -> Option<Datum> {
    call.result_row(&Report::last()?.values())
}

/// The local snapshot is taken before the peer's, so a row that both sides are getting is never seen as extra.
fn compare(call: Call, table: Option<Oid>, purpose: Purpose) -> Result<()> {
    let (_stopwatch, mut report) = (Stopwatch::start(), Report::begin("live"));
    let (arguments, tolerance, seed) = read_live(call, table)?;
    let describe = |relation| Description::new(relation, &arguments);
    with_table(table, describe, |mut description| {
        let is_listing = matches!(purpose, Purpose::List);
        match is_listing {
            true => description.show_derived(&arguments),
            false => description.copy(&arguments, matches!(purpose, Purpose::MissingRows))?,
        }
        purpose.begin_shards(&description)?;
        let mut peer = connect(call, &mut description, tolerance, seed, Older::Local)?;
        let opened = &peer.opened;
        let purpose = purpose.under_row_security(opened.hides_rows, &description)?;
        if purpose.deletes() {
            warn_of_unchecked("the remote table", &opened.unchecked);
        }
        match is_listing {
            true => description.keep_copied(&opened.copied)?,
            false => agree_on_copied(&Spi::default(), &mut description, opened)?,
        }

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
        let mut tally = Tally::new(&description, &judged, &mut report);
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
            tally.count(&difference);
            output.push(difference)
        })?;
        peer.finish()?;
        tally.note(&peer, &totals);
        drop(peer);
        tally.advise(&totals)?;
        output.finish(report)
    })
}
