//! Draws two tables from a seed: rows that lie apart, with some of the things that numbers do to defeat a hash.

use std::ops::Range;

use recon_core::metric::Metric;
use recon_core::random::Stream;

#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    /// Twins share it. A keyless table does not show it to the product.
    pub key: usize,
    pub tag: u8,
    pub xs: Vec<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    Live,
    /// With so little memory that the table is done in slices.
    Sliced,
    Sketch,
    /// One sketch less the other, with no table.
    Difference,
    NoTolerance,
    NoToleranceDifference,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    /// Rows that are missing, extra, or changed beyond doubt.
    Plain,
    /// One coordinate changes by a power of 2 or 10, or by that many tolerances.
    RoundChanges,
    NearMoves,
    Duplicates,
    Cluster,
    Chain,
    /// A quarter of the rows are replaced.
    Replaced,
    ManyCopies,
}

pub struct Case {
    pub method: Method,
    pub metric: Metric,
    pub keyed: bool,
    pub dimensions: usize,
    pub tolerance: f64,
    /// The size of a typical coordinate.
    pub scale: f64,
    /// In tolerances.
    pub drift: f64,
    pub capacity: usize,
    pub features: Vec<Feature>,
    /// The coordinates of each part. All have the metric and the tolerance, which the product sees in other units.
    pub parts: Vec<Range<usize>>,
    /// Whether the product sees the vectors as sparse ones, with zeros between their coordinates.
    pub is_sparse: bool,
    pub remote: Vec<Item>,
    pub local: Vec<Item>,
}

const METRES_A_DEGREE: f64 = 111_195.0;

struct Draw {
    stream: Stream,
    case: Case,
    keys: usize,
    is_lattice: bool,
    is_single: bool,
    /// Added to every coordinate.
    offset: f64,
}

fn pick<T: Copy>(stream: &mut Stream, choices: &[T]) -> T {
    choices[stream.below(choices.len())]
}

/// A power of 10 from `10^low` to `10^high`, or a power of 2 or any number in that range.
fn magnitude(stream: &mut Stream, low: i32, high: i32) -> f64 {
    let exponent = f64::from(low) + f64::from(high - low) * stream.uniform();
    match stream.below(3) {
        0 => format!("1e{}", exponent.round()).parse().unwrap(),
        1 => (exponent * 10f64.log2()).round().exp2(),
        _ => 10f64.powf(exponent),
    }
}

/// A quarter of the cases that can have two or three parts do.
fn parts(seed: u64, method: Method, metric: Metric, dimensions: usize) -> Vec<Range<usize>> {
    let (mut stream, least) = (Stream::new(seed, "parts"), if metric == Metric::Cosine { 2 } else { 1 });
    let needs_one = matches!(method, Method::NoTolerance | Method::NoToleranceDifference) || metric == Metric::Sphere;
    let mut parts = Vec::from_iter(std::iter::once(0..dimensions));
    for _ in 0..if needs_one { 0 } else { pick(&mut stream, &[0, 0, 0, 0, 0, 0, 1, 2]) } {
        if let Some(last) = parts.pop_if(|last| last.len() >= 2 * least) {
            let cut = last.start + least + stream.below(last.len() - 2 * least + 1);
            parts.extend([last.start..cut, cut..last.end]);
        }
    }
    parts
}

impl Case {
    pub fn draw(seed: u64) -> Case {
        use {Feature::*, Method::*, Metric::*};
        let mut stream = Stream::new(seed, "numbers");
        let random = &mut stream;
        let methods = [Live, Live, Sliced, Sketch, Sketch, Sketch, Sketch, Difference, Difference, NoTolerance];
        let method = if random.below(20) == 0 { NoToleranceDifference } else { pick(random, &methods) };
        let metric = pick(random, &[L2, L2, L2, L1, L1, Cosine, Hamming, Sphere]);
        let dimensions = match metric {
            Sphere => 2,
            Hamming => pick(random, &[64, 100, 256]),
            Cosine => pick(random, &[3, 8, 17, 48]),
            _ => pick(random, &[1, 2, 2, 2, 3, 8, 16, 17, 48]),
        };
        let scale = if random.below(2) == 0 { magnitude(random, -12, 12) } else { magnitude(random, -1, 2) };
        let tolerance = match metric {
            _ if random.below(25) == 0 => 0.0,
            Hamming => pick(random, &[0.5, 1.0, 2.0, 4.0, 8.0, 10.0]),
            Sphere => magnitude(random, -3, 5),
            Cosine => magnitude(random, -12, -3),
            _ if random.below(20) == 0 => scale * magnitude(random, -14, -9),
            _ => scale * magnitude(random, -8, -1),
        };
        let features = match random.below(4) {
            0 => vec![pick(random, &[Plain, RoundChanges])],
            _ if random.below(100) == 0 => vec![ManyCopies],
            _ => {
                let all = [Plain, RoundChanges, NearMoves, Duplicates, Duplicates, Cluster, Chain, Replaced];
                (0..pick(random, &[1, 1, 2, 3])).map(|_| pick(random, &all)).collect()
            }
        };
        let case = Case {
            method,
            metric,
            keyed: random.below(3) == 0,
            dimensions,
            tolerance,
            scale,
            drift: pick(random, &[0.0, 0.0, 1e-6, 1e-6, 1e-3, 0.01, 0.05, 0.3]),
            capacity: pick(random, &[10, 30, 100]),
            features: features.clone(),
            parts: parts(seed, method, metric, dimensions),
            is_sparse: matches!(metric, L1 | L2 | Cosine) && Stream::new(seed, "sparse").below(6) == 0,
            remote: Vec::new(),
            local: Vec::new(),
        };
        let offset = if matches!(metric, L1 | L2) && random.below(6) == 0 { scale * 1024.0 } else { 0.0 };
        let (is_lattice, is_single) = (random.below(3) == 0, random.below(5) == 0);
        let rows = if method == Sliced { pick(random, &[300, 600]) } else { pick(random, &[0, 3, 20, 60, 200]) };
        let mut draw = Draw { stream, case, keys: 0, is_lattice, is_single, offset };
        for _ in 0..rows {
            let xs = draw.fresh();
            draw.drifted(xs);
        }
        features.into_iter().for_each(|feature| draw.add(feature, rows));
        draw.case
    }

