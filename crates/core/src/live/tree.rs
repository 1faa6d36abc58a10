//! The descent between two [`Sorted`] slices, of which a responder keeps one.
//!
//! Groups of up to about `(0.3 × tolerance / drift)²` rows pass unopened, so the cost slides from a few bytes a table
//! to 17 bytes a row as drift nears the tolerance, with no mode to choose. A span is a range of a slice's indexes.

use std::ops::Range;

use super::Sink;
use super::decide::Verdicts;
use super::descent::{Descent, Extent, Group, Groups, Node, Progress, ROOT, Round, Split, Step, Strategy};
use super::keyed::{Keyed, tag};
use super::message::{Request, Runs};
use super::roster::Entry;
use super::session::Session;
use super::sorted::Sorted;
use super::vouch;
use crate::summary::checksum::{Checksum, Coarse, GROUP_QUANTILE, ROW_QUANTILE, agree};
use crate::wire::Reader;
use crate::{Error, Result};

/// Where over so many tenths of the groups differ, splitting them clears too few to pay for the round.
const SATURATED_TENTHS: usize = 9;

/// What a child or a listed row costs: a count or a tag, and a checksum.
const ITEM_BYTES: usize = 17;

/// A group this small is listed row by row. When nearly every group differs, further splits would settle nothing.
const LIST_ROWS: usize = 8;
const SATURATED_LIST_ROWS: usize = 64;

/// How many listed rows tell whether listing pays.
const SAMPLE_ROWS: usize = 256;

/// Until that is known, a round lists at most this many where nearly every group differs, since it may be in vain.
const TRIAL_ROWS: usize = 4 * SAMPLE_ROWS;

/// The bits of the key hash by which a group is split: as a rule, and at most where nearly every group differs.
const SPLIT_BITS: u32 = 2;
const MOST_SATURATED_BITS: u32 = 4;

/// Rows under a node this deep share a hash or nearly so, and no split would part them.
const DEEPEST: u32 = 56;

/// Compares the slice that begins at `first`, and returns its last slot.
pub fn compare_slice(session: &mut Session<'_>, first: u64, sink: &mut Sink<'_>) -> Result<u64> {
    session.begin_slice(first)?;
    let settings = session.settings;
    let mut local = Sorted::open(session.table, settings, first)?;
    let remote = session.agree_on_slice::<Keyed>(first..=local.last())?;
    local.narrow(remote.last)?;
    session.totals.local_rows += local.rows() as u64;
    let own_root = own_group(ROOT, 0..local.rows(), 0, local.checksum());
    let own = Own { rows: local, suspects: Vec::new() };
    let mut peer = Peer { session, reply: remote.summary, read: 0, wanted: Vec::new() };
    let peer_root = peer.group(ROOT, 0..remote.rows, 0)?;
    let mut descent = Descent::new(own, peer, CheapRounds { width: remote.width, bytes: settings.message_bytes() });
    descent.test(own_root.as_ref(), peer_root.as_ref());
    while !descent.is_done() {
        descent.round()?;
    }

    let (Own { rows, mut suspects }, mut wanted) = (descent.local, descent.remote.wanted);
    wanted.sort_unstable_by_key(|range| range.start);
    let vouches = vouch::may_pay(settings, wanted.iter().map(Range::len).sum(), remote.width);
    // Otherwise the peer finds its suspects while this side does.
    let coming = (!vouches).then(|| session.ask_for(Runs::new(wanted.drain(..)))).transpose()?;
    let (local, suspect) = rows.into_roster(session.table, &mut suspects)?;
    drop(suspects);
    let mut verdicts = Verdicts { settings, local: &local, suspect };
    let wanted = match coming {
        Some(rows) => rows,
        None => ask_for_unvouched(session, &mut verdicts, wanted.into_iter().flatten().collect(), remote.width)?,
    };
    session.receive_rows(wanted, |table, rows| verdicts.judge(table, rows, sink))?;
    verdicts.conclude(session.table, sink).map(|()| remote.last)
}

