//! With a key: the descent between two sides that answer questions. A span is a range of slots.

use std::ops::Range;

use super::question::most_ranges;
use super::strategy::CostlyRounds;
use super::{Form, KEY_SLOT_BITS, Precision, Question, Run, Side, Slots, unsteady};
use crate::error::reserve;
use crate::live::decide::Verdicts;
use crate::live::descent::{Descent, Extent, Group, Groups, Node, ROOT, Round, Split};
use crate::live::keyed::Keyed;
use crate::live::roster::Roster;
use crate::live::{Sink, Totals};
use crate::simd::LANES;
use crate::{Error, Result};

/// The memory to allow for an item of an answer, on both sides, with the node or the suspects that it may become.
pub(super) const ITEM_BUDGET: usize = 320;

#[derive(Clone, Copy)]
pub(super) struct Sum {
    pub fine: u32,
    pub lanes: [u8; LANES],
}

pub(super) fn compare(run: &Run<'_>, width: usize, sink: &mut Sink<'_>) -> Result<Totals> {
    let [local, remote] = [run.local as &dyn Side, run.remote].map(Asked::new);
    let mut descent = Descent::new(local, remote, CostlyRounds::new(run, width));
    let everything = Extent { span: 0..1 << KEY_SLOT_BITS, rows: run.rows };
    descent.open(Node { number: ROOT, local: everything.clone(), remote: everything });
    let mut totals = Totals::default();
    while !descent.is_done() {
        descent.round()?;
        let Descent { local, remote, .. } = &mut descent;
        if local.suspects.len() + remote.suspects.len() > run.settings.memory / ITEM_BUDGET {
            decide(run, [local, remote], sink, &mut totals)?;
        }
    }
    let Descent { mut local, mut remote, .. } = descent;
    decide(run, [&mut local, &mut remote], sink, &mut totals)?;
    Ok(Totals { local_rows: local.rows, remote_rows: remote.rows, slices: totals.slices.max(1), ..totals })
}

/// A side as a source of groups.
struct Asked<'a> {
    side: &'a dyn Side,
    question: Option<Question>,
    /// The answer in the order of slots: each item's first slot, its rows and its sum.
    items: Vec<(u32, usize, Sum)>,
    suspects: Vec<Extent>,
    /// Of the whole table, which the first round counts.
    rows: u64,
}

impl<'a> Asked<'a> {
    fn new(side: &'a dyn Side) -> Asked<'a> {
        Asked { side, question: None, items: Vec::new(), suspects: Vec::new(), rows: 0 }
    }

    fn under(&self, parent: &Extent, depth: u32, out: &mut Vec<Group<Sum>>) {
        let [start, end] = [parent.span.start, parent.span.end]
            .map(|slot| self.items.partition_point(|item| u64::from(item.0) < slot));
        let below = KEY_SLOT_BITS - depth;
        out.extend(self.items[start..end].iter().map(|&(slot, rows, sum)| {
            let first = u64::from(slot);
            Group { node: 1 << depth | first >> below, extent: Extent { span: first..first + (1 << below), rows }, sum }
        }));
    }
}

/// The strategy has a round either list, or split to one depth.
impl Groups for Asked<'_> {
    type Precision = Precision;
    type Sum = Sum;

    fn ask(&mut self, round: &Round<'_, Precision>) -> Result<()> {
        let parents = || round.splits.iter().map(|&(_, parent)| parent).chain(round.lists.iter().copied());
        let mut within =
            Slots::new(parents().map(|parent| parent.span.clone()), parents().map(|parent| parent.rows).sum());
        let mut most_rows = parents().map(|parent| parent.rows).max().unwrap_or(0);
        let form = match round.splits.first() {
            Some(&(Split { node, bits }, _)) => {
                if node == ROOT {
                    (within.ranges, most_rows) = (None, usize::MAX);
                }
                Form::Sums { depth: node.ilog2() + u32::from(bits), most_rows, groups: round.splits.len() << bits }
            }
            None => Form::Rows,
        };
        self.side.ask(self.question.insert(Question { form, precision: round.precision, within }))
    }

    fn wait(&mut self) -> Result<()> {
        let question = self.question.take().expect("a side is asked before it is waited for");
        let (depth, most) = match question.form {
            Form::Sums { depth, groups, .. } => (depth, groups),
            _ => (KEY_SLOT_BITS, question.within.rows),
        };
        self.side.answer(&question, &mut |item| {
            if self.items.len() == most {
                return Err(Error::protocol(format_args!("an answer has over {most} items")));
            }
            let sum = Sum { fine: item.fine as u32, lanes: item.lanes.map(|lane| lane as u8) };
            reserve(&mut self.items, 1)?;
            self.items.push(((item.slot << (KEY_SLOT_BITS - depth)) as u32, item.rows as usize, sum));
            Ok(())
        })?;
        self.items.sort_unstable_by_key(|item| item.0);
        let rows = self.items.iter().fold(0usize, |rows, item| rows.saturating_add(item.1));
        match question.within.ranges {
            None => self.rows = rows as u64,
            Some(_) if rows != question.within.rows => return Err(unsteady()),
            Some(_) => {}
        }
        Ok(())
    }

