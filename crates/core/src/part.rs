//! A row may have several parts that drift, each a vector in a space of its own. Two rows are equal when every part is.

use serde::{Deserialize, Serialize};

use crate::space::Space;

/// The form that both sides give the vectors of a part, whatever their own types.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Traits {
    /// Whether its frames name a reference system, which only some types have.
    pub referenced: bool,
    /// Whether its vectors are [`Sparse`](crate::sparse::Sparse).
    pub sparse: bool,
}

/// A part after the first. The first has its columns in an origin, and its space in a shape or in a run's settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Part {
    pub columns: Vec<String>,
    pub space: Space,
    pub traits: Traits,
}
