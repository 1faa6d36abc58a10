//! Suggests a tolerance: how far do a sample of the remote rows lie from their local twins, and from other rows?

use ahash::AHashMap;

use super::message::{Request, as_protocol_error};
use super::session::Session;
use super::{Link, Settings};
use crate::metric::Metric;
use crate::random::Stream;
use crate::row::Row;
use crate::table::{Recipe, Table};
use crate::wire::{Reader, put_varint};
use crate::{Result, interrupt};

/// Every sampled row is compared with every local one, so long tables get a smaller sample.
const SAMPLE: std::ops::RangeInclusive<usize> = 200..=1000;
const COMPARISONS: usize = 100_000_000;

/// A run costs little more than the differences once the tolerance is this many times the drift.
const AMPLE: f64 = 1e4;

/// Distances are in the metric's units, and `None` where the sample gave none.
#[derive(Debug, Default)]
pub struct Measurement {
    pub rows_sampled: usize,
    /// Sampled rows that have a local twin which only drifted.
    pub twins: usize,
    pub drift_median: Option<f64>,
    pub drift_p99: Option<f64>,
    pub drift_max: Option<f64>,
    pub nearest_p1: Option<f64>,
    pub nearest_median: Option<f64>,
    pub suggested_tolerance: Option<f64>,
    /// Whether copies drift as far as some distinct rows lie apart.
    pub overlap: bool,
    pub local_rows: u64,
    pub remote_rows: u64,
}

/// The peer's part: a reservoir sample of at most `most` rows.
pub(super) fn sample(table: &mut dyn Table, settings: &Settings, most: usize) -> Result<Vec<u8>> {
    let most = most.min(*SAMPLE.end());
    let (mut stream, mut addresses, mut rows) = (Stream::new(settings.seed, "sample"), Vec::new(), 0);
    table.summarise(&Recipe::Address, &mut |_, address| {
        rows += 1;
        let slot = stream.below(rows);
        if addresses.len() < most {
            addresses.push(address);
            addresses.swap(slot, rows - 1);
        } else if slot < most {
            addresses[slot] = address;
        }
        Ok(())
    })?;
    addresses.truncate((COMPARISONS / rows.max(1)).max(*SAMPLE.start()));
    let (mut out, mut left) = (Vec::new(), addresses.len());
    put_varint(&mut out, rows as u64);
    table.fetch(Some(&addresses), &mut |mut row, _| {
        if left > 0 && out.len() < 8 * settings.message_bytes() {
            (row.ignored, left) = (Default::default(), left - 1);
            row.write(&mut out);
        }
        Ok(())
    })?;
    Ok(out)
}

/// What the local table holds near one sampled row.
struct Surroundings {
    twin: f64,
    /// The two least distances that differ from each other; exact duplicates are one.
    nearest: [f64; 2],
}

pub fn measure(table: &mut dyn Table, link: &mut dyn Link, settings: &Settings) -> Result<Measurement> {
    let (layout, metric) = (&settings.layout, settings.space.metric);
    let reply = Session::new(table, link, settings).ask(&Request::Sample { rows: *SAMPLE.end() })?;
    let (remote_rows, sampled) = read_sample(&reply, settings).map_err(as_protocol_error)?;
    let mut twins = AHashMap::<Vec<u8>, Vec<usize>>::new();
    sampled
        .iter()
        .enumerate()
        .for_each(|(index, row)| twins.entry(layout.identity(&row.record)).or_default().push(index));
    let mut found: Vec<_> =
        sampled.iter().map(|_| Surroundings { twin: f64::INFINITY, nearest: [f64::INFINITY; 2] }).collect();
    let (mut local_rows, mut distances) = (0, Vec::new());
    table.fetch(None, &mut |row, _| {
        interrupt::check();
        local_rows += 1;
        distances.clear();
        distances.extend(
            sampled
                .iter()
                .map(|other| metric.distance(&other.vector.coords, &row.vector.coords).unwrap_or(f64::INFINITY)),
        );
        for (Surroundings { nearest, .. }, &distance) in found.iter_mut().zip(&distances) {
            if distance < nearest[1] && distance != nearest[0] {
                *nearest = [distance.min(nearest[0]), distance.max(nearest[0])];
            }
        }
        for &index in twins.get(&layout.identity(&row.record)).into_iter().flatten() {
            found[index].twin = found[index].twin.min(distances[index]);
        }
        Ok(())
    })?;
    Ok(Measurement { rows_sampled: sampled.len(), local_rows, remote_rows, ..conclude(&found, metric) })
}

fn read_sample<'a>(reply: &'a [u8], settings: &Settings) -> Result<(u64, Vec<Row<'a>>)> {
    let (mut reader, mut rows) = (Reader::new(reply), Vec::new());
    let total = reader.varint()?;
    while !reader.rest().is_empty() && rows.len() < *SAMPLE.end() {
        rows.push(Row::read(&mut reader, &settings.layout)?);
    }
    Ok((total, rows))
}

fn conclude(found: &[Surroundings], metric: Metric) -> Measurement {
    let sorted = |distances: &mut dyn Iterator<Item = f64>| {
        let mut distances: Vec<f64> = distances.filter(|distance| distance.is_finite()).collect();
        distances.sort_by(f64::total_cmp);
        distances
    };
    let quantile = |sorted: &[f64], share: f64| {
        sorted.get((share * sorted.len().saturating_sub(1) as f64).round() as usize).copied()
    };
    let nearest = sorted(&mut found.iter().map(|row| row.nearest[usize::from(row.nearest[0] == row.twin)]));
    let (nearest_p1, nearest_median) = (quantile(&nearest, 0.01), quantile(&nearest, 0.5));

    // A pair far beyond most others is a row that changed or is missing, and no measure of drift.
    let mut drifts = sorted(&mut found.iter().map(|row| row.twin));
    let usual = quantile(&drifts, 0.75).unwrap_or(0.0);
    let scaled = |distance: f64, factor: f64| match metric {
        Metric::Hamming => distance * factor,
        _ => metric.from_embedded(metric.to_embedded(distance) * factor),
    };
    let cut = if usual > 0.0 {
        scaled(usual, 30.0)
            .min(nearest_median.map_or(f64::INFINITY, |median| scaled(median, 0.5)).max(scaled(usual, 3.0)))
    } else {
        nearest_p1.map_or(0.0, |p1| scaled(p1, 0.25))
    };
    drifts.retain(|&drift| drift <= cut);

    let (drift_p99, drift_max) = (quantile(&drifts, 0.99), drifts.last().copied());
    let overlap = drift_p99.zip(nearest_p1).is_some_and(|(drift, nearest)| drift >= nearest);
    let suggested_tolerance = drift_max.map(|drift| match nearest_p1 {
        Some(nearest) if drift == 0.0 => scaled(nearest, 1e-3),
        Some(nearest) if drift < nearest => {
            let between = scaled(drift, (metric.to_embedded(nearest) / metric.to_embedded(drift)).sqrt());
            between.max(scaled(nearest, 0.1).min(scaled(drift, AMPLE)))
        }
        // Summaries can settle a pair only when it is well within the tolerance.
        Some(_) => scaled(drift, 2.0),
        None => scaled(drift, 100.0),
    });
    Measurement {
        twins: drifts.len(),
        drift_median: quantile(&drifts, 0.5),
        drift_p99,
        drift_max,
        nearest_p1,
        nearest_median,
        suggested_tolerance,
        overlap,
        ..Measurement::default()
    }
}
