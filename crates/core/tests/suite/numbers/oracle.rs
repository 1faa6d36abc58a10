//! Judges an answer by brute force, with no code of the product's.
//!
//! It works in lengths, which add: a cosine distance becomes the chord between unit vectors.

use std::collections::{BTreeMap, BTreeSet};

use recon_core::metric::Metric;

use super::case::{Case, Feature, Item, Method};
use super::product::{Answer, Reported, SPACING};

/// `error` is an expected value, and a normal error in one dimension is 8 times its own once in 10¹⁵.
const ERROR_FACTOR: f64 = 8.0;

/// The share of the tolerance within which a sketch may report a pair either way: 2% on each side of an estimate.
const NARROW: f64 = 0.04;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flaw {
    /// A difference is not reported, or a reported vector is of no row.
    Missed,
    /// A row is reported that does not differ.
    Invented,
    /// A vector is much farther off than its `error` says.
    Understated,
    /// The resolution is beyond the distance between any two rows.
    Blind,
    /// An easy case is refused.
    Refused,
    /// The hint of a refusal does not work.
    BadHint,
    Panicked,
}

pub struct Oracle<'a> {
    case: &'a Case,
    tolerance: f64,
    /// The length between each remote and each local row.
    gaps: Vec<Vec<f64>>,
}

fn norm(xs: impl Iterator<Item = f64>) -> f64 {
    xs.map(|x| x * x).sum::<f64>().sqrt()
}

/// That of the part that is farthest apart.
fn length(case: &Case, x: &[f64], y: &[f64]) -> f64 {
    let parts = case.parts.iter().map(|part| part_length(case.metric, &x[part.clone()], &y[part.clone()]));
    if x.len() == y.len() { parts.fold(0.0, f64::max) } else { f64::INFINITY }
}

fn part_length(metric: Metric, x: &[f64], y: &[f64]) -> f64 {
    let pairs = x.iter().zip(y);
    match metric {
        _ if x == y => 0.0,
        Metric::L2 => norm(pairs.map(|(x, y)| x - y)),
        Metric::L1 | Metric::Hamming => pairs.map(|(x, y)| (x - y).abs()).sum(),
        Metric::Cosine => {
            let (a, b) = (norm(x.iter().copied()), norm(y.iter().copied()));
            norm(pairs.map(|(x, y)| x / a - y / b)).max(f64::MIN_POSITIVE)
        }
        Metric::Sphere => {
            let half = |i: usize| ((x[i] - y[i]).to_radians() / 2.0).sin().powi(2);
            let haversine = half(1) + x[1].to_radians().cos() * y[1].to_radians().cos() * half(0);
            (2.0 * 6_371_008.771_4 * haversine.sqrt().min(1.0).asin()).max(f64::MIN_POSITIVE)
        }
    }
}

/// The size of a largest matching, by augmenting paths.
fn largest_matching(left: usize, right: usize, joined: impl Fn(usize, usize) -> bool) -> usize {
    fn place(row: usize, edges: &[Vec<usize>], seen: &mut [bool], owners: &mut [Option<usize>]) -> bool {
        let free = edges[row].iter().copied().find(|&at| owners[at].is_none());
        let taken = free.or_else(|| {
            let mut options = edges[row].iter().copied();
            options
                .find(|&at| !std::mem::replace(&mut seen[at], true) && place(owners[at].unwrap(), edges, seen, owners))
        });
        taken.inspect(|&at| owners[at] = Some(row)).is_some()
    }
    let edges: Vec<Vec<usize>> = (0..left).map(|a| (0..right).filter(|&b| joined(a, b)).collect()).collect();
    let mut owners = vec![None; right];
    (0..left).filter(|&row| place(row, &edges, &mut vec![false; right], &mut owners)).count()
}

fn require(holds: bool, flaw: Flaw) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(flaw) }
}

