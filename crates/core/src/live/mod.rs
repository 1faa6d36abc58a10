//! The live protocols. The local side asks and decides; the [`Responder`] only answers.
//!
//! Both protocols narrow the table down to suspects by cheap summaries, then fetch those rows and decide by their true
//! distance. So a summary can cost bytes or, once in a million, miss a row, but never makes a false one.
//!
//! A peer that has no responder is compared by [`stateless`].

mod bands;
mod decide;
mod descent;
mod gap;
mod keyed;
mod keyless;
mod measure;
mod message;
mod nearby;
pub mod rateless;
mod reach;
mod responder;
mod roster;
mod session;
mod sorted;
pub mod stateless;
mod tree;
mod vouch;

use serde::{Deserialize, Serialize};

pub use measure::{Census, Measurement, Sample, Shortlist, Spread, Unlike, Widespread};
pub use responder::Responder;
use session::Session;

use crate::Result;
use crate::difference::Difference;
use crate::edition::Edition;
use crate::row::Layout;
use crate::space::Space;
use crate::summary::Stretch;
use crate::table::Table;
use crate::tracking::Basis;

/// Carries one request at a time. Work done between the two calls overlaps with the peer's.
pub trait Link {
    fn send(&mut self, request: &[u8]) -> Result<()>;
    fn receive(&mut self) -> Result<Vec<u8>>;

    /// Whether close lanes may settle a keyless row. If not, the row itself is fetched.
    fn trusts_lanes(&self) -> bool {
        true
    }
}

/// What both sides must agree on. The layout's edition is the protocol.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    pub layout: Layout,
    pub space: Space,
    pub seed: u64,
    /// The bytes that a side may hold. A table that needs more is compared in slices.
    pub memory: usize,
    /// That of a side's tracking, by which both sides then summarise their rows. A request of its own carries it.
    #[serde(skip)]
    pub basis: Option<Basis>,
}

impl Settings {
    /// `memory` is in bytes, and bounds each side.
    pub fn new(layout: Layout, space: Space, seed: u64, memory: usize) -> Settings {
        Settings { layout, space, seed, memory, basis: None }
    }

    /// Has a keyed run summarise rows as a tracked table does. They are still judged by its own tolerances.
    pub fn adopt(&mut self, basis: Basis) -> Result<()> {
        if !self.layout.is_keyed() || !basis.serves(&self.layout, self.space) {
            return Err(crate::Error::protocol("a side's tracking does not serve this run"));
        }
        (self.seed, self.basis) = (basis.seed, Some(basis));
        Ok(())
    }

    /// The settings for a peer that has only the first edition, whose lanes are not [stretched](Stretch). With a key, a
    /// tolerance that is smaller by a random factor stretches them all alike, which leaves a round change unseen once
    /// in some thousands of runs. The caller must then judge each changed row again.
    pub fn for_first_edition(&self) -> Settings {
        let mut settings = self.clone();
        settings.layout.edition = Edition::First;
        if self.layout.is_keyed() {
            let shrunk = self.space.tolerance.get() / Stretch::common(self.seed);
            settings.space.tolerance = shrunk.try_into().unwrap_or(self.space.tolerance);
        }
        settings
    }

    fn spaces(&self) -> impl Iterator<Item = Space> {
        self.layout.spaces(self.space)
    }

    /// How many parts have a tolerance above 0.
    fn drifting_parts(&self) -> usize {
        self.spaces().filter(|space| !space.tolerance.is_exact()).count()
    }

    /// About how long a message may be. A side holds a few copies of one while it is encoded and sent.
    pub fn message_bytes(&self) -> usize {
        (self.memory / 32).clamp(16 << 10, 4 << 20)
    }

    /// How many whole rows a message may hold, however narrow they are.
    fn most_rows(&self) -> usize {
        self.message_bytes() / 64
    }

    /// How many coded symbols a side may hold, in the three copies that decoding them takes.
    fn most_symbols(&self) -> usize {
        (self.memory / 128).max(4096)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub local_rows: u64,
    pub remote_rows: u64,
    pub slices: u64,
    /// Remote rows that crossed the link whole.
    pub fetched: u64,
}

/// Is given each difference once, in any order. Its error ends the run.
pub type Sink<'a> = dyn FnMut(Difference) -> Result<()> + 'a;

/// Gives `sink` every row that differs between `table` and the peer's.
pub fn diff(table: &mut dyn Table, link: &mut dyn Link, settings: &Settings, sink: &mut Sink<'_>) -> Result<Totals> {
    let mut session = Session::new(table, link, settings);
    let mut first = Some(0);
    while let Some(slot) = first {
        let last = match settings.layout.is_keyed() {
            true => tree::compare_slice(&mut session, slot, sink),
            false => gap::compare_slice(&mut session, slot, sink),
        };
        first = last.map_err(message::as_protocol_error)?.checked_add(1);
    }
    Ok(session.totals)
}
