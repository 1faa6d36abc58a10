//! What is stored of a tracked table beside its pages and its notes.

use recon_core::tracking::Basis;
use recon_core::wire::{from_bytes, put_value};
use serde::{Deserialize, Serialize};

use super::definition::signature;
use super::footing::{Footing, Watched};
use super::storage::{STATE, Storage};
use super::transaction;
use super::trigger::Trigger;
use crate::pg::scope::{is_snapshot_latest, with_latest_snapshot};
use crate::table::Description;

/// The first byte of a state, which also stands for the form of the pages and the notes.
const FORMAT: u8 = 1;

#[derive(Serialize, Deserialize)]
pub struct State {
    /// The [`signature`] of the description that the pages were built with.
    #[serde(with = "serde_bytes")]
    pub signature: Vec<u8>,
    pub basis: Basis,
    pub watched: Watched,
    pub footing: Footing,
    /// These three are as of the last refresh. The size is that of the pages, and the time a `timestamptz`.
    pub rows: u64,
    pub size: u64,
    pub refreshed: i64,
}

impl State {
    pub fn read(storage: &Storage) -> Option<State> {
        from_bytes(storage.first(STATE)?.strip_prefix(&[FORMAT])?).ok()
    }

    /// The state, unless a write may have passed that no note tells of, and then the reason.
    pub fn trusted(storage: &Storage, trigger: &Trigger) -> Result<State, String> {
        if transaction::is_ahead(storage.table) {
            return Err("this transaction refreshed it past its own snapshot".into());
        }
        let state = State::sound(storage, trigger)?;
        // This transaction writes and reads through today's catalogue, whatever its snapshot.
        if !is_snapshot_latest() {
            with_latest_snapshot(|| state.check(&Trigger::of(storage.table).ok_or("it is no longer tracked")?))?;
        }
        Ok(state)
    }

    /// The same, for a reader whose snapshot is no older than any refresh.
    pub fn sound(storage: &Storage, trigger: &Trigger) -> Result<State, String> {
        let state = State::read(storage).ok_or("it has not been built since it was set up or restored")?;
        state.check(trigger).map(|()| state)
    }

    fn check(&self, trigger: &Trigger) -> Result<(), String> {
        Footing::read(trigger, &self.watched).change_since(&self.footing).map_or(Ok(()), |change| Err(change.into()))
    }

    /// Whether the pages are of this description. The same filter may have come to name other functions.
    pub fn describes(&self, description: &Description, settled_filter: Option<String>) -> bool {
        self.signature == signature(description, settled_filter)
            && Watched::of(description).is_ok_and(|watched| watched == self.watched)
    }

    pub fn write(&self, claimed: &Storage) {
        let mut bytes = vec![FORMAT];
        put_value(&mut bytes, self);
        claimed.delete(STATE);
        claimed.insert(STATE, &bytes);
    }
}