/// Clears the suspects that stable lanes can, asks for the others, and returns how many those are.
fn ask_for_unvouched(
    session: &mut Session<'_>,
    verdicts: &mut Verdicts<'_>,
    mut wanted: Vec<usize>,
    width: usize,
) -> Result<usize> {
    let (entries, name_of) = (&verdicts.local.entries, |entry: &Keyed| (entry.key >> 32) as u32);
    let settled = vouch::vouch(session, (&wanted, width), |_, name| {
        let at = entries.partition_point(|entry| name_of(entry) < name);
        entries.get(at).filter(|entry| name_of(entry) == name).map(|entry| (at, entry.address()))
    })?;
    settled.iter().for_each(|&(_, at)| verdicts.suspect[at] = false);
    vouch::remove(&mut wanted, &settled);
    session.ask_for(Runs::of(&wanted))
}

fn extent(indexes: Range<usize>) -> Extent {
    Extent { rows: indexes.len(), span: indexes.start as u64..indexes.end as u64 }
}

fn indexes(extent: &Extent) -> Range<usize> {
    extent.span.start as usize..extent.span.end as usize
}

/// The local slice. A listed row's sum comes with its [`tag`].
struct Own {
    rows: Sorted,
    suspects: Vec<Range<usize>>,
}

#[inline]
fn own_group(node: u64, indexes: Range<usize>, tag: u8, sum: Checksum) -> Option<Group<(u8, Checksum)>> {
    (!indexes.is_empty()).then(|| Group { node, extent: extent(indexes), sum: (tag, sum) })
}

impl Groups for Own {
    type Precision = ();
    type Sum = (u8, Checksum);

    fn ask(&mut self, _: &Round<'_, ()>) -> Result<()> {
        Ok(())
    }

    fn children(&mut self, split: Split, _: &Extent, out: &mut Vec<Group<Self::Sum>>) -> Result<()> {
        let mut node = split.node << split.bits;
        self.rows.children(split, |indexes, sum| {
            out.extend(own_group(node, indexes, 0, sum));
            node += 1;
        })
    }

    fn rows(&mut self, node: u64, parent: &Extent, out: &mut Vec<Group<Self::Sum>>) -> Result<()> {
        let mut index = indexes(parent).start;
        self.rows.each(indexes(parent), |key, sum| {
            out.extend(own_group(node, index..index + 1, tag(key), sum));
            index += 1;
        })
    }

    fn suspect(&mut self, extent: Extent) {
        match (self.suspects.last_mut(), indexes(&extent)) {
            (Some(last), next) if last.end == next.start => last.end = next.end,
            (_, next) => self.suspects.push(next),
        }
    }
}

/// The responder's slice. A listed row's sum comes with its [`tag`].
struct Peer<'s, 'a> {
    session: &'s mut Session<'a>,
    reply: Vec<u8>,
    /// How many of its bytes have been read.
    read: usize,
    wanted: Vec<Range<usize>>,
}

impl Peer<'_, '_> {
    #[inline]
    fn next<T>(&mut self, read: impl FnOnce(&mut Reader<'_>) -> Result<T>) -> Result<T> {
        let mut reader = Reader::new(&self.reply[self.read..]);
        let value = read(&mut reader)?;
        self.read = self.reply.len() - reader.rest().len();
        Ok(value)
    }

    /// Reads a group's checksum, which an empty group has none of.
    #[inline]
    fn group(&mut self, node: u64, indexes: Range<usize>, tag: u8) -> Result<Option<Group<(u8, Coarse)>>> {
        let sum = (!indexes.is_empty()).then(|| self.next(|reply| reply.array())).transpose()?;
        Ok(sum.map(|sum| Group { node, extent: extent(indexes), sum: (tag, sum) }))
    }
}

impl Groups for Peer<'_, '_> {
    type Precision = ();
    type Sum = (u8, Coarse);

