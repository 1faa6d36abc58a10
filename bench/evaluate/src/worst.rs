//! Inputs built to make a sketch with a tolerance answer wrongly, and a judge that holds it to its promise.

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::metric::Metric;
use recon_core::row::Row;
use recon_core::sketch::Decoded;
use serde::Serialize;

use crate::data::{Sampler, Twins, Values, distance, point};
use crate::tables::Tables;

const CAPACITY: usize = 10;
const TOLERANCE: f64 = 1e-4;

#[derive(Default, Serialize)]
pub struct Verdicts {
    pub right: u64,
    pub refused: u64,
    pub wrong: u64,
}

/// A row that an answer must report, or must not, unless its error is at least `doubt`.
struct Claim<'a> {
    kind: &'static str,
    row: &'a Row<'static>,
    differs: bool,
    doubt: f64,
}

/// The true answer for tables whose rows are near no row but their twin.
pub struct Truth<'a> {
    tables: &'a Tables,
    tolerance: f64,
    claims: Vec<Claim<'a>>,
}

impl<'a> Truth<'a> {
    pub fn new(tables: &'a Tables, tolerance: f64) -> Truth<'a> {
        let mut claims = Vec::new();
        for (kind, rows) in [("missing", &tables.remote), ("extra", &tables.local)] {
            claims.extend(rows[tables.common..].iter().map(|row| Claim {
                kind,
                row,
                differs: true,
                doubt: f64::INFINITY,
            }));
        }
        for ((remote, local), drift) in tables.remote.iter().zip(&tables.local).zip(tables.drifts()) {
            let kinds: &[_] = if tables.layout.is_keyed() {
                &[("changed", remote)]
            } else {
                &[("missing", remote), ("extra", local)]
            };
            let (differs, doubt) = (drift > tolerance, (drift - tolerance).abs());
            claims.extend(kinds.iter().map(|&(kind, row)| Claim { kind, row, differs, doubt }));
        }
        claims.sort_by_key(|claim| !claim.differs);
        Truth { tables, tolerance, claims }
    }

    /// A pair that is left out has no error of its own, and is allowed the largest that was reported.
    pub fn accepts(&self, differences: &[Difference]) -> bool {
        let error = differences.iter().map(Difference::error).fold(0.0, f64::max);
        let mut open: Vec<&Claim> = self.claims.iter().filter(|claim| claim.differs || claim.doubt <= error).collect();
        let all_true = differences.iter().all(|difference| {
            let row = difference.row();
            let alike =
                open.iter().enumerate().filter(|(_, c)| c.kind == difference.kind() && c.row.record == row.record);
            let gaps =
                alike.map(|(index, c)| (index, distance(self.tables.metric, &c.row.vector.coords, &row.vector.coords)));
            let nearest = gaps.min_by(|a, b| a.1.total_cmp(&b.1)).filter(|&(_, gap)| gap <= self.tolerance);
            nearest.map(|(index, _)| open.remove(index)).is_some()
        });
        all_true && open.iter().all(|claim| claim.doubt <= error)
    }

    /// Decodes a sketch under one seed, counts the verdict, and returns what was decoded.
    pub fn try_sketch(&self, capacity: usize, seed: u64, verdicts: &mut Verdicts) -> Option<Vec<Difference>> {
        self.count(self.tables.decode(&self.tables.sketch(Some(self.tolerance), capacity, seed)), verdicts)
    }

    fn count(&self, decoded: Result<Decoded>, verdicts: &mut Verdicts) -> Option<Vec<Difference>> {
        let differences = decoded.ok().map(|decoded| decoded.differences);
        *match &differences {
            None => &mut verdicts.refused,
            Some(differences) if self.accepts(differences) => &mut verdicts.right,
            Some(_) => &mut verdicts.wrong,
        } += 1;
        differences
    }
}

/// Builds tables from groups of rows. Distances are in tolerances.
struct Forge {
    sampler: Sampler,
    tolerance: f64,
    twins: Vec<Twins>,
    missing: Vec<Values>,
}

impl Forge {
    fn new(metric: Metric, dimensions: usize, seed: u64) -> Forge {
        let tolerance = if metric == Metric::Hamming { 10.0 } else { TOLERANCE };
        Forge { sampler: Sampler::new(metric, dimensions, seed), tolerance, twins: Vec::new(), missing: Vec::new() }
    }

    fn pair(&mut self, apart: f64) -> Twins {
        let first = self.sampler.fresh();
        (self.sampler.moved(&first, apart * self.tolerance), first)
    }

    fn moved(mut self, count: usize, by: f64) -> Forge {
        for _ in 0..count {
            let twins = self.pair(by);
            self.twins.push(twins);
        }
        self
    }

    /// Moves on both sides of the tolerance, and some missing rows.
    fn around(self) -> Forge {
        self.moved(2, 0.7).moved(2, 1.3).missing(2, 100.0)
    }

    /// Rows that move along the first axis, in turn forwards and backwards.
    fn shifted(mut self, count: usize, by: f64) -> Forge {
        for sign in [1.0, -1.0].into_iter().cycle().take(count) {
            let remote = self.sampler.fresh();
            let mut numbers = remote.numbers().into_owned();
            numbers[0] += sign * by * self.tolerance;
            self.twins.push((remote, point(self.sampler.metric, numbers)));
        }
        self
    }

    /// Pairs of missing rows.
    fn missing(mut self, pairs: usize, apart: f64) -> Forge {
        for _ in 0..pairs {
            let (a, b) = self.pair(apart);
            self.missing.extend([a, b]);
        }
        self
    }

