//! Suggests a tolerance: how far do a sample of the remote rows lie from their local twins, and from other rows?

mod drift;
mod suggestion;

use ahash::{AHashMap, RandomState};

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

/// A row's summary takes 17 or 32 bytes, so up to twice that, settling rows by their summaries saves little.
const NARROW_BYTES: usize = 64;

/// Distances are in the metric's units, and `None` where the sample gave none.
#[derive(Debug, Default)]
pub struct Measurement {
    pub rows_sampled: usize,
    /// Sampled rows that have a local twin which only drifted.
    pub twins: usize,
    /// Those whose twin, or else whose nearest row, is too far for that.
    pub changed: usize,
    pub drift_median: Option<f64>,
    pub drift_p99: Option<f64>,
    pub drift_max: Option<f64>,
    pub nearest_p1: Option<f64>,
    pub nearest_median: Option<f64>,
    pub suggested_tolerance: Option<f64>,
    /// The distance between some rows that really differ, if the suggested tolerance takes them for equal.
    pub overlap: Option<f64>,
    /// With an overlap, a tolerance that has none but fetches most rows.
    pub strict_tolerance: Option<f64>,
    /// How many twins are so much nearer than the rest that what is taken for drift may be change.
    pub far_nearer: Option<usize>,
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
#[derive(Clone)]
struct Surroundings {
    /// How many rows have its key or, keyless, its other columns.
    namesakes: u64,
    /// The nearest of those, and the two nearest of all. Each is a distance and a hash of the vector, by which exact
    /// duplicates are one.
    twin: (f64, u64),
    nearest: [(f64, u64); 2],
    /// The distance to an arbitrary row.
    stranger: f64,
}

/// The same once every row is seen, in lengths that scale as the checksums' do, or in bits. Infinite where there is none.
struct Sighting {
    /// Whether the twin is known by more than being the nearest.
    is_named: bool,
    twin: f64,
    /// To the nearest row but the twin.
    other: f64,
    stranger: f64,
}

/// Finite distances, in ascending order.
struct Distances(Vec<f64>);

impl Distances {
    fn of(distances: impl Iterator<Item = f64>) -> Distances {
        let mut distances: Vec<f64> = distances.filter(|distance| distance.is_finite()).collect();
        distances.sort_by(f64::total_cmp);
        Distances(distances)
    }

    fn len(&self) -> usize {
        self.0.len()
    }

    fn iter(&self) -> impl Iterator<Item = f64> {
        self.0.iter().copied()
    }

    fn quantile(&self, share: f64) -> Option<f64> {
        self.0.get((share * self.len().saturating_sub(1) as f64).round() as usize).copied()
    }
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
    let none = (f64::INFINITY, 0);
    let mut found =
        vec![Surroundings { namesakes: 0, twin: none, nearest: [none; 2], stranger: none.0 }; sampled.len()];
    let (mut local_rows, mut distances, hasher) = (0, Vec::new(), RandomState::with_seeds(0, 0, 0, 0));
    table.fetch(None, &mut |row, _| {
        interrupt::check();
        local_rows += 1;
        distances.clear();
        distances
            .extend(sampled.iter().map(|other| metric.between(&other.vector, &row.vector).unwrap_or(f64::INFINITY)));
        let hash = hasher.hash_one(row.vector.canonical());
        for (Surroundings { nearest, .. }, &distance) in found.iter_mut().zip(&distances) {
            if distance < nearest[0].0 {
                *nearest = [(distance, hash), nearest[0]];
            } else if distance < nearest[1].0 && hash != nearest[0].1 {
                nearest[1] = (distance, hash);
            }
        }
        for &index in twins.get(&layout.identity(&row.record)).into_iter().flatten() {
            found[index].namesakes += 1;
            if distances[index] < found[index].twin.0 {
                found[index].twin = (distances[index], hash);
            }
        }
        // Any pairing will do, as the sample is random.
        if let Some(index) =
            (local_rows as usize).checked_rem(found.len()).filter(|&index| distances[index].is_finite())
        {
            found[index].stranger = distances[index];
        }
        Ok(())
    })?;
    let is_wide = reply.len() > NARROW_BYTES * sampled.len();
    Ok(Measurement { rows_sampled: sampled.len(), local_rows, remote_rows, ..conclude(&found, metric, is_wide) })
}

fn read_sample<'a>(reply: &'a [u8], settings: &Settings) -> Result<(u64, Vec<Row<'a>>)> {
    let (mut reader, mut rows) = (Reader::new(reply), Vec::new());
    let total = reader.varint()?;
    while !reader.rest().is_empty() && rows.len() < *SAMPLE.end() {
        rows.push(Row::read(&mut reader, &settings.layout)?);
    }
    Ok((total, rows))
}

fn conclude(found: &[Surroundings], metric: Metric, is_wide: bool) -> Measurement {
    let in_bits = metric == Metric::Hamming;
    let length =
        |distance: f64| if in_bits || distance.is_infinite() { distance } else { metric.to_embedded(distance) };
    let distance =
        |length: Option<f64>| length.map(|length| if in_bits { length } else { metric.from_embedded(length) });
    let sighting = |row: &Surroundings| Sighting {
        is_named: row.namesakes == 1,
        twin: length(row.twin.0),
        other: length(row.nearest[usize::from(row.nearest[0] == row.twin)].0),
        stranger: if row.stranger == row.twin.0 { f64::INFINITY } else { length(row.stranger) },
    };
    let split = drift::split(&found.iter().map(sighting).collect::<Vec<_>>(), in_bits);
    let suggestion = suggestion::suggest(&split, in_bits, is_wide);
    Measurement {
        twins: split.drifts.len(),
        changed: split.changes.len(),
        drift_median: distance(split.drifts.quantile(0.5)),
        drift_p99: distance(split.drifts.quantile(0.99)),
        drift_max: distance(split.drifts.quantile(1.0)),
        nearest_p1: distance(split.nearest.quantile(0.01)),
        nearest_median: distance(split.nearest.quantile(0.5)),
        suggested_tolerance: distance(suggestion.as_ref().map(|suggestion| suggestion.tolerance)),
        overlap: distance(suggestion.as_ref().and_then(|suggestion| suggestion.hides)),
        strict_tolerance: distance(suggestion.and_then(|suggestion| suggestion.strict)),
        far_nearer: split.far_nearer,
        ..Measurement::default()
    }
}
