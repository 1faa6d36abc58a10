//! What has crossed a connection.

use std::ops::{Add, Sub};

use serde::Serialize;

/// Bytes as the caller sees them. In JSON they have the names of a report's columns.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Traffic {
    #[serde(rename = "bytes_sent")]
    pub sent: u64,
    #[serde(rename = "bytes_received")]
    pub received: u64,
    pub round_trips: u64,
}

impl Traffic {
    /// Both ways.
    pub fn bytes(self) -> u64 {
        self.sent + self.received
    }

    fn with(self, other: Traffic, combine: fn(u64, u64) -> u64) -> Traffic {
        Traffic {
            sent: combine(self.sent, other.sent),
            received: combine(self.received, other.received),
            round_trips: combine(self.round_trips, other.round_trips),
        }
    }
}

impl Add for Traffic {
    type Output = Traffic;

    fn add(self, more: Traffic) -> Traffic {
        self.with(more, Add::add)
    }
}

impl Sub for Traffic {
    type Output = Traffic;

    /// What has crossed since an earlier reading of the same connection.
    fn sub(self, earlier: Traffic) -> Traffic {
        self.with(earlier, Sub::sub)
    }
}
