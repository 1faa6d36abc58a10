//! The rules by which two sides summarise and compare rows. Both must use the same, or nothing would cancel.

use serde::{Deserialize, Serialize};

/// An edition is the live protocol of its number, and the form of the rows in the sketch format of its number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edition {
    /// That of release 0.1.0. Vectors have no frame, values inside other values are compared by their text, and lanes
    /// are not [stretched](crate::summary::Stretch).
    First,
    #[default]
    Second,
}

impl Edition {
    /// Newest first.
    pub const ALL: [Edition; 2] = [Edition::Second, Edition::First];

    pub fn protocol(self) -> i32 {
        match self {
            Edition::First => 1,
            Edition::Second => 2,
        }
    }
}
