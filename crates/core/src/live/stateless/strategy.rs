//! Plans a descent whose every round costs a scan: few rounds, each with as few lanes as the drift allows.

use ahash::AHashMap;

use super::keyed::{ITEM_BUDGET, Sum};
use super::precision::Level;
use super::question::most_ranges;
use super::{Form, KEY_SLOT_BITS, Precision, Question, Run, Slots};
use crate::Result;
use crate::live::descent::{Node, Progress, ROOT, Step, Strategy};
use crate::simd::LANES;

/// Beside its lanes, a group costs about this many bytes for its slots and count, and a row for its slot.
const ITEM_BYTES: usize = 4;

/// A split of fewer bits is not worth a scan. This also keeps a row within ten groups.
const LEAST_BITS: u32 = 3;

/// Two splits and a list are quicker than one and a list, once a difference hides among this many rows.
const TWO_SPLITS: f64 = 8192.0;

/// A round more would save these few rows less than it costs.
const FEW_ROWS: usize = 512;

/// The drift is measured on this many rows, in lanes of 4 bytes that resolve any drift that matters.
const PILOT_ROWS: usize = 256;
const PILOT: Precision = Precision { lanes: 12, step: 1.0 / 65_536.0 };

/// The share of rows to plan for, where a pilot has found none that differs.
const RARE: f64 = 1.0 / 4096.0;

pub(super) struct CostlyRounds<'a> {
    run: &'a Run<'a>,
    width: usize,
    /// That of the last round.
    precision: Precision,
    /// Of a row, in squared radii: a guess, until a pilot has measured it.
    squared_drift: f64,
    /// The share of a pilot's rows that no list would settle.
    unsettled: Option<f64>,
}

impl Strategy<Sum, Sum> for CostlyRounds<'_> {
    type Precision = Precision;

    /// Takes the deepest nodes first, so that few wait.
    fn plan(&mut self, open: &[Node], progress: Progress) -> Result<(Precision, Vec<Step>)> {
        let depth = open.iter().map(|node| node.number.ilog2()).max().unwrap_or(0);
        let deepest: Vec<&Node> = open.iter().filter(|node| node.number.ilog2() == depth).collect();
        let budget = self.run.settings.memory / ITEM_BUDGET;
        let (precision, step) = match deepest[..] {
            [root] if root.number == ROOT => self.first_step(rows(root), budget),
            _ => self.next_step(&deepest, depth, progress, budget)?,
        };
        self.precision = precision;
        let (mut items, mut nodes) = (0, 0);
        let steps = open.iter().map(|node| {
            let cost = match step {
                Step::Split(bits) => 1 << bits,
                _ => rows(node),
            };
            match step {
                _ if node.number.ilog2() < depth => Step::Wait,
                Step::Copy => step,
                // Only rows that share a slot come to this.
                Step::List if cost > 2 * budget => Step::Copy,
                _ if nodes > 0 && (items + cost > budget || nodes == most_ranges(self.run.settings)) => Step::Wait,
                _ => {
                    (items, nodes) = (items + cost, nodes + 1);
                    step
                }
            }
        });
        Ok((precision, steps.collect()))
    }

    fn groups_agree(&self, local: &Sum, remote: &Sum) -> bool {
        local.fine == remote.fine && self.precision.agree(&local.lanes, &remote.lanes)
    }

    fn rows_agree(&self, local: &Sum, remote: &Sum) -> bool {
        self.groups_agree(local, remote)
    }
}

fn rows(node: &Node) -> usize {
    node.local.rows.max(node.remote.rows)
}

impl<'a> CostlyRounds<'a> {
    pub fn new(run: &'a Run<'a>, width: usize) -> Self {
        let squared_drift = run.scales.squared_drift;
        CostlyRounds { run, width, precision: Precision::NONE, squared_drift, unsettled: None }
    }

    /// The fewest lanes that bear the drift of so many rows, or else the most.
    fn precision(&self, rows: f64, of: fn(&Level) -> Precision) -> Precision {
        let mut precisions = self.run.scales.levels.iter().map(of);
        let most = precisions.clone().next_back().unwrap_or(Precision::NONE);
        precisions.find(|precision| precision.bears(self.squared_drift) >= rows).unwrap_or(most)
    }

    /// About 2√rows groups, which is what equal tables cost, and leaves a hundred differences two more rounds.
    fn first_step(&self, rows: usize, budget: usize) -> (Precision, Step) {
        let bits = (rows.max(1).ilog2().div_ceil(2) + 1).clamp(6, 14).min(budget.max(64).ilog2());
        (self.precision((rows >> bits) as f64, |level| level.group), Step::Split(bits as u8))
    }