impl<'a> Oracle<'a> {
    pub fn new(case: &'a Case) -> Oracle<'a> {
        let mut oracle = Oracle { case, tolerance: 0.0, gaps: Vec::new() };
        oracle.tolerance = oracle.as_length(case.tolerance);
        oracle.gaps = case.remote.iter().map(|x| case.local.iter().map(|y| oracle.gap(x, y)).collect()).collect();
        oracle
    }

    fn as_length(&self, distance: f64) -> f64 {
        if self.case.metric == Metric::Cosine { (2.0 * distance).sqrt() } else { distance }
    }

    /// Infinite between rows that cannot be a pair.
    fn gap(&self, a: &Item, b: &Item) -> f64 {
        let is_alike = a.tag == b.tag && (!self.case.keyed || a.key == b.key);
        if is_alike { length(self.case, &a.xs, &b.xs) } else { f64::INFINITY }
    }

    /// What floats alone can do to a length near `of`.
    fn rounding(&self, of: f64) -> f64 {
        match self.case.metric {
            _ if of == 0.0 => 0.0,
            Metric::Hamming => 0.0,
            Metric::Sphere => 1e-9 * of + 1e-8,
            Metric::Cosine => 1e-9 * of + 1e-15,
            _ => 1e-9 * of,
        }
    }

    /// Each pair of rows with one key, which are twins whether or not the product is told.
    fn twins(&self) -> impl Iterator<Item = (&Item, &Item, f64)> {
        let locals = BTreeMap::from_iter(self.case.local.iter().map(|y| (y.key, y)));
        let pairs = self.case.remote.iter().filter_map(move |x| Some((x, *locals.get(&x.key)?)));
        pairs.map(|(x, y)| (x, y, length(self.case, &x.xs, &y.xs)))
    }

    /// How many rows are beyond the tolerance of their twins.
    pub fn changed(&self) -> usize {
        self.twins().filter(|twins| twins.2 > self.tolerance).count()
    }

    /// Whether a refusal has no excuse: few differences, slight drift, and no rows near one another.
    pub fn is_easy(&self) -> bool {
        let Case { method, metric, features, remote, local, scale, .. } = self.case;
        // A keyed row is seen without its table once it has left a cell that is 16 times as coarse.
        // Cells of bits are drawn for the first whole distance past the tolerance. The coarse one samples at most a bit
        // in 16, so however small that is, it takes 108 flips for a row to stay in it under once in 1,000.
        let far = match metric {
            _ if !self.case.keyed || *method != Method::Difference => 4.0 * self.tolerance,
            Metric::Hamming if self.tolerance > 0.0 => (50.0 * (self.tolerance.floor() + 1.0)).max(108.0),
            Metric::Hamming => 50.0,
            _ => 50.0 * self.tolerance,
        };
        // Parts are sketched end to end, where equal rows can be this many times the tolerance apart.
        let reach = match (self.case.parts.len(), metric) {
            (1, _) => 1.0,
            (_, Metric::L1) => ((self.case.dimensions * if self.case.is_sparse { SPACING } else { 1 }) as f64).sqrt(),
            (parts, _) => (parts as f64).sqrt(),
        };
        let clear = far * reach;
        let is_clear = |gap: f64| gap <= 2e-6 * self.tolerance || gap > clear;
        let is_apart =
            |(x, gaps): (&Item, &Vec<f64>)| gaps.iter().zip(local).all(|(&gap, y)| x.key == y.key || gap > clear);
        let is_in_range = match (method, metric) {
            (Method::Sketch | Method::Difference, Metric::L1 | Metric::L2) => {
                self.tolerance >= 1e-8 * scale * reach * reach
            }
            (Method::NoTolerance | Method::NoToleranceDifference, Metric::L1 | Metric::L2) => {
                (0.1..=1e3).contains(scale)
            }
            _ => true,
        };
        // The guarantees say that such a vector travels exactly, so that its drift uses capacity. A sparse one counts its zeros.
        let dimensions = (self.case.dimensions * if self.case.is_sparse { SPACING } else { 1 }) as f64;
        let is_huge = |item: &Item| item.xs.iter().any(|x| x.abs() * dimensions > 2f64.powi(40) * self.tolerance);
        let drifts_exactly = matches!((method, metric), (Method::Sketch | Method::Difference, Metric::L1 | Metric::L2))
            && self.twins().any(|(x, _, gap)| 0.0 < gap && gap <= self.tolerance && is_huge(x));
        matches!(features[..], [Feature::Plain | Feature::RoundChanges])
            && (is_in_range || self.tolerance == 0.0 && matches!(method, Method::Sketch | Method::Difference))
            && !drifts_exactly
            && self.twins().all(|twins| is_clear(twins.2))
            && remote.iter().zip(&self.gaps).all(is_apart)
            && self.changed() <= 4
    }

    pub fn judge(&self, answer: &Answer) -> Result<(), Flaw> {
        let (tolerance, resolution) = (self.tolerance, self.as_length(answer.resolution));
        let (low, high, farthest) = match self.case.method {
            Method::Live | Method::Sliced => {
                let band = self.rounding(tolerance);
                require(answer.rows.iter().all(|row| row.error == 0.0), Flaw::Invented)?;
                if !self.case.keyed {
                    return self.judge_cover(&answer.rows, tolerance - band, tolerance + band);
                }
                (tolerance - band, tolerance + band, 0.0)
            }
            Method::Sketch | Method::Difference => {
                // A pair that is left out has no `error`, so this stands for it: all drift, spread over 32 spare sums.
                let drifts = self.twins().map(|twins| twins.2).filter(|&gap| gap <= tolerance);
                let band = (norm(drifts) / 32f64.sqrt()).min(tolerance / 4.0) + NARROW * tolerance;
                (tolerance - band, tolerance + band, tolerance + self.rounding(tolerance))
            }
            // Nothing is proved here, so a pair that was judged by its estimate may be somewhat beyond the resolution.
            Method::NoTolerance | Method::NoToleranceDifference => {
                require(!self.is_blind(resolution), Flaw::Blind)?;
                let cells = if self.case.method == Method::NoTolerance { 2.0 } else { 3.0 };
                (-1.0, cells * resolution, f64::INFINITY)
            }
        };
        let judge = if self.case.keyed { Oracle::judge_keys } else { Oracle::judge_matching };
        judge(self, &answer.rows, (low, high), &|_| farthest)?;
        // Where few rows drift, most sums hold no noise, and among many reported rows some take most of one drift.
        let drifts = self.twins().map(|twins| twins.2).filter(|&gap| gap <= tolerance && answer.rows.len() > 100);
        let leak = drifts.fold(0.0, f64::max);
        let honest = |row: &Reported| {
            let error = self.as_length(row.error);
            // An expected fraction of a bit allows for a few whole ones.
            let bits = if self.case.metric == Metric::Hamming && error > 1e-6 { 3.0 } else { 0.0 };
            (ERROR_FACTOR * error + bits + leak + self.rounding(error)).min(farthest)
        };
        judge(self, &answer.rows, (low, high), &honest).map_err(|_| Flaw::Understated)
    }

    fn is_blind(&self, resolution: f64) -> bool {
        let rows = || self.case.local.iter().chain(&self.case.remote);
        let distinct = BTreeSet::from_iter(self.case.local.iter().map(|y| format!("{:?}", y.xs)));
        self.case.method == Method::NoTolerance
            && distinct.len() >= 20
            && rows().all(|a| rows().all(|b| length(self.case, &a.xs, &b.xs) < resolution))
    }

    /// A keyless live run reports each row that no row of the other side is near.
    fn judge_cover(&self, rows: &[Reported], low: f64, high: f64) -> Result<(), Flaw> {
        let mut open: Vec<&Reported> = rows.iter().collect();
        let remote = self.gaps.iter().map(|gaps| gaps.iter().copied().fold(f64::INFINITY, f64::min));
        let local =
            (0..self.case.local.len()).map(|y| self.gaps.iter().map(|gaps| gaps[y]).fold(f64::INFINITY, f64::min));
        let remote = self.case.remote.iter().zip(remote).map(|(item, nearest)| ("missing", item, nearest));
        for (kind, item, nearest) in remote.chain(self.case.local.iter().zip(local).map(|(y, gap)| ("extra", y, gap))) {
            match open.iter().position(|row| row.kind == kind && row.item.tag == item.tag && row.item.xs == item.xs) {
                Some(at) => {
                    open.swap_remove(at);
                    require(nearest > low, Flaw::Invented)?
                }
                None => require(nearest <= high, Flaw::Missed)?,
            }
        }
        require(open.is_empty(), Flaw::Invented)
    }

    /// A pair at most `low` apart must be equal, and one beyond `high` must differ. `off` bounds a vector's error.
    fn judge_keys(
        &self,
        rows: &[Reported],
        (low, high): (f64, f64),
        off: &dyn Fn(&Reported) -> f64,
    ) -> Result<(), Flaw> {
        let mut open = BTreeMap::from_iter(rows.iter().map(|row| (row.item.key, row)));
        require(open.len() == rows.len(), Flaw::Invented)?;
        let mut sides = BTreeMap::<usize, [Option<&Item>; 2]>::new();
        for (side, items) in [&self.case.remote, &self.case.local].into_iter().enumerate() {
            items.iter().for_each(|item| sides.entry(item.key).or_default()[side] = Some(item));
        }
        for (key, sides) in sides {
            let row = open.remove(&key);
            let (kind, item) = match sides {
                [Some(x), Some(y)] => {
                    let (gap, moved) = (length(self.case, &x.xs, &y.xs), row.is_some_and(|row| row.moved));
                    require(moved || gap <= high, Flaw::Missed)?;
                    // A pair that is within its own `error` of the tolerance may go either way.
                    let error = row.map_or(0.0, |row| self.as_length(row.error));
                    require(!moved || gap > low.min(self.tolerance - error).max(0.0), Flaw::Invented)?;
                    if x.tag == y.tag && !moved {
                        require(row.is_none(), Flaw::Invented)?;
                        continue;
                    }
                    ("changed", x)
                }
                [x, y] => x.map(|x| ("missing", x)).or(y.map(|y| ("extra", y))).unwrap(),
            };
            let row = row.ok_or(Flaw::Missed)?;
            require(row.kind == kind && self.gap(item, &row.item) <= off(row).min(f64::MAX), Flaw::Missed)?;
        }
        require(open.is_empty(), Flaw::Invented)
    }

    /// Each reported row stands for a true one, the others pair off, and no matching leaves fewer.
    fn judge_matching(
        &self,
        rows: &[Reported],
        (low, high): (f64, f64),
        off: &dyn Fn(&Reported) -> f64,
    ) -> Result<(), Flaw> {
        let Case { remote, local, .. } = self.case;
        let (missing, extra): (Vec<&Reported>, Vec<&Reported>) = rows.iter().partition(|row| row.kind == "missing");
        let stands_for = |row: &Reported, item: &Item| self.gap(item, &row.item) <= off(row).min(f64::MAX);
        let (left, right) = (remote.len() + extra.len(), local.len() + missing.len());
        let joined = |a: usize, b: usize| match (a.checked_sub(remote.len()), b.checked_sub(local.len())) {
            (None, None) => self.gaps[a][b] <= high,
            (None, Some(b)) => stands_for(missing[b], &remote[a]),
            (Some(a), None) => stands_for(extra[a], &local[b]),
            (Some(_), Some(_)) => false,
        };
        require(left == right && largest_matching(left, right, joined) == left, Flaw::Missed)?;
        let most = match self.case.method {
            Method::Sketch => largest_matching(remote.len(), local.len(), |a, b| self.gaps[a][b] <= low),
            // Rows that both sides have leave no trace in a difference, so no chain through them can be asked for.
            _ => {
                return require(
                    missing.iter().all(|x| extra.iter().all(|y| self.gap(&x.item, &y.item) > low)),
                    Flaw::Invented,
                );
            }
        };
        require(remote.len() - missing.len() >= most, Flaw::Invented)
    }
}
