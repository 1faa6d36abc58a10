//! What every method returns: the rows that differ.

use crate::row::{Address, Layout, Row};
use crate::space::Space;

/// A local row, and where to find it again.
#[derive(Clone, Debug)]
pub struct Found {
    pub row: Row<'static>,
    pub address: Address,
}

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "differences are few, and their vectors far larger")]
pub enum Difference {
    /// `error` estimates how far the vector is from the true one.
    Missing {
        remote: Row<'static>,
        error: f64,
    },
    Extra {
        local: Found,
        error: f64,
    },
    Changed {
        remote: Row<'static>,
        local: Found,
        change: Change,
        error: f64,
    },
}

/// How two rows with one key differ.
#[derive(Clone, Debug)]
pub struct Change {
    /// Indexes into [`Layout::others`].
    pub columns: Vec<usize>,
    /// Whether the vectors of the first part count as different.
    pub vector: bool,
    pub distance: Option<f64>,
    /// The indexes into [`Layout::more`] of the other parts that do.
    pub more: Vec<usize>,
}

impl Change {
    /// `None` if the rows count as equal.
    pub fn between(remote: &Row<'_>, local: &Row<'_>, layout: &Layout, space: Space) -> Option<Change> {
        let distance = space.metric.between(&remote.vector, &local.vector);
        let vector = !space.tolerance.admits(distance, &remote.vector, &local.vector);
        let columns = layout.differing(&remote.record, &local.record);
        let parts = layout.more.iter().zip(remote.more.iter().zip(&local.more)).enumerate();
        let more: Vec<usize> =
            parts.filter(|(_, (part, (a, b)))| !part.space.near(a, b)).map(|(index, _)| index).collect();
        (vector || !columns.is_empty() || !more.is_empty()).then_some(Change { columns, vector, distance, more })
    }

    /// Whether a part differs. The first is 0.
    pub fn has_part(&self, index: usize) -> bool {
        index.checked_sub(1).map_or(self.vector, |index| self.more.contains(&index))
    }
}

impl Difference {
    /// Its word in `recon.difference`.
    pub fn kind(&self) -> &'static str {
        match self {
            Difference::Missing { .. } => "missing",
            Difference::Extra { .. } => "extra",
            Difference::Changed { .. } => "changed",
        }
    }

    /// The remote row, or the local one if there is no other.
    pub fn row(&self) -> &Row<'static> {
        match self {
            Difference::Missing { remote, .. } | Difference::Changed { remote, .. } => remote,
            Difference::Extra { local, .. } => &local.row,
        }
    }

    /// The remote row and the local one, as far as there are any.
    pub fn rows_mut(&mut self) -> impl Iterator<Item = &mut Row<'static>> {
        let (remote, local) = match self {
            Difference::Missing { remote, .. } => (Some(remote), None),
            Difference::Extra { local, .. } => (None, Some(&mut local.row)),
            Difference::Changed { remote, local, .. } => (Some(remote), Some(&mut local.row)),
        };
        remote.into_iter().chain(local)
    }

    /// The same difference as the remote side has it. A row from there has no address.
    pub fn reversed(self) -> Difference {
        match self {
            Difference::Missing { remote, error } => {
                Difference::Extra { local: Found { row: remote, address: 0 }, error }
            }
            Difference::Extra { local, error } => Difference::Missing { remote: local.row, error },
            Difference::Changed { remote, local, change, error } => {
                Difference::Changed { remote: local.row, local: Found { row: remote, address: 0 }, change, error }
            }
        }
    }

    /// How far its row's vector is expected to be from the true one; 0 if it is exact.
    pub fn error(&self) -> f64 {
        let (Difference::Missing { error, .. } | Difference::Extra { error, .. } | Difference::Changed { error, .. }) =
            self;
        *error
    }
}