    fn ask(&mut self, round: &Round<'_, ()>) -> Result<()> {
        self.session.send(&Request::Open {
            splits: round.splits.iter().map(|&(split, _)| split).collect(),
            lists: Runs::new(round.lists.iter().copied().map(indexes)),
        })
    }

    fn wait(&mut self) -> Result<()> {
        (self.reply, self.read) = (self.session.receive()?, 0);
        Ok(())
    }

    fn children(&mut self, split: Split, parent: &Extent, out: &mut Vec<Group<Self::Sum>>) -> Result<()> {
        let mut rest = indexes(parent);
        for node in split.node << split.bits..(split.node + 1) << split.bits {
            let child = rest.start..rest.start + self.next(|reply| reply.size(rest.len()))?;
            rest.start = child.end;
            out.extend(self.group(node, child, 0)?);
        }
        if rest.is_empty() { Ok(()) } else { Err(Error::protocol("the children of a group do not add up to it")) }
    }

    fn rows(&mut self, node: u64, parent: &Extent, out: &mut Vec<Group<Self::Sum>>) -> Result<()> {
        for index in indexes(parent) {
            let tag = self.next(|reply| reply.byte())?;
            out.extend(self.group(node, index..index + 1, tag)?);
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        Reader::new(&std::mem::take(&mut self.reply)[self.read..]).finish()
    }

    fn suspect(&mut self, extent: Extent) {
        self.wanted.push(indexes(&extent));
    }
}

/// Takes many small steps, as many in a round as one message holds.
struct CheapRounds {
    /// The bytes of a remote row, and of a message.
    width: usize,
    bytes: usize,
}

impl Strategy<(u8, Checksum), (u8, Coarse)> for CheapRounds {
    type Precision = ();

    fn plan(&mut self, open: &[Node], progress: Progress) -> Result<((), Vec<Step>)> {
        let Progress { children, differing, listed, settled } = progress;
        let is_saturated = children == 0 || differing * 10 > children * SATURATED_TENTHS;
        let is_sampled = listed >= SAMPLE_ROWS;
        // A listed row costs an item, and saves its width if that settles it.
        let listing_pays =
            if is_sampled { self.width * settled > ITEM_BYTES * listed } else { self.width > ITEM_BYTES };
        // What this round may still ask for: items in its message, and rows to list among those.
        let mut items_left = self.bytes / ITEM_BYTES;
        let mut listed_left = if is_saturated && !is_sampled { TRIAL_ROWS } else { usize::MAX };
        let step = |node: &Node| {
            let rows = node.remote.rows;
            let is_small = rows <= if is_saturated { SATURATED_LIST_ROWS } else { LIST_ROWS };
            if node.number >> DEEPEST != 0 || (is_small && !listing_pays) {
                Step::Copy
            } else if items_left == 0 || (is_small && listed_left == 0) {
                Step::Wait
            } else if is_small {
                (items_left, listed_left) = (items_left.saturating_sub(rows), listed_left.saturating_sub(rows));
                Step::List
            } else {
                let to_small = || (rows / (SATURATED_LIST_ROWS / 2)).ilog2().min(MOST_SATURATED_BITS);
                let bits = if is_saturated { to_small() } else { SPLIT_BITS };
                items_left = items_left.saturating_sub(1 << bits);
                Step::Split(bits as u8)
            }
        };
        Ok(((), open.iter().map(step).collect()))
    }

    fn groups_agree(&self, (_, local): &(u8, Checksum), (_, remote): &(u8, Coarse)) -> bool {
        agree(local, remote, GROUP_QUANTILE)
    }

    /// Checksums of different keys have unrelated offsets, so agreement also shows that the key is the same.
    #[inline]
    fn rows_agree(&self, local: &(u8, Checksum), remote: &(u8, Coarse)) -> bool {
        local.0 == remote.0 && agree(&local.1, &remote.1, ROW_QUANTILE)
    }
}
