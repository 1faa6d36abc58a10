//! With a key: descend a tree of tolerant checksums, by key hash, into the groups that differ.
//!
//! A node is the rows whose key hashes begin with the bits of its number after the leading 1. The descent knows a side
//! only as a source of [`Groups`], and leaves to a [`Strategy`] what a round should ask for, since a round costs next to
//! nothing where a side has kept its rows' checksums, and a scan where it has not.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Result, interrupt};

/// A node's number is a 1 and then the bits that its key hashes begin with.
pub const ROOT: u64 = 1;

/// A node, split by `bits` more of the key hash.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Split {
    pub node: u64,
    pub bits: u8,
}

/// The rows that one side has under a node.
#[derive(Clone, Debug, Default)]
pub struct Extent {
    /// Where the side finds them again. Only that side knows what it means.
    pub span: Range<u64>,
    pub rows: usize,
}

/// Some rows, never none, and the sum of their checksums.
pub struct Group<Sum> {
    pub node: u64,
    pub extent: Extent,
    pub sum: Sum,
}

/// What one side is asked in one round, in the order of the key hash.
pub struct Round<'a, Precision> {
    pub precision: Precision,
    pub splits: Vec<(Split, &'a Extent)>,
    pub lists: Vec<&'a Extent>,
}

/// One side of the tree. A round calls `ask`, `wait`, `children` for each split, `rows` for each list, and `finish`.
pub trait Groups {
    /// What a round says beside its nodes.
    type Precision: Copy;
    type Sum;

    /// Sets the side to work, and need not wait for it.
    fn ask(&mut self, round: &Round<'_, Self::Precision>) -> Result<()>;

    fn wait(&mut self) -> Result<()> {
        Ok(())
    }

    /// Appends the children that have rows, in order.
    fn children(&mut self, split: Split, parent: &Extent, out: &mut Vec<Group<Self::Sum>>) -> Result<()>;

    /// Appends a group for each row, in order, under `node` or under as deep a node as both sides can tell.
    fn rows(&mut self, node: u64, parent: &Extent, out: &mut Vec<Group<Self::Sum>>) -> Result<()>;

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }

    /// Notes rows that checksums could not settle, so that they must be read whole.
    fn suspect(&mut self, extent: Extent);
}

/// A node whose checksums disagree.
pub struct Node {
    pub number: u64,
    pub local: Extent,
    pub remote: Extent,
}

#[derive(Clone, Copy)]
pub enum Step {
    /// Make all of its rows suspects.
    Copy,
    /// Leave it for a later round.
    Wait,
    List,
    Split(u8),
}

/// What the rounds so far have shown.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// How many children the last round that split had, and how many of those differed.
    pub children: usize,
    pub differing: usize,
    /// How many remote rows were listed, and how many of those were settled by it.
    pub listed: usize,
    pub settled: usize,
}

pub trait Strategy<Local, Remote> {
    type Precision;

    /// A step for each open node, of which not all may wait.
    fn plan(&mut self, open: &[Node], progress: Progress) -> Result<(Self::Precision, Vec<Step>)>;

    /// Whether no row of two groups can differ.
    fn groups_agree(&self, local: &Local, remote: &Remote) -> bool;

    /// Whether two listed rows have one key, and do not differ.
    fn rows_agree(&self, local: &Local, remote: &Remote) -> bool;
}

pub struct Descent<L, R, S> {
    pub local: L,
    pub remote: R,
    strategy: S,
    open: Vec<Node>,
    progress: Progress,
}

