//! The lanes of one part: by pgvector's inner product where that can resolve the tolerance, and else number by number.
//!
//! Both ways use the same weights. A value that neither can take is left unplaced, and is then hashed whole.

use recon_core::live::stateless::Scale;
use recon_core::metric::{EARTH_RADIUS, Metric};

use super::coordinates::Coordinates;
use super::hashing::{Hashing, TO_UNIT, begins_weights, float, weight};
use super::layers::Chain;
use crate::quote;
use crate::types::numbers::Number;
use crate::types::storage::{Kind, Storage};

/// A product of floats is an error if it vanishes, so a coordinate below this many radii counts as 0.
const NEGLIGIBLE: f64 = 1e-30;

/// Under cosine, coordinates keep their own scale. Within these their squares and products are ordinary floats, and the
/// squared length is so far above the least that those below it do not turn the vector.
const COSINE_COORDINATES: (f64, f64) = (1e-100, 1e100);
const COSINE_LEAST_SQUARE: f64 = 1e-140;
const COSINE_SINGLE_SQUARES: (f64, f64) = (1e-20, 1e20);

/// The share of the squared range past which a vector is near its edge. A range is thousands of radii, so no twin of a
/// shorter one is beyond it.
const EDGE: f64 = 0.8;

/// An angle of more degrees has lost too many digits.
const MOST_DEGREES: f64 = 1e4;

/// The elements that a cast to `vector` is sure to take are smaller.
const LARGEST_SINGLE: &str = "1e30";

pub struct Projector<'a> {
    pub hashing: &'a Hashing,
    /// The part's index, and its scale.
    pub part: usize,
    pub scale: &'a Scale,
    pub lanes: usize,
    /// Whether a part under ℓ1 is scaled by its slack.
    pub tight: bool,
}

pub struct Projection {
    /// NULL where the part is not placed.
    pub placed: String,
    /// How many coordinates it has where it is.
    pub count: String,
    /// In radii, and NULL where it is not.
    pub lanes: Vec<String>,
    /// Where twins are of about one length: whether a placed part is so long that its twin may not be placed.
    pub is_near_edge: Option<String>,
}

/// Whether pgvector can take a part of this type as a `vector`.
pub fn takes_singles(storage: &Storage, metric: Metric) -> bool {
    // A cast of `numeric` to `real` fails where the result would vanish.
    let is_numbers = matches!(storage.kind, Kind::Array(number) if number != Number::Numeric);
    metric != Metric::Sphere && (is_numbers || matches!(storage.kind, Kind::Vector | Kind::Halfvec))
}