    pub fn describe(&self) -> String {
        let Case { method, metric, keyed, dimensions, tolerance, scale, drift, capacity, features, .. } = self;
        format!(
            "{method:?} {features:?}, keyed: {keyed}, {metric:?} in {dimensions}, tolerance {tolerance:e}, scale \
             {scale:e}, drift {drift}, capacity {capacity}, parts {:?}, sparse: {}, {} and {} rows",
            self.parts,
            self.is_sparse,
            self.remote.len(),
            self.local.len()
        )
    }
}

impl Draw {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        pick(&mut self.stream, choices)
    }

    fn fresh(&mut self) -> Vec<f64> {
        let (stream, Case { metric, dimensions, scale, .. }) = (&mut self.stream, &self.case);
        let place = self.keys as f64;
        match metric {
            Metric::Hamming => (0..*dimensions).map(|_| stream.below(2) as f64).collect(),
            Metric::Sphere if self.is_lattice => vec![place * 7.0 % 360.0 - 180.0, place * 5.0 % 181.0 - 90.0],
            Metric::Sphere => vec![stream.uniform() * 360.0 - 180.0, stream.uniform() * 170.0 - 85.0],
            Metric::L1 | Metric::L2 if self.is_lattice => vec![self.offset + place * scale; *dimensions],
            _ => (0..*dimensions).map(|_| self.offset + stream.normal() * scale).collect(),
        }
    }

    /// A step of one tolerance, or of a thousandth of the scale if there is none: along an axis, or in any direction.
    /// For bits it is the first to flip.
    fn direction(&mut self, from: &[f64]) -> Vec<f64> {
        let (axis, is_axial) = (self.stream.below(from.len()), self.stream.below(2) == 0);
        let mut step: Vec<f64> = from.iter().map(|_| self.stream.normal()).collect();
        if is_axial {
            step.iter_mut().enumerate().for_each(|(i, x)| *x = if i == axis { x.signum() } else { 0.0 });
        }
        let norm = |xs: &[f64]| xs.iter().map(|x| x * x).sum::<f64>().sqrt();
        let tolerance = self.case.tolerance;
        let factor = match self.case.metric {
            Metric::Hamming => return vec![axis as f64],
            Metric::Sphere => tolerance.max(1e-3) / METRES_A_DEGREE / norm(&step),
            _ if tolerance == 0.0 => self.case.scale / 1000.0,
            Metric::L2 => tolerance / norm(&step),
            Metric::L1 => tolerance / step.iter().map(|x| x.abs()).sum::<f64>(),
            Metric::Cosine => (2.0 * tolerance).sqrt() * norm(from) / norm(&step),
        };
        step.into_iter().map(|x| x * factor).collect()
    }

    fn along(&self, from: &[f64], direction: &[f64], steps: f64) -> Vec<f64> {
        if self.case.metric == Metric::Hamming {
            let flips = (steps.abs() * self.case.tolerance.max(1.0)).round() as usize;
            let place = |i: usize| (i + direction[0] as usize) % from.len();
            let is_flipped = |i| (if steps < 0.0 { from.len() - 1 - place(i) } else { place(i) }) < flips;
            return from.iter().enumerate().map(|(i, &bit)| if is_flipped(i) { 1.0 - bit } else { bit }).collect();
        }
        from.iter().zip(direction).map(|(x, step)| x + step * steps).collect()
    }

    fn moved(&mut self, from: &[f64], tolerances: f64) -> Vec<f64> {
        let direction = self.direction(from);
        self.along(from, &direction, tolerances)
    }

    fn put(&mut self, remote: Option<Vec<f64>>, local: Option<Vec<f64>>) {
        self.keys += 1;
        for (mut xs, is_remote) in remote.map(|xs| (xs, true)).into_iter().chain(local.map(|xs| (xs, false))) {
            if self.case.metric == Metric::Sphere {
                xs = vec![(xs[0] + 180.0) % 360.0 - 180.0, xs[1].clamp(-90.0, 90.0)];
            }
            xs.iter_mut().for_each(|x| *x = if self.is_single { f64::from(*x as f32) } else { *x });
            let side = if is_remote { &mut self.case.remote } else { &mut self.case.local };
            side.push(Item { key: self.keys, tag: 0, xs });
        }
    }

    fn drifted(&mut self, xs: Vec<f64>) {
        let twin = self.moved(&xs, if self.case.tolerance == 0.0 { 0.0 } else { self.case.drift });
        self.put(Some(xs), Some(twin));
    }

    fn one_sided(&mut self, xs: Vec<f64>, is_remote: bool) {
        if is_remote { self.put(Some(xs), None) } else { self.put(None, Some(xs)) }
    }

    fn add(&mut self, feature: Feature, rows: usize) {
        let (start, count, side) = (self.fresh(), 1 + self.stream.below(4), self.stream.below(2) == 0);
        let direction = self.direction(&start);
        match feature {
            Feature::Plain => (0..count).for_each(|_| self.plain()),
            Feature::RoundChanges => (0..count).for_each(|_| self.round_change()),
            Feature::NearMoves => {
                for _ in 0..count {
                    let (xs, by) = (self.fresh(), self.pick(&[0.25, 0.5, 0.9, 1.0, 1.1, 1.5, 2.0, 3.0]));
                    let twin = self.moved(&xs, by);
                    self.put(Some(xs), Some(twin));
                }
            }
            Feature::Duplicates => {
                let (copies, by) =
                    (self.pick(&[0, 1, 2, 5, 19, 100]), self.pick(&[0.0, 1e-3, 0.01, -0.01, 0.05, 0.25]));
                let twin = self.along(&start, &direction, by);
                (0..copies).for_each(|_| self.put(Some(start.clone()), Some(twin.clone())));
                let stray = self.pick(&[-0.5, -0.9, -1.1, -1.1, -1.5, -2.5, -8.0]);
                let stray = self.along(&start, &direction, stray);
                match self.stream.below(3) {
                    0 => (0..count).for_each(|_| self.one_sided(start.clone(), side)),
                    _ if side => self.put(Some(start), Some(stray)),
                    _ => self.put(Some(stray), Some(twin)),
                }
            }
            Feature::Cluster => {
                let (members, radius) = (self.pick(&[2, 5, 20, 80]), self.pick(&[0.2, 1.0, 2.0, 5.0]));
                for member in 0..members {
                    let by = radius * self.stream.uniform();
                    let (xs, side) = (self.moved(&start, by), self.stream.below(2) == 0);
                    if member < count { self.one_sided(xs, side) } else { self.drifted(xs) }
                }
            }
            Feature::Chain => {
                let (links, gap) = (self.pick(&[2, 2, 3, 10, 40]), self.pick(&[0.5, 0.7, 0.9, 1.0, 1.2]));
                let shift = self.pick(&[gap, gap, 0.6, gap - 0.01]);
                for link in (0..links).map(f64::from) {
                    let [remote, local] = [0.0, shift].map(|by| self.along(&start, &direction, link * gap + by));
                    self.put(Some(remote), Some(local));
                }
            }
            Feature::Replaced => {
                for side in (0..2 * (rows / 3)).map(|row| row % 2 == 0) {
                    let xs = self.fresh();
                    self.one_sided(xs, side);
                }
            }
            Feature::ManyCopies => (0..1100).for_each(|_| self.one_sided(start.clone(), side)),
        }
    }

    fn plain(&mut self) {
        let xs = self.fresh();
        match self.stream.below(4) {
            kind @ 0..2 => self.one_sided(xs, kind == 0),
            2 => {
                self.drifted(xs);
                self.case.remote.last_mut().unwrap().tag = 1;
            }
            _ => {
                self.keys += 1;
                let other = self.fresh();
                self.put(Some(xs), Some(other));
            }
        }
    }

    fn round_change(&mut self) {
        let xs = self.fresh();
        let (mut changed, axis) = (xs.clone(), self.stream.below(xs.len()));
        let power = match self.stream.below(3) {
            0 => 10f64.powi(1 + self.stream.below(9) as i32),
            _ => f64::from(4 + self.stream.below(28) as i32).exp2(),
        };
        let (tolerance, root) = (self.case.tolerance, (self.case.dimensions as f64).sqrt());
        match self.case.metric {
            Metric::Hamming => changed.iter_mut().take(32 << self.stream.below(2)).for_each(|bit| *bit = 1.0 - *bit),
            Metric::Sphere => changed[0] += self.pick(&[16.0, 45.0, 90.0, 180.0]),
            Metric::Cosine => changed[axis] += power * self.case.scale,
            _ => changed[axis] += power * self.pick(&[tolerance, tolerance * root, tolerance / root, self.case.scale]),
        }
        self.put(Some(changed), Some(xs));
    }
}
