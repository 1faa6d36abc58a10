//! Suggests a tolerance: how far do a sample of the remote rows lie from their local twins, and from other rows?
//!
//! A suggestion is advice, and no answer rests on it. Where a constant here gives no derivation it is a judgement, which
//! the tests of `measure` hold to real embeddings, cities and image hashes.

mod alike;
mod census;
mod columns;
mod drift;
mod shortlist;
mod suggestion;
mod survey;
mod targets;
mod twins;

pub use census::{Census, Widespread};
use columns::LEAST_ROWS;
pub use columns::Unlike;
pub use shortlist::Shortlist;
use survey::{Scan, SurveyedPart, survey};
use twins::Pairings;

use super::message::{Request, as_protocol_error};
use super::{Link, Settings};
use crate::Result;
use crate::random::Stream;
use crate::row::{Layout, Row};
use crate::summary::Recipe;
use crate::table::Table;
use crate::wire::{Reader, put_varint, to_bytes};

/// A sample is held whole on both sides, so it stops at this many messages, which is well within the memory limit.
const SAMPLE_MESSAGES: usize = 8;

/// The quantile that stands for the drift of most rows: one in four may really differ without moving it.
const MOST_ROWS: f64 = 0.75;

/// Every sampled row is compared with every local one, so long tables get a smaller sample.
const SAMPLE: std::ops::RangeInclusive<usize> = 200..=1000;
const COMPARISONS: usize = 100_000_000;

/// A row's summary takes 17 or 32 bytes, so up to twice that, settling rows by their summaries saves little.
const NARROW_BYTES: usize = 64;

/// The sample of a long table is thinned to about this many bytes, which each local row is compared with: a whole one
/// of the 2,000 dimensions that pgvector can index.
const SAMPLE_BYTES: usize = 8 << 20;

/// A shard that makes a [`Shortlist`] is sent each sampled row, and usually answers with three of its own.
const CROSSINGS: usize = 4;

/// The lists of all shards are held at once, in the server's copy and in ours. This leaves as much again to spare.
const LIST_COPIES: usize = 4;

/// In so few dimensions some other row is always near, and that says nothing of how large a real change is.
const CROWDED: usize = 2;

/// Two distances of which one is this many times the other are of different kinds.
const OTHER_KIND: f64 = 100.0;

#[derive(Debug)]
pub struct Measurement {
    pub rows_sampled: usize,
    pub local_rows: u64,
    pub remote_rows: u64,
    pub parts: Vec<Spread>,
    /// The columns in which most rows differ from their twins, and those of the key in which any do.
    pub unlike: Vec<Unlike>,
    /// If twins have different keys, the columns that could be the key instead, as indexes into the layout's columns.
    pub other_keys: Option<Vec<usize>>,
}

/// What one part shows. Distances are in its metric's units, and `None` where the sample gave none.
#[derive(Debug)]
pub struct Spread {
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
    /// Ascending: the drift of each twin, and the distance from each sampled row to the nearest other.
    pub drifts: Vec<f64>,
    pub nearest: Vec<f64>,
}

/// A uniform sample of the remote rows, as a responder sends it.
pub struct Sample<'a> {
    settings: &'a Settings,
    bytes: Vec<u8>,
    left: usize,
}