impl Projector<'_> {
    fn metric(&self) -> Metric {
        self.scale.space.metric
    }

    fn radius(&self) -> f64 {
        self.scale.space.radius()
    }

    /// `column` is the table's own, and `pgvector` the schema of the extension. Its lanes must be read by the outermost
    /// query, where the subqueries of their weights leave the plan parallel.
    pub fn by_pgvector(
        &self,
        kind: Kind,
        column: &str,
        pgvector: &str,
        dimensions: usize,
        chain: &mut Chain<'_>,
    ) -> Projection {
        let pgvector = quote(pgvector);
        // A value that is stored out of line would otherwise be fetched again for each lane.
        let vector = match kind {
            Kind::Array(number) => {
                let array = chain.beside(format!("pg_catalog.array_cat({column},NULL)"));
                let (numbers, bounded) = match number.integer_bits() {
                    Some(_) => {
                        (format!("{array}::float8[]"), format!("pg_catalog.array_position({array},NULL)IS NULL"))
                    }
                    None => {
                        (array.clone(), format!("'{LARGEST_SINGLE}'>ALL({array})AND'-{LARGEST_SINGLE}'<ALL({array})"))
                    }
                };
                let is_list =
                    format!("pg_catalog.array_ndims({array})=1 AND pg_catalog.cardinality({array})={dimensions}");
                chain.then(format!(
                    "CASE WHEN {is_list} THEN CASE WHEN {bounded} THEN {numbers}::{pgvector}.vector END END"
                ))
            }
            Kind::Halfvec => chain.beside(format!("{column}::{pgvector}.halfvec::{pgvector}.vector")),
            _ => chain.beside(format!("{pgvector}.vector({column}::{pgvector}.vector,-1,false)")),
        };
        let fits = format!("{pgvector}.vector_dims({vector})={dimensions}");
        let square = format!("{pgvector}.inner_product({vector},{vector})");
        let slack = self.scale.space.slack(dimensions);
        let (placed, per_row, is_near_edge) = if self.metric() == Metric::Cosine {
            let (square, (least, most)) =
                (chain.then(format!("CASE WHEN {fits} THEN {square} END")), COSINE_SINGLE_SQUARES);
            let is_placed = format!("{square} BETWEEN {} AND {}", float(least), float(most));
            let placed = chain.then(format!("CASE WHEN {is_placed} THEN {vector} END"));
            (placed, format!("/{}", chain.beside(format!("sqrt({square})"))), None)
        } else {
            let most = (self.scale.range * self.radius() / slack).powi(2);
            let placed = chain.then(format!("CASE WHEN {fits} AND {square}<={} THEN {vector} END", float(most)));
            (placed, String::new(), Some(format!("{square}>{}", float(EDGE * most))))
        };
        let unit = float(TO_UNIT / self.radius() * if self.tight { slack } else { 1.0 });
        let lane = |lane: usize| {
            let weight = weight(&self.hashing.weights(self.part, "i", lane), lane);
            let weights = format!("pg_catalog.array_agg({weight}*{unit} ORDER BY i)::{pgvector}.vector");
            format!(
                "{pgvector}.inner_product({placed},(SELECT {weights} FROM generate_series(1,{dimensions})i)){per_row}"
            )
        };
        Projection { lanes: (0..self.lanes).map(lane).collect(), placed, count: dimensions.to_string(), is_near_edge }
    }

    /// `None` if no value can be placed.
    pub fn by_numbers(&self, coordinates: &Coordinates, chain: &mut Chain<'_>) -> Option<Projection> {
        let (square, sums) = match (&coordinates.few, self.metric()) {
            (Some(few), Metric::Sphere) => self.spelt_out(&self.on_sphere(few.first_chunk()?, chain), chain),
            (None, Metric::Sphere) => return None,
            (Some(few), _) => self.spelt_out(&few.iter().map(|x| self.guarded(x)).collect::<Vec<_>>(), chain),
            (None, _) => self.summed(&coordinates.elements, chain),
        };
        let count = chain.beside(&coordinates.count);
        let (range, unit) = (float(self.scale.range.powi(2)), format!("{}::float8", float(TO_UNIT)));
        let (is_placed, factor) = match self.metric() {
            Metric::Cosine => (
                format!("{square}>={}", float(COSINE_LEAST_SQUARE)),
                format!("{}/sqrt({square})", float(TO_UNIT / self.radius())),
            ),
            Metric::L1 if self.tight => {
                (format!("{square}*{count}::float8<={range}"), format!("{unit}*sqrt({count}::float8)"))
            }
            Metric::L1 => (format!("{square}*{count}::float8<={range}"), unit),
            Metric::Sphere => (format!("{count}=2 AND {square} IS NOT NULL"), unit),
            Metric::L2 | Metric::Hamming => (format!("{square}<={range}"), unit),
        };
        let edge = float(EDGE * self.scale.range.powi(2));
        let is_near_edge = match self.metric() {
            Metric::Cosine | Metric::Sphere => None,
            Metric::L1 => Some(format!("{square}*{count}::float8>{edge}")),
            Metric::L2 | Metric::Hamming => Some(format!("{square}>{edge}")),
        };
        let placed = chain.then(format!("CASE WHEN {count}>0 AND {is_placed} THEN {factor} END"));
        Some(Projection {
            lanes: sums.iter().map(|sum| format!("{sum}*{placed}")).collect(),
            placed,
            count,
            is_near_edge,
        })
    }

    /// A coordinate in radii, or under cosine as it is. It is NULL if it is too large, or no number.
    fn guarded(&self, x: &str) -> String {
        let radius = self.radius();
        let ((least, most), unit) = match self.metric() {
            Metric::Cosine => (COSINE_COORDINATES, 1.0),
            _ => ((NEGLIGIBLE * radius, self.scale.range * radius), radius.recip()),
        };
        within(x, least, most, unit)
    }

    /// The point of a longitude and a latitude, in radii.
    fn on_sphere(&self, degrees: &[String; 2], chain: &mut Chain<'_>) -> Vec<String> {
        let [longitude, latitude] = degrees.each_ref().map(|x| within(x, NEGLIGIBLE, MOST_DEGREES, 1f64.to_radians()));
        let (longitude, latitude) = (chain.then(longitude), chain.beside(latitude));
        let axes = [
            format!("cos({latitude})*cos({longitude})"),
            format!("cos({latitude})*sin({longitude})"),
            format!("sin({latitude})"),
        ];
        axes.iter().map(|axis| format!("{axis}*{}", float(EARTH_RADIUS / self.radius()))).collect()
    }

    /// The squared length and the unscaled lanes of a few coordinates. The planner folds the weights to constants.
    fn spelt_out(&self, each: &[String], chain: &mut Chain<'_>) -> (String, Vec<String>) {
        let names: Vec<String> = each
            .iter()
            .enumerate()
            .map(|(index, x)| if index == 0 { chain.then(x) } else { chain.beside(x) })
            .collect();
        let sum = |term: &dyn Fn(usize, &String) -> String| {
            format!("({})", (1..).zip(&names).map(|(index, x)| term(index, x)).collect::<Vec<_>>().join("+"))
        };
        let weighted = |index: usize, x: &String, lane| {
            format!("{x}*{}", weight(&self.hashing.weights(self.part, &index.to_string(), lane), lane))
        };
        (
            sum(&|_, x| format!("{x}*{x}")),
            (0..self.lanes).map(|lane| sum(&|index, x| weighted(index, x, lane))).collect(),
        )
    }

    /// The same of any number of coordinates, by a subquery for each row.
    fn summed(&self, elements: &str, chain: &mut Chain<'_>) -> (String, Vec<String>) {
        let (mut terms, mut hash) = (format!("{} x", self.guarded("x")), String::new());
        let mut sums = String::from("CASE WHEN pg_catalog.count(x)=count(*)THEN COALESCE(sum(x*x),'0')END");
        for lane in 0..self.lanes {
            if begins_weights(lane) {
                hash = format!("h{lane}");
                terms += &format!(",{} {hash}", self.hashing.weights(self.part, "i", lane));
            }
            sums += &format!(",sum(x*{})", weight(&hash, lane));
        }
        let all = chain.then(format!("(SELECT ARRAY[{sums}]FROM(SELECT {terms} FROM {elements} OFFSET 0)e)"));
        (format!("{all}[1]"), (0..self.lanes).map(|lane| format!("{all}[{}]", lane + 2)).collect())
    }
}

/// `x` times `unit`; 0 if it is below `least`, and NULL if it is above `most`, as NaN is.
fn within(x: &str, least: f64, most: f64, unit: f64) -> String {
    format!("CASE WHEN abs({x})<{} THEN '0' WHEN abs({x})<={} THEN {x}*{} END", float(least), float(most), float(unit))
}
