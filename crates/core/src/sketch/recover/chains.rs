//! The proof that no chain of close rows leads from a missing row to an extra one.
//!
//! Rows that cancelled in a cell were paired for sharing it, and the largest matching may need them elsewhere: a
//! missing row takes a common row's local copy, whose remote copy takes the next, until one takes an extra row. So
//! the cells that such a chain could pass through are gathered from the table, and the matching is made again.

use std::collections::BTreeSet;

use ahash::{AHashMap, AHashSet};

use super::fit::Fit;
use super::graph::{Edge, Graph};
use super::nearby::{Ball, most_rows};
use super::{Accuracy, Attempt, NARROW_MARGIN, Recovered, Recovery, Setback, shortfall};
use crate::difference::Found;
use crate::interrupt;
use crate::row::Row;
use crate::sketch::index::{GroupKey, RowIndex, group};
use crate::sketch::pairing::Pair;
use crate::sketch::ruler::Ruler;

/// Each step along the chains is a look at the table, which is a scan if its rows have no addresses.
const MOST_STEPS: usize = 64;

/// At 24 bytes each, 100 MB.
const MOST_LINKS: usize = 4 << 20;

/// The remote rows of one cell.
struct Crowd {
    id: u64,
    centre: Row<'static>,
    accuracy: Accuracy,
    /// How many of them have no partner.
    spare: usize,
}

struct Member {
    row: Row<'static>,
    /// Its own cell, and the one that it cancelled in. It is within the tolerance of the remote rows of both.
    cells: [u64; 2],
    crowd: Option<usize>,
}

/// The rows that are known.
#[derive(Default)]
struct Scene {
    crowds: Vec<Crowd>,
    members: Vec<Member>,
    /// How many of the first members are the recovered local rows, in their order.
    recovered: usize,
    /// The members whose own cell has an id.
    by_cell: AHashMap<u64, Vec<usize>>,
}

/// From which of their ends chains are followed.
#[derive(Clone, Copy)]
enum End {
    Missing,
    Extra,
}

