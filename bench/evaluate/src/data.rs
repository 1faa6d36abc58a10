//! Vectors to reconcile: real ones that the Python exports, and synthetic ones.

use std::path::Path;

use recon_core::metric::Metric;
use recon_core::random::Stream;
use recon_core::vector::Coords;

pub type Values = Coords<'static>;

/// Two copies of a row: the remote one and the local one.
pub type Twins = (Values, Values);

const CLUSTERS: usize = 20;

pub struct Real {
    pub rerun: Vec<Twins>,
    pub fp16: Vec<Twins>,
    pub int8: Vec<Twins>,
    pub cities: Vec<Twins>,
    pub hashes: Vec<Twins>,
}

impl Real {
    pub fn load(directory: &Path) -> std::io::Result<Real> {
        let read = |name: &str, metric| -> std::io::Result<Vec<Twins>> {
            // Little-endian doubles: the number of dimensions, then the remote and the local copy of each row.
            let bytes = std::fs::read(directory.join(name))?;
            let numbers: Vec<f64> = bytes.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)).collect();
            let dimensions = numbers[0] as usize;
            let rows = numbers[1..].chunks_exact(2 * dimensions).map(|row| row.split_at(dimensions));
            Ok(rows.map(|(remote, local)| (narrowest(metric, remote), narrowest(metric, local))).collect())
        };
        Ok(Real {
            rerun: read("rerun", Metric::L2)?,
            fp16: read("fp16", Metric::L2)?,
            int8: read("int8", Metric::L2)?,
            cities: read("cities", Metric::L2)?,
            hashes: read("hashes", Metric::Hamming)?,
        })
    }
}

/// Under Hamming, numbers are rounded to bits.
pub fn point(metric: Metric, numbers: impl IntoIterator<Item = f64>) -> Values {
    let numbers: Vec<f64> = numbers.into_iter().collect();
    match metric {
        Metric::Hamming => Coords::from_bits(numbers.iter().map(|&x| x > 0.5)),
        _ => Coords::F64(numbers.into()),
    }
}

/// As [`point`], but in 32-bit floats where they lose nothing, as a table would hold them.
fn narrowest(metric: Metric, numbers: &[f64]) -> Values {
    if metric != Metric::Hamming && numbers.iter().all(|&x| f64::from(x as f32) == x) {
        return Coords::F32(numbers.iter().map(|&x| x as f32).collect());
    }
    point(metric, numbers.iter().copied())
}

pub fn distance(metric: Metric, a: &Values, b: &Values) -> f64 {
    metric.distance(a, b).expect("all points of an experiment are finite and of one length")
}

/// Where an experiment's rows come from.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// Real twins, cut to as many dimensions as are asked for.
    Real(&'a [Twins]),
    /// Points about 20 centres, whose twins are this far from them.
    Clustered { drift: f64 },
}

/// Seeded draws of points in one space.
pub struct Sampler {
    pub metric: Metric,
    pub dimensions: usize,
    pub stream: Stream,
}

impl Sampler {
    pub fn new(metric: Metric, dimensions: usize, seed: u64) -> Sampler {
        Sampler { metric, dimensions, stream: Stream::new(seed, "evaluation") }
    }

    /// Uniform bits, or a point of length 1.
    pub fn fresh(&mut self) -> Values {
        match self.metric {
            Metric::Hamming => Coords::from_bits((0..self.dimensions).map(|_| self.stream.word() & 1 == 1)),
            _ => point(self.metric, self.offset(1.0, self.dimensions)),
        }
    }

    /// A point `by` away, in a random direction.
    pub fn moved(&mut self, from: &Values, by: f64) -> Values {
        self.moved_in(self.dimensions, from, by)
    }

    /// A point `by` away that differs in `coordinates` coordinates at most.
    pub fn moved_in(&mut self, coordinates: usize, from: &Values, by: f64) -> Values {
        if let Coords::Bits { bytes, len } = from {
            let mut bytes = bytes.to_vec();
            self.choose(by.ceil() as usize, *len).into_iter().for_each(|bit| bytes[bit / 8] ^= 0x80 >> (bit % 8));
            return Coords::Bits { bytes: bytes.into(), len: *len };
        }
        let offset = self.offset(by, coordinates);
        let numbers = from.numbers();
        let sums = numbers.iter().zip(offset).map(|(x, offset)| x + offset);
        match from {
            Coords::F32(_) => Coords::F32(sums.map(|x| x as f32).collect()),
            _ => point(self.metric, sums),
        }
    }

    fn offset(&mut self, length: f64, coordinates: usize) -> Vec<f64> {
        let mut offset = vec![0.0; self.dimensions];
        if coordinates == self.dimensions {
            offset.iter_mut().for_each(|x| *x = self.bell());
        } else {
            self.choose(coordinates, self.dimensions).into_iter().for_each(|index| offset[index] = self.bell());
        }
        let norm = match self.metric {
            Metric::L1 => offset.iter().map(|x| x.abs()).sum(),
            _ => offset.iter().map(|x| x * x).sum::<f64>().sqrt(),
        };
        offset.iter().map(|x| x * length / norm).collect()
    }

    /// The sum of four uniform values: nearly normal, at a tenth of the cost.
    fn bell(&mut self) -> f64 {
        let word = self.stream.word();
        (0..4).map(|part| f64::from((word >> (16 * part)) as u16) - 32767.4).sum()
    }

    /// `count` different numbers below `bound`.
    fn choose(&mut self, count: usize, bound: usize) -> Vec<usize> {
        let mut seen = ahash::AHashSet::new();
        std::iter::repeat_with(|| self.stream.below(bound)).filter(|&x| seen.insert(x)).take(count).collect()
    }

    pub fn twins(&mut self, source: Source<'_>, count: usize) -> Vec<Twins> {
        match source {
            Source::Real(pool) => {
                let (metric, dimensions) = (self.metric, self.dimensions);
                let cut = |point: &Values| narrowest(metric, &point.numbers()[..dimensions]);
                let chosen = self.choose(count, pool.len()).into_iter().map(|index| &pool[index]);
                chosen.map(|(remote, local)| (cut(remote), cut(local))).collect()
            }
            Source::Clustered { drift } => {
                let centres: Vec<Values> = (0..CLUSTERS).map(|_| self.fresh()).collect();
                let spread = if self.metric == Metric::Hamming { self.dimensions as f64 / 4.0 } else { 0.5 };
                let twins = centres.iter().cycle().take(count).map(|centre| {
                    let by = spread * self.stream.uniform().mul_add(0.5, 0.5);
                    let remote = self.moved(centre, by);
                    let local = self.moved(&remote, drift);
                    (remote, local)
                });
                twins.collect()
            }
        }
    }
}