impl<L, R, S> Descent<L, R, S>
where
    L: Groups,
    R: Groups<Precision = L::Precision>,
    S: Strategy<L::Sum, R::Sum, Precision = L::Precision>,
{
    pub fn new(local: L, remote: R, strategy: S) -> Self {
        Descent { local, remote, strategy, open: Vec::new(), progress: Progress::default() }
    }

    /// Takes a node to differ, with no look at its sums.
    pub fn open(&mut self, node: Node) {
        self.open.push(node);
    }

    /// Opens a node unless its sums agree. Returns whether it differs.
    pub fn test(&mut self, local: Option<&Group<L::Sum>>, remote: Option<&Group<R::Sum>>) -> bool {
        match (local, remote) {
            (Some(local), Some(remote)) => {
                if local.extent.rows == remote.extent.rows && self.strategy.groups_agree(&local.sum, &remote.sum) {
                    return false;
                }
                self.open(Node { number: local.node, local: local.extent.clone(), remote: remote.extent.clone() });
            }
            (Some(local), None) => self.local.suspect(local.extent.clone()),
            (None, Some(remote)) => self.remote.suspect(remote.extent.clone()),
            (None, None) => return false,
        }
        true
    }

    /// Whether every row is either settled or a suspect.
    pub fn is_done(&self) -> bool {
        self.open.is_empty()
    }

    /// Takes the strategy's next step with each open node.
    pub fn round(&mut self) -> Result<()> {
        let mut open = std::mem::take(&mut self.open);
        open.sort_unstable_by_key(|node| start(node.number));
        let (precision, steps) = self.strategy.plan(&open, self.progress)?;
        let (mut splits, mut lists) = (Vec::new(), Vec::new());
        for (node, step) in open.into_iter().zip(steps) {
            match step {
                Step::Copy => {
                    self.local.suspect(node.local);
                    self.remote.suspect(node.remote);
                }
                Step::Wait => self.open.push(node),
                Step::List => lists.push(node),
                Step::Split(bits) => splits.push((Split { node: node.number, bits }, node)),
            }
        }
        if splits.is_empty() && lists.is_empty() {
            return Ok(());
        }
        let round = |side: fn(&Node) -> &Extent| Round {
            precision,
            splits: splits.iter().map(|(split, node)| (*split, side(node))).collect(),
            lists: lists.iter().map(side).collect(),
        };
        self.remote.ask(&round(|node| &node.remote))?;
        self.local.ask(&round(|node| &node.local))?;
        self.local.wait()?;
        self.remote.wait()?;
        self.compare_children(&splits)?;
        self.compare_rows(&lists)?;
        self.local.finish()?;
        self.remote.finish()
    }

    fn compare_children(&mut self, splits: &[(Split, Node)]) -> Result<()> {
        let (mut local, mut remote, mut children, mut differing) = (Vec::new(), Vec::new(), 0, 0);
        for (split, node) in splits {
            interrupt::check();
            self.local.children(*split, &node.local, &mut local)?;
            self.remote.children(*split, &node.remote, &mut remote)?;
            for (local, remote) in by_node(&local, &remote) {
                children += 1;
                differing += usize::from(self.test(local.first(), remote.first()));
            }
            local.clear();
            remote.clear();
        }
        if children > 0 {
            self.progress = Progress { children, differing, ..self.progress };
        }
        Ok(())
    }

    fn compare_rows(&mut self, lists: &[Node]) -> Result<()> {
        let (mut local, mut remote, mut is_settled) = (Vec::new(), Vec::new(), Vec::new());
        for node in lists {
            interrupt::check();
            self.local.rows(node.number, &node.local, &mut local)?;
            self.remote.rows(node.number, &node.remote, &mut remote)?;
            self.progress.listed += remote.len();
            for (local, remote) in by_node(&local, &remote) {
                is_settled.clear();
                is_settled.resize(local.len(), false);
                for row in remote {
                    match local.iter().position(|twin| self.strategy.rows_agree(&twin.sum, &row.sum)) {
                        Some(twin) => (is_settled[twin], self.progress.settled) = (true, self.progress.settled + 1),
                        None => self.remote.suspect(row.extent.clone()),
                    }
                }
                let unsettled = local.iter().zip(&is_settled).filter(|(_, is_settled)| !**is_settled);
                unsettled.for_each(|(row, _)| self.local.suspect(row.extent.clone()));
            }
            local.clear();
            remote.clear();
        }
        Ok(())
    }
}

/// Orders nodes of which none is under another.
fn start(node: u64) -> u64 {
    node << node.leading_zeros()
}

/// Each node of either sorted list, with the groups that each has under it.
fn by_node<'a, A, B>(
    mut a: &'a [Group<A>],
    mut b: &'a [Group<B>],
) -> impl Iterator<Item = (&'a [Group<A>], &'a [Group<B>])> {
    fn take<'a, Sum>(groups: &mut &'a [Group<Sum>], node: u64) -> &'a [Group<Sum>] {
        let (taken, rest) = groups.split_at(groups.iter().take_while(|group| group.node == node).count());
        *groups = rest;
        taken
    }
    std::iter::from_fn(move || {
        let node = a.first().map(|group| group.node).into_iter().chain(b.first().map(|group| group.node)).min()?;
        Some((take(&mut a, node), take(&mut b, node)))
    })
}