impl Recovery<'_, '_, '_> {
    /// Improves on `pairs` in the groups that are `open`, and says which remote and local rows then have a partner.
    /// `None` if no chain even begins.
    pub(super) fn follow_chains(
        &mut self,
        recovered: &mut Recovered,
        pairs: &[Pair],
        open: &BTreeSet<GroupKey>,
        fit: &Fit,
    ) -> Attempt<Option<[Vec<bool>; 2]>> {
        let Some(marks) = self.context.table.as_mut().map(|table| table.ids(self.layer)).transpose()? else {
            return Ok(None);
        };
        let (mut scene, crowd_of) = self.scene(recovered, pairs, fit);
        // Every chain has both ends, so it is enough that those from one end run out.
        let is_begun = match self.gather(&mut scene, End::Missing, open, &marks, fit) {
            Err(Setback::Crowded) => self.gather(&mut scene, End::Extra, open, &marks, fit)?,
            gathered => gathered?,
        };
        if !is_begun {
            return Ok(None);
        }
        let mut graph = self.link(&scene, open)?;
        graph.augment();
        if !graph.reachable(|link| matches!(link, Edge::Sure | Edge::Crowded)).0.is_empty() {
            return Err(Setback::Crowded);
        }
        let (doubtful, crossed) = graph.reachable(|link| !matches!(link, Edge::Narrow(_)));
        if !doubtful.is_empty() {
            let worst =
                crossed.iter().fold(1.0, |most, link| if let Edge::Noisy(x) = link { x.max(most) } else { most });
            return Err(if crossed.contains(&Edge::Crowded) { Setback::Crowded } else { Setback::Borderline(worst) });
        }
        let (narrow, crossed) = graph.reachable(|_| true);
        let cover = crossed.iter().fold(0.0, |most, link| if let Edge::Narrow(x) = link { x.max(most) } else { most });
        let mut remote = Vec::new();
        for (estimate, crowd) in recovered.remote.iter_mut().zip(crowd_of) {
            if narrow.binary_search(&crowd).is_ok() {
                estimate.accuracy.expected = estimate.accuracy.expected.max(cover);
            }
            remote.push(graph.spare[crowd] == 0);
            graph.spare[crowd] = graph.spare[crowd].saturating_sub(1);
        }
        Ok(Some([remote, graph.partners[..scene.recovered].iter().map(Option::is_some).collect()]))
    }

    /// The rows of all cells that were named, and the crowd of each recovered remote row.
    fn scene(&mut self, recovered: &Recovered, pairs: &[Pair], fit: &Fit) -> (Scene, Vec<usize>) {
        let (mut scene, mut crowds, mut crowd_of) = (Scene::default(), AHashMap::new(), Vec::new());
        for x in &recovered.remote {
            let crowd = *crowds.entry(x.cell).or_insert_with(|| {
                scene.crowds.push(Crowd { id: x.cell, centre: x.found.row.clone(), accuracy: x.accuracy, spare: 0 });
                scene.crowds.len() - 1
            });
            scene.crowds[crowd].spare += 1;
            crowd_of.push(crowd);
        }
        for y in &recovered.local {
            scene.add(Member { row: y.found.row.clone(), cells: [y.cell; 2], crowd: None });
        }
        scene.recovered = recovered.local.len();
        for pair in pairs {
            scene.members[pair.local].crowd = Some(crowd_of[pair.remote]);
            scene.crowds[crowd_of[pair.remote]].spare -= 1;
        }
        let unknown: AHashSet<u64> = self.unknowns.iter().map(|unknown| unknown.id).collect();
        for (id, mates) in std::mem::take(&mut self.homes).into_iter().filter(|(_, mates)| !mates.is_empty()) {
            self.add_cell(&mut scene, id, mates, crowds.get(&id).copied(), unknown.contains(&id), fit);
        }
        (scene, crowd_of)
    }

    /// Adds the local rows that cancelled in a cell, and their partners unless those are a `crowd` already.
    fn add_cell(
        &mut self,
        scene: &mut Scene,
        id: u64,
        mates: Vec<Found>,
        crowd: Option<usize>,
        is_unknown: bool,
        fit: &Fit,
    ) {
        let crowd = crowd.unwrap_or_else(|| {
            let mut centre = mates[0].row.clone();
            let is_exact = self.plan.embedder().place(&centre.vector.coords).is_none();
            let spread = if is_exact { 0.0 } else { self.slack(id, &mates, is_unknown, fit) };
            self.context.complete(&mut centre);
            scene.crowds.push(Crowd { id, centre, accuracy: Accuracy { spread, ..Accuracy::default() }, spare: 0 });
            scene.crowds.len() - 1
        });
        for Found { mut row, .. } in mates {
            let own = self.encoder.name(&row);
            self.context.complete(&mut row);
            scene.add(Member { row, cells: [own, id], crowd: Some(crowd) });
        }
    }

    /// Adds every cell that a chain from one end could reach, and says if there is any.
    fn gather(
        &mut self,
        scene: &mut Scene,
        end: End,
        open: &BTreeSet<GroupKey>,
        marks: &[u64],
        fit: &Fit,
    ) -> Attempt<bool> {
        let (ruler, layout) = (Ruler(self.plan.space), self.context.layout);
        let tolerance = ruler.0.tolerance.get();
        let around = |crowd: &Crowd| Ball {
            centre: crowd.centre.clone(),
            reach: ruler.widen(tolerance + crowd.accuracy.margin, crowd.accuracy.spread),
        };
        // The remote rows near a local one are in cells whose local rows are at most a cell farther.
        let beyond = |member: &Member, partial: &AHashSet<u64>| {
            let cells = if partial.contains(&member.cells[0]) { 2.0 } else { 1.0 };
            Ball { centre: member.row.clone(), reach: ruler.widen(tolerance, cells * ruler.cell()) }
        };
        let mut balls: Vec<Ball> = match end {
            End::Missing => scene.crowds.iter().filter(|crowd| crowd.spare > 0).map(around).collect(),
            // No search of the table finds a crowd whose cell has no local row, so its partners are starts too.
            End::Extra => scene.members[..scene.recovered].iter().map(|member| beyond(member, &self.partial)).collect(),
        };
        balls.retain(|ball| open.contains(&group(&ball.centre, layout, ruler.0.metric)));
        let (mut seen, mut searched, first) = (AHashSet::new(), AHashSet::new(), scene.members.len());
        for _ in 0..MOST_STEPS {
            let Some(ball) = balls.first() else { return Ok(!seen.is_empty()) };
            if scene.members.len() - first > most_rows(&ball.centre) {
                break;
            }
            balls.iter_mut().for_each(|ball| ball.reach *= self.context.reach(&ball.centre));
            let cells = self.nearby(&std::mem::take(&mut balls), marks, &seen)?;
            let mut mates_of = Vec::new();
            for (id, rows) in cells {
                seen.insert(id);
                if !scene.by_cell.contains_key(&id) {
                    self.add_cell(scene, id, rows, None, false, fit);
                }
                let crowds = scene.by_cell[&id].iter().filter_map(|&member| scene.members[member].crowd);
                mates_of.extend(crowds.filter(|&crowd| searched.insert(crowd)));
            }
            match end {
                End::Missing => balls.extend(mates_of.into_iter().map(|crowd| around(&scene.crowds[crowd]))),
                End::Extra => {
                    let crowds: AHashSet<usize> = mates_of.into_iter().collect();
                    let mates =
                        scene.members.iter().filter(|member| member.crowd.is_some_and(|at| crowds.contains(&at)));
                    balls.extend(mates.map(|member| beyond(member, &self.partial)));
                }
            }
        }
        Err(Setback::Crowded)
    }

    fn link(&self, scene: &Scene, open: &BTreeSet<GroupKey>) -> Attempt<Graph> {
        let (ruler, layout) = (Ruler(self.plan.space), self.context.layout);
        let (metric, tolerance) = (ruler.0.metric, ruler.0.tolerance.get());
        let index = RowIndex::new(scene.members.iter().map(|member| &member.row), layout, metric);
        let unseen = |member: &Member| if self.partial.contains(&member.cells[0]) { ruler.cell() } else { 0.0 };
        let most_unseen = scene.members.iter().map(unseen).fold(0.0, f64::max);
        let (mut links, mut count) = (vec![Vec::new(); scene.members.len()], 0);
        for (at, crowd) in scene.crowds.iter().enumerate() {
            interrupt::check();
            if !open.contains(&group(&crowd.centre, layout, metric)) {
                continue;
            }
            let reach = ruler.widen(tolerance + crowd.accuracy.margin, crowd.accuracy.spread + most_unseen);
            for row in index.around(&crowd.centre, reach * self.context.reach(&crowd.centre)) {
                let member = &scene.members[row];
                let link = match self.context.gap(metric, &crowd.centre, &member.row) {
                    _ if member.cells.contains(&crowd.id) => Some(Edge::Sure),
                    gap => gap.and_then(|gap| judge(gap, crowd.accuracy, unseen(member), ruler)),
                };
                count += usize::from(link.is_some());
                links[row].extend(link.map(|link| (at, link)));
            }
            if count > MOST_LINKS {
                return Err(Setback::Crowded);
            }
        }
        let spare = scene.crowds.iter().map(|crowd| crowd.spare).collect();
        Ok(Graph { spare, partners: scene.members.iter().map(|member| member.crowd).collect(), links })
    }
}

/// The link between a crowd and a local row that is `gap` from its centre, and stands for others up to `unseen` away.
fn judge(gap: f64, accuracy: Accuracy, unseen: f64, ruler: Ruler) -> Option<Edge> {
    let (tolerance, spread) = (ruler.0.tolerance.get(), accuracy.spread + unseen);
    let (least, most) = (ruler.widen(gap, -spread), ruler.widen(gap, accuracy.spread));
    let margin = accuracy.margin + (most - least) / 2.0;
    match () {
        _ if most + accuracy.doubt() <= tolerance => Some(Edge::Sure),
        _ if least - accuracy.doubt() > tolerance => None,
        _ if margin <= NARROW_MARGIN * tolerance => Some(Edge::Narrow(margin + (gap - tolerance).abs())),
        _ if spread > 0.0 => Some(Edge::Crowded),
        _ => Some(Edge::Noisy(shortfall(margin, gap - tolerance, tolerance))),
    }
}

impl Scene {
    fn add(&mut self, member: Member) {
        self.by_cell.entry(member.cells[0]).or_default().push(self.members.len());
        self.members.push(member);
    }
}