    fn next_step(
        &mut self,
        nodes: &[&Node],
        depth: u32,
        progress: Progress,
        budget: usize,
    ) -> Result<(Precision, Step)> {
        let total: usize = nodes.iter().map(|node| rows(node)).sum();
        let size = total as f64 / nodes.len() as f64;
        let differing = progress.differing as f64 / progress.children.max(1) as f64;
        let is_saturated = differing > 0.5;
        if is_saturated && self.unsettled.is_none() && total > FEW_ROWS {
            self.pilot(nodes)?;
        }
        // Where most groups differ, they no longer count the differences. Otherwise each has about one.
        let share = match self.unsettled {
            Some(unsettled) if is_saturated => unsettled.max(RARE),
            _ => size.recip(),
        };
        let mut list = self.precision(1.0, |level| level.row);
        if is_saturated && self.unsettled.is_none() {
            list = self.run.scales.levels.last().map_or(list, |level| level.row);
        }
        let list_bytes = (ITEM_BYTES + list.lanes) as f64;
        let copy_bytes = self.width as f64 * (1.0 - share);
        let last = if list_bytes < copy_bytes { Step::List } else { Step::Copy };

        // Children of this many rows make the next round and those after it cost alike.
        let spacing = share.recip().min(size);
        let wanted = spacing.powf(if spacing > TWO_SPLITS { 2.0 / 3.0 } else { 0.5 });
        let most_bits = (KEY_SLOT_BITS - depth).min(budget.max(64).ilog2());
        let split = |precision: Precision| {
            let bits = (size / wanted).log2().round().max((size / precision.bears(self.squared_drift)).log2().ceil());
            let bits = (bits as u32).max(LEAST_BITS).min(most_bits);
            let child = size / f64::from(1 << bits);
            let bytes =
                (ITEM_BYTES + precision.lanes) as f64 / child + (share * child).min(1.0) * list_bytes.min(copy_bytes);
            (bytes, precision, bits)
        };
        let precisions = self.run.scales.levels.iter().map(|level| level.group);
        let best = precisions.map(split).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_else(|| split(Precision::NONE));
        let (bytes, precision, bits) = best;
        let pays =
            total > FEW_ROWS && size > 4.0 * f64::from(1 << LEAST_BITS) && 2.0 * bytes < list_bytes.min(copy_bytes);
        let is_too_long = matches!(last, Step::List) && size > budget as f64;
        Ok(if bits >= LEAST_BITS && (pays || is_too_long) {
            (precision, Step::Split(bits as u8))
        } else {
            (list, last)
        })
    }

    /// Tells drift from differences, by the lanes of the first few rows.
    fn pilot(&mut self, nodes: &[&Node]) -> Result<()> {
        let mut left = PILOT_ROWS;
        let spans = nodes.iter().map_while(|node| {
            let (span, rows) = (&node.remote.span, rows(node));
            let taken = left.min(rows);
            left -= taken;
            let slots = ((span.end - span.start) as f64 * taken as f64 / rows as f64).ceil() as u64;
            (taken > 0).then(|| span.start..span.start + slots)
        });
        let precision = if self.run.scales.levels.is_empty() { Precision::NONE } else { PILOT };
        let question = Question { form: Form::Drifts, precision, within: Slots::new(spans, PILOT_ROWS) };
        self.run.remote.ask(&question)?;
        self.run.local.ask(&question)?;
        let mut local = AHashMap::new();
        self.run.local.answer(&question, &mut |item| {
            if local.len() < 4 * PILOT_ROWS {
                local.insert((item.slot, item.fine), item.lanes);
            }
            Ok(())
        })?;
        // The longest list settles about half of the rows that drift this much.
        let settles = self.run.scales.levels.last().map_or(0.0, |level| 2.0 * level.row.bears(1.0));
        let (mut remote_rows, mut settled, mut squares) = (0usize, 0usize, 0.0);
        self.run.remote.answer(&question, &mut |item| {
            let drift = local.get(&(item.slot, item.fine)).map(|twin| squared_drift(twin, &item.lanes));
            remote_rows += 1;
            if let Some(drift) = drift.filter(|&drift| drift <= settles) {
                (settled, squares) = (settled + 1, squares + drift);
            }
            Ok(())
        })?;
        self.squared_drift = self.squared_drift.max(squares / settled.max(1) as f64);
        self.unsettled = Some(1.0 - settled as f64 / remote_rows.max(1) as f64);
        Ok(())
    }
}

fn squared_drift(a: &[u32; LANES], b: &[u32; LANES]) -> f64 {
    let gaps = a.iter().zip(b).map(|(a, b)| f64::from(a.wrapping_sub(*b) as i32) * PILOT.step);
    gaps.map(|gap| gap * gap).sum::<f64>() / PILOT.lanes as f64
}
