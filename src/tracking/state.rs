//! What is stored of a tracked table beside its pages and its notes.

use recon_core::tracking::Basis;
use recon_core::wire::{from_bytes, put_value};
use serde::{Deserialize, Serialize};

use super::footing::{Footing, Watched};
use super::storage::{STATE, Storage};
use super::transaction;
use super::trigger::Trigger;

/// The first byte of a state, which also stands for the form of the pages and the notes.
const FORMAT: u8 = 1;

#[derive(Serialize, Deserialize)]
pub struct State {
    /// The [signature](super::definition::signature) of the description that the pages were built with.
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
        State::sound(storage, trigger)
    }

    /// The same, for a reader whose snapshot is no older than any refresh.
    pub fn sound(storage: &Storage, trigger: &Trigger) -> Result<State, String> {
        let state = State::read(storage).ok_or("it has not been built since it was set up or restored")?;
        match Footing::read(trigger, &state.watched).change_since(&state.footing) {
            Some(change) => Err(change.into()),
            None => Ok(state),
        }
    }

    pub fn write(&self, claimed: &Storage) {
        let mut bytes = vec![FORMAT];
        put_value(&mut bytes, self);
        claimed.delete(STATE);
        claimed.insert(STATE, &bytes);
    }
}
