//! Pairs off keyless rows under a tolerance, so that what is left is what a largest matching leaves.

use std::collections::BTreeSet;

use super::fit::Fit;
use super::{Attempt, Estimate, Recovered, Recovery, Setback};
use crate::interrupt;
use crate::metric::Metric;
use crate::row::Row;
use crate::sketch::index::{RowIndex, group};
use crate::sketch::pairing::{Pair, UNREACHABLE, pair_up};
use crate::sketch::ruler::Ruler;

/// The promised rate of wrong answers on the worst input.
const WORST_RATE: f64 = 1e-4;

impl Recovery<'_, '_, '_> {
    /// Drops the rows that have a partner.
    pub(super) fn pair_off(&mut self, recovered: &mut Recovered, fit: &Fit) -> Attempt<()> {
        if self.context.table.is_none() {
            return self.pair_off_blindly(recovered);
        }
        let (ruler, layout) = (Ruler(self.plan.space), self.context.layout);
        let (metric, tolerance) = (ruler.0.metric, ruler.0.tolerance.get());
        let sure = |x: &Estimate| match tolerance - x.accuracy.doubt() {
            room if room < 0.0 || ruler.length(room) < x.accuracy.spread => UNREACHABLE,
            room => ruler.widen(room, -x.accuracy.spread),
        };
        let pairs = self.pairs_within(recovered, sure);
        let [remote, local] = paired(recovered, &pairs);
        let groups = |rows: &[Estimate], paired: &[bool]| {
            let left = rows.iter().zip(paired).filter(|(_, paired)| !**paired);
            BTreeSet::from_iter(left.map(|(x, _)| group(&x.found.row, layout, metric)))
        };
        // More pairs can be made only where both sides have rows left.
        let mut open = &groups(&recovered.remote, &remote) & &groups(&recovered.local, &local);
        open.retain(|(.., exact)| exact.is_none());
        let paired = match open.is_empty() {
            true => [remote, local],
            false => self.follow_chains(recovered, &pairs, &open, fit)?.unwrap_or([remote, local]),
        };
        drop_paired(recovered, paired);
        Ok(())
    }

    /// Pairs rows that are within `limit`, and not only because folding has rounded them.
    fn pairs_within(&self, Recovered { remote, local, .. }: &Recovered, limit: impl Fn(&Estimate) -> f64) -> Vec<Pair> {
        let mut pairs = pair_up(remote, local, self.context.layout, self.plan.space.metric, &limit);
        pairs.retain(|pair| {
            let (x, y) = (&remote[pair.remote], &local[pair.local]);
            self.context.unrounded_gap(&x.found.row, &y.found.row).is_none_or(|gap| gap <= limit(x))
        });
        pairs
    }

    /// Without the table, each row is known only to be in its cell. So two are a pair if each touches the other's
    /// cell, and are no pair if their cells are out of reach.
    fn pair_off_blindly(&mut self, recovered: &mut Recovered) -> Attempt<()> {
        let (ruler, layout) = (Ruler(self.plan.space), self.context.layout);
        let (metric, tolerance) = (ruler.0.metric, ruler.0.tolerance.get());
        // A cell can hide only the bits that it does not sample, and hides this many less often than the promise allows.
        let hidden_bits = (ruler.cell() + 1.0) * WORST_RATE.ln() / self.plan.miss.ln();
        let mut pairs = self.pairs_within(recovered, |_| tolerance);
        pairs.retain(|pair| {
            let (x, y) = (&recovered.remote[pair.remote], &recovered.local[pair.local]);
            let gap = metric.between(&x.found.row.vector, &y.found.row.vector).unwrap_or(0.0);
            let mut touches = |x: &Estimate, y: &Estimate| {
                self.touches(&Row { record: y.found.row.record.clone(), ..x.found.row.clone() }, y.cell)
            };
            x.accuracy.spread + y.accuracy.spread == 0.0
                || (metric == Metric::Hamming && gap + hidden_bits <= ruler.cell() + 1.0)
                || (touches(x, y) && touches(y, x))
        });
        drop_paired(recovered, paired(recovered, &pairs));
        let widest = recovered.local.iter().fold(0.0, |widest, y| y.accuracy.spread.max(widest));
        let reach = |x: &Estimate| match metric {
            Metric::Hamming => ruler.cell() + hidden_bits.ceil() - 1.0,
            _ => ruler.widen(tolerance, x.accuracy.spread + widest),
        };
        let may_pair = match self.context.folding {
            None => !pair_up(&recovered.remote, &recovered.local, layout, metric, reach).is_empty(),
            Some(folding) => {
                let index = RowIndex::new(recovered.local.iter().map(|y| &y.found.row), layout, metric);
                recovered.remote.iter().any(|x| {
                    interrupt::check();
                    let (row, reach) = (&x.found.row, reach(x));
                    let gap = |y: usize| folding.counted_gap(row, &recovered.local[y].found.row);
                    index.around(row, reach * self.context.reach(row)).filter_map(gap).any(|gap| gap <= reach)
                })
            }
        };
        if may_pair { Err(Setback::Unnamed) } else { Ok(()) }
    }
}

/// For the remote and the local rows, whether each is in a pair.
fn paired(recovered: &Recovered, pairs: &[Pair]) -> [Vec<bool>; 2] {
    let (mut remote, mut local) = (vec![false; recovered.remote.len()], vec![false; recovered.local.len()]);
    pairs.iter().for_each(|pair| (remote[pair.remote], local[pair.local]) = (true, true));
    [remote, local]
}

fn drop_paired(recovered: &mut Recovered, paired: [Vec<bool>; 2]) {
    for (rows, paired) in [&mut recovered.remote, &mut recovered.local].into_iter().zip(paired) {
        let mut paired = paired.into_iter();
        rows.retain(|_| paired.next() == Some(false));
    }
}
