//! The numbers of a part, whatever its type, as `float8`. No value makes one of these expressions fail.

use recon_core::metric::Metric;

use super::layers::Chain;
use crate::quote;
use crate::table::StoredPart;
use crate::types::Type;
use crate::types::numbers::Number;
use crate::types::storage::Kind;

/// Up to this many numbers are spelt out in each lane. More are quicker to send as a subquery.
const FEW: usize = 4;

pub struct Coordinates {
    /// How many there are, as an `integer`: 0 for NULL, and for a geometry that is no point.
    pub count: String,
    /// An item for FROM of each one's index `i`, from 1, and its value `x`. It may leave out zeros.
    pub elements: String,
    /// Each one, where they are few or the metric takes only two. One that the value lacks is NULL, but for a height.
    pub few: Option<Vec<String>>,
}

impl Coordinates {
    /// `columns` are the part's own, as names of the chain's first level.
    pub fn new(part: &StoredPart<'_>, metric: Metric, columns: &[String], chain: &mut Chain<'_>) -> Coordinates {
        let (types, value) = (&part.storage.types, columns.first().map_or("NULL", String::as_str));
        let is_sphere = metric == Metric::Sphere;
        match part.storage.kind {
            Kind::Absent => Coordinates::listed(Vec::new(), "0".into()),
            Kind::Scalars => {
                let number = |of: &Type| Number::of(of).expect("scalar columns are numbers");
                let each = columns.iter().zip(types).map(|(column, of)| as_float(column, number(of)));
                Coordinates::listed(each.collect(), columns.len().to_string())
            }
            Kind::Point => {
                let count = format!("CASE WHEN {value} IS NULL THEN 0 ELSE 2 END");
                Coordinates::listed(vec![format!("{value}[0]"), format!("{value}[1]")], count)
            }
            Kind::Geometry | Kind::Geography => {
                Coordinates::of_point(value, &types[0], part.framing.is_none_or(|framing| framing.flat), chain)
            }
            // This fetches an array that is stored out of line, once.
            Kind::Array(number) => {
                Coordinates::of_array(&chain.then(format!("pg_catalog.array_cat({value},NULL)")), number, is_sphere)
            }
            Kind::Vector | Kind::Halfvec => {
                Coordinates::of_array(&chain.then(format!("{value}::float4[]")), Number::Float4, is_sphere)
            }
            Kind::Tokens { .. } => {
                let numbers = "pg_catalog.unnest(COALESCE(t::float4[],ARRAY[NULL::float4]))";
                let all = chain.then(format!("ARRAY(SELECT {numbers} FROM pg_catalog.unnest({value})t)"));
                Coordinates::of_array(&all, Number::Float4, is_sphere)
            }
            Kind::Sparsevec => Coordinates::of_sparse(&chain.then(format!("{value}::text"))),
            Kind::BitString => Coordinates::of_bits(&chain.then(format!("{value}::varbit||''::varbit")), "varbit"),
            Kind::Bigint => Coordinates::of_bits(&chain.then(format!("{value}::bit(64)")), "bit"),
            Kind::Bytea => Coordinates::of_bits(&chain.then(format!("{value}::bytea||''::bytea")), "bytea"),
        }
    }

    fn listed(each: Vec<String>, count: String) -> Coordinates {
        let elements = elements(&format!("ARRAY[{}]::float8[]", each.join(",")), Number::Float8);
        Coordinates { count, elements, few: (each.len() <= FEW).then_some(each) }
    }

    fn of_array(array: &str, number: Number, is_sphere: bool) -> Coordinates {
        let nth = |index: usize| as_float(&format!("{array}[pg_catalog.array_lower({array},1)+{index}]"), number);
        Coordinates {
            count: format!("COALESCE(pg_catalog.cardinality({array}),0)"),
            elements: elements(array, number),
            few: is_sphere.then(|| vec![nth(0), nth(1)]),
        }
    }

    fn of_point(value: &str, of: &Type, is_flat: bool, chain: &mut Chain<'_>) -> Coordinates {
        let postgis = quote(&of.schema);
        let shape = format!("{value}::{postgis}.geometry");
        let is_point = format!("{postgis}.st_geometrytype({shape})='ST_Point' AND NOT {postgis}.st_isempty({shape})");
        let point = chain.then(format!("CASE WHEN {is_point} THEN {shape} END"));
        let [x, y, z] = ["x", "y", "z"].map(|axis| format!("{postgis}.st_{axis}({point})"));
        let height = if is_flat { String::new() } else { format!("WHEN {z} IS NOT NULL THEN 3") };
        let each = [x, y].into_iter().chain((!is_flat).then(|| format!("COALESCE({z},'0')")));
        Coordinates::listed(each.collect(), format!("CASE WHEN {point} IS NULL THEN 0 {height} ELSE 2 END"))
    }

    /// From text such as `{1:0.5,7:2}/30522`, which is the only way to its elements alone.
    fn of_sparse(text: &str) -> Coordinates {
        let pairs = format!("pg_catalog.unnest(string_to_array(btrim(split_part({text},'/',1),'{{}}'),','))t");
        Coordinates {
            count: format!("COALESCE(split_part({text},'/',2)::int4,0)"),
            elements: format!(
                "(SELECT split_part(t,':',1)::int4 i,split_part(t,':',2)::float4::float8 x FROM {pairs})e"
            ),
            few: None,
        }
    }

    fn of_bits(bits: &str, of: &str) -> Coordinates {
        // `get_bit` counts a byte's bits from the least significant, and a bit string's from the left.
        let (count, bit) = match of {
            "bytea" => (format!("8*length({bits})"), format!("get_bit({bits},((i-1)#7)::int8)")),
            _ => (format!("length({bits}::\"bit\")"), format!("get_bit({bits}::\"bit\",i-1)")),
        };
        let elements = format!("(SELECT i,'1'::float8 x FROM generate_series(1,{count})i WHERE {bit}=1)e");
        Coordinates { count: format!("COALESCE({count},0)"), elements, few: None }
    }

    /// Whether the part is sure to have no position, so that it equals only itself.
    pub fn is_void(&self, metric: Metric) -> String {
        let Coordinates { count, elements, .. } = self;
        let any = |condition: &str| format!("EXISTS(SELECT FROM {elements} WHERE {condition})");
        let by_metric = match metric {
            Metric::Cosine => format!("NOT {}", any("x<>'0'")),
            Metric::Sphere => format!("{count}<>2"),
            _ => "false".into(),
        };
        format!("({count}=0 OR {by_metric} OR {})", any("x IS NULL OR x='NaN'"))
    }
}

fn elements(array: &str, number: Number) -> String {
    format!("(SELECT i::int4,{} x FROM pg_catalog.unnest({array})WITH ORDINALITY u(x,i))e", as_float("x", number))
}

/// A cast of `numeric` fails where the result would overflow or vanish.
fn as_float(value: &str, number: Number) -> String {
    match number {
        Number::Numeric => format!(
            "CASE WHEN abs({value}::numeric)<'1e-300' THEN '0' \
             WHEN abs({value}::numeric)>'1e300' AND {value}::numeric<>'NaN' THEN 'Infinity' ELSE {value}::float8 END"
        ),
        _ => format!("{value}::float8"),
    }
}