impl<'a> Sample<'a> {
    /// An empty sample of a table of so many rows.
    pub fn new(settings: &'a Settings, rows: usize) -> Sample<'a> {
        let mut bytes = Vec::new();
        put_varint(&mut bytes, rows as u64);
        Sample { settings, bytes, left: (COMPARISONS / rows.max(1)).clamp(*SAMPLE.start(), *SAMPLE.end()).min(rows) }
    }

    /// The sample of a peer that has a responder.
    pub fn ask(link: &mut dyn Link, settings: &'a Settings) -> Result<Sample<'a>> {
        link.send(&to_bytes(&Request::Sample { rows: *SAMPLE.end() }))?;
        Ok(Sample { settings, bytes: link.receive()?, left: 0 })
    }

    /// How many more rows it takes.
    pub fn wanted(&self) -> usize {
        if self.bytes.len() < SAMPLE_MESSAGES * self.settings.message_bytes() { self.left } else { 0 }
    }

    /// Adds a row, if one is still [wanted](Sample::wanted).
    pub fn push(&mut self, row: Row<'_>) {
        if self.wanted() > 0 {
            self.left -= 1;
            Row { ignored: Default::default(), ..row }.write(&mut self.bytes);
        }
    }

    /// The settings that it was drawn under.
    pub fn settings(&self) -> &'a Settings {
        self.settings
    }

    /// What a [`Shortlist`] is made for.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Compares each sampled row with every local one. The settings' tolerances are not used.
    pub fn measure(&self, table: &mut dyn Table) -> Result<Measurement> {
        let mut scan = |visit: &mut dyn FnMut(&Row<'_>)| {
            let mut rows = 0;
            table.fetch(None, &mut |row, _| {
                rows += 1;
                visit(&row);
                Ok(())
            })?;
            Ok(rows)
        };
        measure_against(&mut scan, self)
    }

    /// Whether the lists of so many shards fit in memory, and are less to send than a table as long as the remote one.
    pub fn is_worth_shortlists(&self, shards: usize) -> Result<bool> {
        let drawn = Drawn::read(&self.bytes, &self.settings.layout).map_err(as_protocol_error)?;
        let are_fewer = CROSSINGS * shards * drawn.rows.len() < drawn.remote_rows as usize;
        Ok(are_fewer && CROSSINGS * shards * self.bytes.len() < self.settings.memory / LIST_COPIES)
    }

    /// As [`Sample::measure`], from the bytes of [`Shortlist`]s that between them were given each local row once.
    pub fn measure_shortlists(&self, lists: &[u8]) -> Result<Measurement> {
        let layout = &self.settings.layout;
        measure_against(&mut |visit| shortlist::read_lists(lists, layout, visit).map_err(as_protocol_error), self)
    }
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
    let mut sample = Sample::new(settings, rows);
    addresses.truncate(sample.left);
    sample.left = addresses.len();
    table.fetch(Some(&addresses), &mut |row, _| {
        sample.push(row);
        Ok(())
    })?;
    Ok(sample.bytes)
}

/// What lies near one part of a sampled row, in lengths that scale as the checksums' do, or in bits. Infinite where
/// there is none.
#[derive(Clone, Copy)]
struct Sighting {
    /// Whether the twin is known by more than being the nearest.
    is_named: bool,
    twin: f64,
    /// To the nearest row but the twin.
    other: f64,
    stranger: f64,
    /// Of the sampled value itself.
    size: f64,
    /// How far a step in one of its numbers may move it, if they are coarser than an `f32`. The least drift can tip one.
    grain: f64,
    /// Whether another sampled row has exactly this value.
    is_repeated: bool,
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

fn measure_against(scan: &mut Scan<'_>, sample: &Sample<'_>) -> Result<Measurement> {
    let Sample { settings, bytes, .. } = sample;
    let layout = &settings.layout;
    let Drawn { remote_rows, rows: sampled, is_wide } = Drawn::read(bytes, layout).map_err(as_protocol_error)?;
    let survey = survey(scan, &sampled, settings)?;
    let twins = Pairings::choose(&survey, layout);
    let parts = survey.parts.iter().enumerate();
    let parts = parts.map(|(index, part)| conclude(part, &twins.sightings(index), survey.parts.len(), is_wide));

    let (pairs, columns) = (twins.pairs(), 0..layout.columns().count());
    let least = |index: usize| if index < layout.key.len() { 1 } else { LEAST_ROWS.max(pairs.0.len() / 2 + 1) };
    let unlike = columns.clone().filter(|&index| pairs.count_differing(index) >= least(index));
    Ok(Measurement {
        rows_sampled: sampled.len(),
        local_rows: survey.local_rows,
        remote_rows,
        parts: parts.collect(),
        unlike: unlike.map(|index| pairs.unlike(index)).collect(),
        other_keys: (layout.is_keyed() && !twins.by_name)
            .then(|| columns.skip(layout.key.len()).filter(|&index| pairs.identifies(index)).collect()),
    })
}

/// Drops rows evenly, as they come in the table's order.
fn thin(sampled: &mut Vec<Row<'_>>) {
    let bytes: usize = sampled.iter().flat_map(Row::vectors).map(|vector| vector.canonical().len()).sum();
    let (all, mut index) = (sampled.len(), 0);
    let kept = (all * SAMPLE_BYTES / bytes.max(1)).max(*SAMPLE.start());
    sampled.retain(|_| {
        index += 1;
        index * kept % all < kept
    });
}

/// What the bytes of a [`Sample`] hold.
struct Drawn<'a> {
    remote_rows: u64,
    /// Those that are compared.
    rows: Vec<Row<'a>>,
    is_wide: bool,
}

impl<'a> Drawn<'a> {
    fn read(bytes: &'a [u8], layout: &Layout) -> Result<Drawn<'a>> {
        let mut reader = Reader::new(bytes);
        let remote_rows = reader.varint()?;
        let mut rows: Vec<_> = rows_of(reader.rest(), layout).take(*SAMPLE.end()).collect::<Result<_>>()?;
        let is_wide = bytes.len() > NARROW_BYTES * rows.len();
        if remote_rows > *SAMPLE.end() as u64 {
            thin(&mut rows);
        }
        Ok(Drawn { remote_rows, rows, is_wide })
    }
}

/// Rows that are written end to end. Nothing may be taken after an error.
fn rows_of<'a>(bytes: &'a [u8], layout: &Layout) -> impl Iterator<Item = Result<Row<'a>>> {
    let mut reader = Reader::new(bytes);
    std::iter::from_fn(move || (!reader.rest().is_empty()).then(|| Row::read(&mut reader, layout)))
}

