//! `recon.push`: a live run whose repair is of the peer's table.

use std::cell::OnceCell;

use pgrx::pg_sys::{Datum, Oid};
use recon_core::Result;
use recon_core::edition::Edition;
use recon_core::error::Cause;
use recon_core::row::Column;
use recon_sql::connection::Traffic;
use recon_sql::repair::{Outside, Site, Source};
use recon_sql::report::agree_on_copied;
use recon_sql::types::field::common_class;

use super::run::{Tally, connect_by, read_live, read_peer};
use crate::output::read_options;
use crate::peer::{Counterpart, Older, Opened, Transactions};
use crate::pg::backend::Spi;
use crate::pg::call::{Call, export};
use crate::pg::error::{OrRaise, notice, warning};
use crate::pg::scope::{is_read_only, with_snapshot};
use crate::progress::{self, Stopwatch};
use crate::report::Report;
use crate::table::{Arguments, Completion, Description, Remote, Scanner, hides_rows, with_table};

export!(push);

fn push(call: Call) -> Option<Datum> {
    repair_peer(call, call.get("rel")).or_raise();
    None
}

fn repair_peer(call: Call, table: Option<Oid>) -> Result<()> {
    let (_stopwatch, mut report) = (Stopwatch::start(), Report::begin("live"));
    let (options, (arguments, tolerance, seed)) = (read_options(call)?, read_live(call, table)?);
    let (mut result, dry_run, target) = (call.result_set(), options.dry_run, OnceCell::new());
    let mut abandoned = Traffic::default();
    let describe = |relation| Description::new(relation, &arguments);
    let (mut outside, peer, transactions) = with_table(table, describe, |mut description| {
        let (address, name) = read_peer(call, &description)?;
        let transactions = Transactions::new(address, (!dry_run).then(|| name.clone()));
        let (mut peer, mut described) = loop {
            let peer = connect_by(transactions.dial(), name.clone(), &mut description, tolerance, seed, Older::Remote)?;
            transactions.begin_comparing(peer.connection());
            let described = describe_target(&peer, &description)?;
            if !description.defer_to(&described.relation, &arguments)? {
                break (peer, described);
            }
            // The peer has agreed to compare other columns than its table calls for, which is rare.
            abandoned = abandoned + peer.traffic();
        };
        // This may read the table, and so comes after the peer's snapshot.
        let hidden = options.deletes && hides_rows(&description)?;
        let options = options.under_row_security(hidden, &description, Source::Caller)?;
        copy_to(&mut described, &mut description, &arguments)?;
        let target = target.get_or_init(|| described);

        let (settings, connection) = (peer.settings.clone(), peer.connection());
        let site = Site { meaning: peer.meaning(target), memory: settings.memory, number: 0 };
        let mut outside = Outside::new(connection, target, options, settings.space, Source::Caller, site)?;
        outside.compared_with(&description);
        let completion = Completion::new(connection, target)?;
        // The repaired side's snapshot is the older, so a row that both sides are getting is never seen as extra.
        with_snapshot(|| {
            let mut tally = Tally::new(&description, &settings, &mut report);
            let mut scanner = Scanner::new(&description, "local", false);
            let totals = peer.diff(&mut scanner, &mut |mut difference| {
                completion.difference(&mut difference);
                tally.count(&difference);
                outside.push(&difference.reversed())
            })?;
            tally.note(&peer, &totals);
            tally.advise(&totals)
        })?;
        report.reverse();
        outside.locate(peer.connection())?;
        Ok((outside, peer, transactions))
    })?;

    let (mut connection, earlier) = peer.into_connection();
    let table = target.get().expect("the peer's table was described").relation.display();
    let mode = Outside::writing_mode(std::slice::from_ref(&outside));
    transactions.begin_writing(&mut connection, mode, report.missing + report.extra + report.changed);
    let announce = |rows| progress::tick(|| format!("writing {rows} rows to {table} on the peer"));
    let outcome = outside.write(&connection, &report.compared(), &announce)?;
    let commits = !dry_run && outcome.done.total() + outcome.skipped > 0;
    outside.advance_sequences(&connection)?;

    // Whatever can fail here does so before the peer commits.
    report.traffic =
        abandoned + earlier + if commits { connection.traffic_with_commit() } else { connection.traffic() };
    report.detail("push", true);
    report.conclude_repair(outcome, dry_run);
    match (dry_run, is_read_only()) {
        (true, _) => {}
        (_, true) => warning(
            "this push is not logged in recon.runs, because the transaction is read-only",
            "Keep the report that it returns, if you need a record.",
        ),
        _ => report.log(&table),
    }
    result.push(&report.values());
    if commits {
        connection.commit()?;
    }
    report.remember();
    Ok(())
}

/// Describes the peer's table for writing.
fn describe_target(peer: &Counterpart, description: &Description) -> Result<Description> {
    if description.dialect().edition == Edition::First {
        return Err(Cause::Prerequisite.error(
            format!(
                "the peer {} has robust_recon 0.1.0, whose protocol does not serve a push",
                peer.connection().label
            ),
            "Upgrade the peer, or SET recon.protocol = auto.",
        ));
    }
    let (name, mut offered) = (&peer.opening.table, description.clone());
    offered.origin.filter.clone_from(&peer.opening.origin.filter);
    Remote::open(peer.connection(), name, false, &offered).map(|remote| remote.description)
}

/// Has local rows carry the ignored columns that this side may read, and that the peer's table can take.
fn copy_to(target: &mut Description, description: &mut Description, arguments: &Arguments) -> Result<()> {
    description.copy(arguments, false)?;
    let mut opened = Opened::of(target, false, Vec::new());
    let takes = |column: &&Column| {
        let theirs = target.relation.column(&column.name);
        theirs.is_some_and(|theirs| common_class(&theirs.column().class, &column.class).is_some())
    };
    opened.copied = description.copied.iter().filter(takes).cloned().collect();
    agree_on_copied(&Spi::default(), description, &opened)?;

    let relation = &description.relation;
    description.copied.retain(|Column { name, .. }| {
        let column = relation.column(name).expect("a copied column is there");
        // With COPY, the scan is refused for want of the privilege.
        let is_withheld = !column.readable && !arguments.copy.contains(name);
        if is_withheld {
            notice(
                &format!("the ignored column \"{name}\" is not copied: the local one may not be read"),
                "Inserted rows take its default. Mark it LOCAL in ignore if that is meant.",
            );
        }
        !is_withheld && column.sources.is_empty()
    });
    (target.copied, target.always_written) = (description.copied.clone(), description.always_written.clone());
    (target.ignores, target.clauses) = (description.ignores.clone(), description.clauses.clone());
    Ok(())
}