    fn children(&mut self, split: Split, parent: &Extent, out: &mut Vec<Group<Sum>>) -> Result<()> {
        self.under(parent, split.node.ilog2() + u32::from(split.bits), out);
        Ok(())
    }

    fn rows(&mut self, _: u64, parent: &Extent, out: &mut Vec<Group<Sum>>) -> Result<()> {
        self.under(parent, KEY_SLOT_BITS, out);
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.items = Vec::new();
        Ok(())
    }

    fn suspect(&mut self, extent: Extent) {
        self.suspects.push(extent);
    }
}

/// Slots that hold suspects, and how many on the local and on the remote side.
type Suspects = (Range<u64>, [usize; 2]);

/// Reads and judges the suspects so far, in slices that fit in memory. Both sides give all of their rows in a slot that
/// either suspects, so a row always meets its twin.
fn decide(run: &Run<'_>, sides: [&mut Asked<'_>; 2], sink: &mut Sink<'_>, totals: &mut Totals) -> Result<()> {
    let mut suspects: Vec<Suspects> = Vec::new();
    for (index, side) in sides.into_iter().enumerate() {
        let of_side = |Extent { span, rows }| (span, std::array::from_fn(|at| if at == index { rows } else { 0 }));
        suspects.extend(std::mem::take(&mut side.suspects).into_iter().map(of_side));
    }
    suspects.sort_unstable_by_key(|(span, _)| span.start);
    // Two spans are the same or apart.
    suspects.dedup_by(|(span, more), (kept, rows)| {
        (span == kept).then(|| *rows = [rows[0] + more[0], rows[1] + more[1]]).is_some()
    });
    let most_rows = Roster::<Keyed>::capacity(run.settings) / 4;
    let mut rest = &suspects[..];
    while !rest.is_empty() {
        let mut local_rows = 0;
        let fits = |(_, rows): &&Suspects| {
            local_rows += rows[0];
            local_rows - rows[0] < most_rows
        };
        let count = rest.iter().take(most_ranges(run.settings)).take_while(fits).count();
        totals.fetched += decide_slice(run, rest.split_off(..count).unwrap_or_default(), sink, &mut totals.slices)?;
    }
    Ok(())
}

/// Returns how many remote rows it fetched.
fn decide_slice(run: &Run<'_>, suspects: &[Suspects], sink: &mut Sink<'_>, slices: &mut u64) -> Result<u64> {
    let [local_rows, remote_rows] = [0, 1].map(|side| suspects.iter().map(|(_, rows)| rows[side]).sum());
    let slots = |rows| Slots::new(suspects.iter().map(|(span, _)| span.clone()), rows);
    *slices += 1;
    run.remote.ask_rows(&slots(remote_rows))?;
    let mut fetched = None;
    run.local.within(&slots(local_rows), &mut |table| {
        let mut local = Roster::<Keyed>::scan(table, run.settings, 0)?;
        if !local.is_whole() {
            return Ok(());
        }
        if local.entries.len() < local_rows && run.local.has_one_snapshot() {
            return Err(unsteady());
        }
        local.sort(table)?;
        let mut verdicts = Verdicts { settings: run.settings, local: &local, suspect: vec![true; local.entries.len()] };
        let least = if run.remote.has_one_snapshot() { remote_rows } else { 0 };
        fetched = Some(run.batches(least, |rows| verdicts.judge(table, rows, sink))?);
        verdicts.conclude(table, sink)
    })?;
    if let Some(fetched) = fetched {
        return Ok(fetched);
    }
    // One span has more rows than fit, since the remote side has none there. Its halves are tried instead.
    run.remote.rows(&mut |_| Ok(()))?;
    halve(suspects)?.iter().map(|half| decide_slice(run, half, sink, slices)).sum()
}

fn halve(suspects: &[Suspects]) -> Result<[Vec<Suspects>; 2]> {
    match suspects {
        [(span, _)] if span.end - span.start == 1 => Err(crate::error::Cause::Limit.error(
            "more rows have keys of one hash than fit in memory",
            format!("Raise {}.", crate::terms::Term::MaxMemory),
        )),
        [(span, _)] => {
            let middle = span.start.midpoint(span.end);
            Ok([span.start..middle, middle..span.end].map(|half| vec![(half, [0, 0])]))
        }
        _ => Ok(<[_; 2]>::from(suspects.split_at(suspects.len() / 2)).map(<[_]>::to_vec)),
    }
}