fn conclude(part: &SurveyedPart, sightings: &[Sighting], parts: usize, is_wide: bool) -> Spread {
    let distance = |length: Option<f64>| length.map(|length| part.distance(length));
    let distinct = alike::set_aside(sightings, part.in_bits());
    let mut split = drift::split(&distinct, part.in_bits());
    let (nearest_p1, nearest_median) = (split.nearest.quantile(0.01), split.nearest.quantile(0.5));
    let all = |lengths: &Distances| lengths.iter().map(|length| part.distance(length)).collect();
    let nearest = all(&split.nearest);
    if parts > 1 && part.dimensions <= CROWDED {
        // The other parts tell rows apart. This one need only tell its own value from an arbitrary row's.
        let among_strangers = |row: &Sighting| match row.is_named && row.stranger.is_finite() {
            true => Sighting { other: row.stranger, ..*row },
            false => *row,
        };
        let sightings = distinct.sightings.iter().map(among_strangers).collect();
        split = drift::split(&alike::Distinct { sightings, ..distinct }, part.in_bits());
        let beyond_drift = drift::GAP * split.drifts.quantile(1.0).unwrap_or(0.0);
        split.nearest.0.retain(|&length| length > beyond_drift);
    }
    let suggestion = suggestion::suggest(&split, part.in_bits(), is_wide, parts);
    Spread {
        twins: split.drifts.len(),
        changed: split.changes.len(),
        drift_median: distance(split.drifts.quantile(0.5)),
        drift_p99: distance(split.drifts.quantile(0.99)),
        drift_max: distance(split.drifts.quantile(1.0)),
        nearest_p1: distance(nearest_p1),
        nearest_median: distance(nearest_median),
        suggested_tolerance: distance(suggestion.as_ref().map(|suggestion| suggestion.tolerance)),
        overlap: distance(suggestion.as_ref().and_then(|suggestion| suggestion.hides)),
        strict_tolerance: distance(suggestion.and_then(|suggestion| suggestion.strict)),
        far_nearer: split.far_nearer,
        drifts: all(&split.drifts),
        nearest,
    }
}
