//! A look at the first few local rows, for how wide they are and how their parts are best projected.
//!
//! Rows that are unlike these cost more bytes, and are still judged rightly.

use std::time::Duration;

use recon_core::Result;
use recon_core::live::Settings;
use recon_core::live::stateless::{Scale, Scales};
use recon_core::metric::Metric;
use recon_core::row::Row;
use recon_core::vector::Vector;

use super::row::RowFormat;
use super::server::Server;
use super::sums::{from, takes_singles};
use crate::table::given::list;
use crate::table::{Description, StoredPart};
use crate::types::storage::Kind;
use crate::{quote, show};

const ROWS: usize = 32;

const PLACES: [&str; 2] = ["this database", "the peer's database"];

/// Taking this many numbers apart one by one costs a side about half a second.
const SLOW_NUMBERS: usize = 1_000_000;

/// A server is allowed this long for each such number, which is some ten times what 32 lanes take.
const WAIT_PER_NUMBER: Duration = Duration::from_micros(20);

pub struct Glance {
    /// `None` if there are no rows.
    pub width: Option<usize>,
    pub scales: Scales,
    /// For each part, whether a side may not call the functions that give its numbers.
    pub opaque: Vec<bool>,
}

impl Glance {
    /// Each pair is the local side's and the remote side's. Says so if a part has no cheap way through so many `rows`.
    pub fn take(
        servers: [&Server<'_>; 2],
        sides: [&Description; 2],
        settings: &Settings,
        rows: usize,
    ) -> Result<Glance> {
        let [local, _] = sides;
        let first = first_rows(servers[0], local, "true", settings)?;
        let width = first.iter().map(Row::width).sum::<usize>().checked_div(first.len());
        let (mut scales, mut opaque) = (Vec::new(), Vec::new());
        for (index, (parts, space)) in
            local.parts().zip(sides[1].parts()).zip(settings.layout.spaces(settings.space)).enumerate()
        {
            let of_part = |rows: &[Row<'static>]| -> Vec<Vector<'static>> {
                rows.iter().filter_map(|row| row.vectors().nth(index).cloned()).collect()
            };
            let (parts, mut vectors) = (<[StoredPart<'_>; 2]>::from(parts), of_part(&first));
            let is_drifting = !space.tolerance.is_exact() && width.is_some();
            if is_drifting
                && let [column] = parts[0].columns
                && vectors.iter().all(|vector| vector.coords.is_empty())
            {
                let is_there = format!("{}.{} IS NOT NULL", local.alias, quote(column));
                vectors = of_part(&first_rows(servers[0], local, &is_there, settings)?);
            }
            let is_castable = parts.iter().all(|part| takes_singles(part.storage, space.metric));
            let lacking = servers.iter().rposition(|server| server.facts.usable_pgvector().is_none());
            let scale = Scale::new(space, &vectors, is_castable && lacking.is_none());
            if is_drifting && scale.singles.is_none() {
                tell_if_slow(servers, &parts, &scale, lacking.filter(|_| is_castable), rows);
                let numbers = rows.saturating_mul(scale.numbers).try_into().unwrap_or(u32::MAX);
                servers.iter().for_each(|server| server.connection.allow(WAIT_PER_NUMBER * numbers));
            }
            opaque.push(is_opaque(servers, &parts));
            scales.push(scale);
        }
        Ok(Glance { width, opaque, scales: Scales::new(scales, settings.layout.is_keyed()) })
    }
}

fn first_rows(
    server: &Server<'_>,
    table: &Description,
    condition: &str,
    settings: &Settings,
) -> Result<Vec<Row<'static>>> {
    let mut compared = table.clone();
    compared.copied.clear();
    let format = RowFormat::new(&compared);
    server.start(
        format!("SELECT {} {} WHERE {} AND {condition} LIMIT {ROWS}", format.sql(), from(table), table.condition()),
        None,
    )?;
    let (mut rows, mut kept) = (Vec::new(), 0);
    server.finish(&mut |bytes| {
        if kept < 4 * settings.message_bytes() {
            kept += bytes.len();
            rows.push(format.read(bytes)?);
        }
        Ok(())
    })?;
    Ok(rows)
}

/// Whether a side may not use PostGIS, which it then says.
fn is_opaque(servers: [&Server<'_>; 2], parts: &[StoredPart<'_>; 2]) -> bool {
    let is_closed = |&side: &usize| {
        parts[side].storage.has_srids() && servers[side].facts.closed.contains(&parts[side].storage.types[0].schema)
    };
    let Some(side) = [1, 0].into_iter().find(is_closed) else { return false };
    servers[0].connection.notice(
        &format!(
            "stock SQL cannot read the coordinates of '{}', so every row that has drifted is fetched",
            list(parts[0].columns)
        ),
        &grant(&parts[side].storage.types[0].schema, side),
    );
    true
}

fn grant(schema: &str, side: usize) -> String {
    format!("Grant the role USAGE on the schema {} in {}.", show(schema), PLACES[side])
}

/// `lacking` is the side on which pgvector is all that is wanting.
fn tell_if_slow(
    servers: [&Server<'_>; 2],
    parts: &[StoredPart<'_>; 2],
    scale: &Scale,
    lacking: Option<usize>,
    rows: usize,
) {
    let is_point = |part: &StoredPart<'_>| {
        matches!(part.storage.kind, Kind::Scalars | Kind::Point | Kind::Geometry | Kind::Geography)
    };
    let message =
        format!("stock SQL takes each vector of '{}' apart number by number, which is slow", list(parts[0].columns));
    let native = "With robust_recon 0.2.0 on the peer, a native run needs no such help.";
    match lacking {
        Some(side) => {
            let cure = match &servers[side].facts.pgvector {
                Some(schema) => format!("pgvector would speed it up. {}", grant(schema, side)),
                None => format!("Run CREATE EXTENSION vector (pgvector) in {}; the column can keep its type.", PLACES[side]),
            };
            servers[0].connection.notice(&message, &format!("{cure} {native}"));
        }
        None if parts.iter().all(is_point) || scale.space.metric == Metric::Sphere || rows * scale.numbers < SLOW_NUMBERS => {}
        None => servers[0].connection.notice(
            &message,
            &format!(
                "pgvector speeds up only dense vectors of one length up to 16,000, at a tolerance above about a 50,000th of their norm. {native}"
            ),
        ),
    }
}