    /// Copies of one row that drift alike, of which the remote side has one more.
    fn crowd(mut self, copies: usize, by: f64) -> Forge {
        let twins = self.pair(by);
        self.missing.push(twins.0.clone());
        self.twins.extend(vec![twins; copies]);
        self
    }

    /// Groups of rows on a line along the first axis, each with its number of copies and its remote and local place.
    fn line(mut self, groups: &[(usize, f64, f64)]) -> Forge {
        let start = self.sampler.fresh().numbers().into_owned();
        let at = |place: f64| {
            let mut numbers = start.clone();
            numbers[0] += place * self.tolerance;
            point(self.sampler.metric, numbers)
        };
        let twins = groups.iter().flat_map(|&(copies, remote, local)| vec![(at(remote), at(local)); copies]);
        self.twins.extend(twins.collect::<Vec<_>>());
        self
    }

    fn tables(self, keyed: bool) -> (Tables, f64) {
        let tables = Tables::keyless(self.sampler.metric, self.twins, self.missing, Vec::new());
        (if keyed { tables.keyed() } else { tables }, self.tolerance)
    }
}

#[derive(Serialize)]
pub struct Attack {
    pub input: &'static str,
    pub keyed: bool,
    /// Whether it was decoded against the local table, and not as a difference of sketches.
    pub table: bool,
    pub metric: Metric,
    pub dimensions: usize,
    #[serde(flatten)]
    pub verdicts: Verdicts,
}

/// An input's name, whether it has a key, its space, and how to build it with its drift scaled by a factor.
type Input = (&'static str, bool, Metric, usize, fn(Forge, f64) -> Forge);

const BEYOND: &str = "every difference just beyond the tolerance";
const AROUND: &str = "moves of 0.7 and 1.3 tolerances under heavy drift";
const CLOSE: &str = "missing rows near each other under heavy drift";

const ONE_MORE: Input = ("one more of 50 copies that drift alike", false, Metric::L2, 2, |forge, x| {
    forge.crowd(50, 0.1 * x).missing(2, 100.0)
});
const STRAY: Input = ("one of 20 drifting copies moves by 1.1 to 5 tolerances", false, Metric::L2, 2, |forge, x| {
    forge.line(&[(19, 0.0, 0.01), (1, 0.0, 0.9 - 5.0 * x)])
});

const INPUTS: [Input; 14] = [
    (BEYOND, true, Metric::L2, 2, |forge, x| forge.moved(20, 0.001 * x).moved(10, 1.01)),
    (BEYOND, false, Metric::L2, 20, |forge, _| forge.moved(5, 1.001)),
    (BEYOND, false, Metric::L1, 20, |forge, _| forge.moved(5, 1.001)),
    (BEYOND, false, Metric::Hamming, 64, |forge, _| forge.moved(5, 1.1)),
    (AROUND, true, Metric::L2, 2, |forge, x| forge.moved(40, 0.07 * x).around()),
    (AROUND, true, Metric::L2, 20, |forge, x| forge.moved(40, 0.3 * x).around()),
    (AROUND, true, Metric::L1, 8, |forge, x| forge.moved(40, 0.1 * x).around()),
    (AROUND, false, Metric::L2, 2, |forge, x| forge.moved(40, 0.07 * x).around()),
    ("drift and opposite moves, all along one axis", true, Metric::L2, 20, |forge, x| {
        forge.shifted(40, 0.05 * x).shifted(4, 1.3).missing(2, 100.0)
    }),
    ("a few moves within the tolerance are all the noise", true, Metric::L2, 2, |forge, x| {
        forge.moved(16, 0.6 * x).missing(5, 100.0)
    }),
    (CLOSE, false, Metric::L2, 2, |forge, x| forge.moved(40, 0.16 * x).missing(3, 0.8).missing(2, 2.1)),
    ONE_MORE,
    STRAY,
    ("a row is nearer another's twin than its own", false, Metric::L2, 2, |forge, x| {
        forge.line(&[0.0, 0.7].map(|place| (1, place, place + 0.7 - 0.1 * x)))
    }),
];

const WITHOUT_TABLE: [Input; 2] = [
    ("one more of 50 copies that drift alike, beside other drift", false, Metric::L2, 2, |forge, x| {
        forge.moved(40, 0.01).crowd(50, 0.03 * x.powi(4)).missing(2, 100.0)
    }),
    STRAY,
];

/// A wrong answer is likeliest just short of a refusal, so each input is tried with its drift scaled by each of these.
const SCALES: [f64; 5] = [0.4, 0.6, 0.8, 1.0, 1.25];

pub fn attack(seeds: u64) -> Vec<Attack> {
    let run = |(input, keyed, metric, dimensions, build): Input, table: bool| {
        let mut verdicts = Verdicts::default();
        for (first, scale) in (0..).zip(SCALES) {
            let (tables, tolerance) = build(Forge::new(metric, dimensions, first), scale).tables(keyed);
            let judge = Truth::new(&tables, tolerance);
            for seed in (first..seeds).step_by(SCALES.len()) {
                let sketch = tables.sketch(Some(tolerance), CAPACITY, seed);
                judge.count(
                    if table { tables.decode(&sketch) } else { tables.decode_difference(sketch) },
                    &mut verdicts,
                );
            }
        }
        Attack { input, keyed, table, metric, dimensions, verdicts }
    };
    INPUTS.map(|input| run(input, true)).into_iter().chain(WITHOUT_TABLE.map(|input| run(input, false))).collect()
}
