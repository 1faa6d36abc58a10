//! The texts by which a part is hashed: its frame, and its whole value. `columns` is always the SQL of its columns.

use super::Grade;
use super::sql::{bytewise, fill, sent_in_hex, without_negative_zeros, without_trailing_zeros};
use crate::quote;
use crate::table::StoredPart;
use crate::types::frame::Framing;
use crate::types::numbers::Number;
use crate::types::oid;
use crate::types::storage::{Kind, Storage};

/// As many as PostgreSQL allows.
const ARRAY_DIMENSIONS: usize = 6;

/// What is compared exactly beside the numbers, but for how many they are. It is empty where the native frame is, and
/// never NULL. Equal frames have equal text whatever the types.
pub fn frame_text(part: &StoredPart<'_>, columns: &[String]) -> String {
    let (Some(framing), [value]) = (part.framing, columns) else { return bytewise("''::pg_catalog.text") };
    let each_dimension = |template: &str| {
        let items: Vec<_> = (1..=ARRAY_DIMENSIONS).map(|n| template.replace('?', &n.to_string())).collect();
        format!("@concat_ws(',',{})", items.join(","))
    };
    let shape = each_dimension("@array_length(#,?)");
    let bounds = match framing.bounds {
        true => {
            let bounds = each_dimension("coalesce(@array_lower(#,?),1)");
            format!("CASE WHEN @array_dims(#)~'[[](?!1:)' THEN 'b'||{bounds} END")
        }
        false => "''".into(),
    };
    bytewise(&match part.storage.kind {
        Kind::Array(_) => fill(&format!("@concat(CASE WHEN @array_ndims(#)>1 THEN {shape} END,{bounds})"), value),
        Kind::Tokens { .. } => {
            let members = "(SELECT CASE WHEN @min(_n)=@max(_n) AND @min(_n)>0 THEN ','||@min(_n)::@text \
                           ELSE ':'||@string_agg(_n::@text,',') END \
                           FROM (SELECT coalesce(@cardinality(_v::@float4[]),0) FROM @unnest(#) AS _recon(_v)) AS _recon(_n))";
            fill(&format!("@concat({shape},{members},{bounds})"), value)
        }
        Kind::Geometry | Kind::Geography => {
            let point = Point::new(value, part.storage);
            format!("CASE WHEN {} THEN {} ELSE '' END", point.is_one(), point.frame(framing))
        }
        _ => "''::pg_catalog.text".into(),
    })
}

/// The whole value with its frame, or NULL. `other` is how the other side stores the part, since types that are alike
/// can use a cheaper form.
pub fn value_text(part: &StoredPart<'_>, other: &Storage, columns: &[String], grade: Grade) -> String {
    let (storage, Some(value)) = (part.storage, columns.first()) else { return bytewise("NULL::pg_catalog.text") };
    let is_list_of_floats = |storage: &Storage| match storage.kind {
        Kind::Array(number) => !matches!(number, Number::Int8 | Number::Numeric),
        kind => matches!(kind, Kind::Vector | Kind::Halfvec),
    };
    bytewise(&match storage.kind {
        // Bits are their number and their bytes.
        Kind::BitString => sent_in_hex(value, false),
        Kind::Bytea => fill("@encode(@int4send(8*@length(#))||#::@bytea,'hex')", value),
        Kind::Bigint => fill("@encode(@int4send(64)||@int8send(#),'hex')", value),
        Kind::Sparsevec if other.kind == Kind::Sparsevec => sent_in_hex(value, false),
        kind @ (Kind::Vector | Kind::Halfvec) if kind == other.kind && grade == Grade::Loose => {
            // The digit 8 is all that tells -0 from 0. A role may read a type whose operators it cannot name.
            fill("@translate(#,'8','0')", &sent_in_hex(value, false))
        }
        _ if grade == Grade::Loose => in_decimal(part, other, columns),
        kind if kind == other.kind && !matches!(kind, Kind::Scalars | Kind::Array(Number::Numeric)) => {
            sent_in_hex(value, storage.types[0].is_array)
        }
        _ if is_list_of_floats(storage) && is_list_of_floats(other) => sent_in_hex(&doubles(value, storage), true),
        _ => in_decimal(part, other, columns),
    })
}

/// The bytes of a value, for a role that may not call its type's functions. They are fine, and not loose.
pub fn opaque_text(column: &str) -> String {
    bytewise(&sent_in_hex(column, false))
}

/// The form that every numeric type can take, in either grade: the frame, and then all the numbers, or those that are
/// not zero.
fn in_decimal(part: &StoredPart<'_>, other: &Storage, columns: &[String]) -> String {
    let (storage, value) = (part.storage, &columns[0]);
    let mut types = storage.types.iter().chain(&other.types);
    // Where a side has more digits than a float, floats lose their exponents too.
    let has_digits = types.any(|of| of.holds(&|of| [oid::NUMERIC, oid::INT8].contains(&of.oid)));
    let respelt = |texts: String| if has_digits { fill("#::@numeric[]::@text[]", &texts) } else { texts };
    let numbers = match (storage.kind, other.kind) {
        (Kind::Sparsevec, _) => {
            let number = if has_digits { "::@numeric::@text" } else { "" };
            let template = format!(
                "(SELECT @split_part(#::@text,'/',2)||'/'\
                 ||coalesce(@string_agg(_m[1]||':'||_m[2]::@float4::@float8::@text{number},','),'') \
                 FROM @regexp_matches(#::@text,'([0-9]+):([^,}}]+)','g') AS _recon(_m))"
            );
            fill(&template, value)
        }
        (_, Kind::Sparsevec) => fill(
            "(SELECT @cardinality(#)::@text||'/'||coalesce(@string_agg(_i::@text||':'||coalesce(_x,'NULL'),','),'') \
             FROM @unnest(#) WITH ORDINALITY AS _recon(_x,_i) WHERE (_x~'^[-0.]+$') IS NOT TRUE)",
            &respelt(elements(part, columns)),
        ),
        _ => fill("@array_to_string(#,',','NULL')", &respelt(elements(part, columns))),
    };
    let numbers = if has_digits { without_trailing_zeros(&numbers) } else { without_negative_zeros(&numbers) };
    let text = format!("{}||'|'||{numbers}", frame_text(part, columns));
    match storage.has_srids() {
        true => {
            format!(
                "CASE WHEN {} THEN {text} ELSE {} END",
                Point::new(value, storage).is_one(),
                sent_in_hex(value, false)
            )
        }
        false => text,
    }
}

/// The numbers as an array of text. A `real` has the digits of the `float8` that it equals.
fn elements(part: &StoredPart<'_>, columns: &[String]) -> String {
    let (storage, value) = (part.storage, &columns[0]);
    match storage.kind {
        Kind::Scalars => {
            let texts = columns
                .iter()
                .zip(&storage.types)
                .map(|(column, of)| fill(if of.oid == oid::FLOAT4 { "#::@float8::@text" } else { "#::@text" }, column));
            format!("ARRAY[{}]", texts.collect::<Vec<_>>().join(","))
        }
        Kind::Array(Number::Int8 | Number::Numeric) => fill("#::@text[]", value),
        Kind::Point => fill("CASE WHEN # IS NOT NULL THEN ARRAY[(#)[0],(#)[1]]::@text[] END", value),
        Kind::Tokens { .. } => {
            fill("CASE WHEN # IS NOT NULL THEN ARRAY(SELECT @unnest(@unnest(#)::@float4[])::@float8::@text) END", value)
        }
        Kind::Geometry | Kind::Geography => {
            let axes = if part.framing.is_some_and(|framing| framing.flat) { 2 } else { 3 };
            let point = Point::new(value, storage);
            let numbers: Vec<_> = ["st_x", "st_y", "st_z"][..axes].iter().map(|axis| point.call(axis)).collect();
            fill("@array_remove(ARRAY[#]::@text[],NULL)", &numbers.join(","))
        }
        _ => fill("#::@text[]", &doubles(value, storage)),
    }
}

/// An array or a dense vector as `float8[]`.
fn doubles(value: &str, storage: &Storage) -> String {
    fill(if storage.types[0].is_array { "#::@float8[]" } else { "#::@float4[]::@float8[]" }, value)
}

/// A value of PostGIS that may be a point.
struct Point {
    schema: String,
    geometry: String,
}

impl Point {
    fn new(value: &str, storage: &Storage) -> Point {
        let schema = quote(&storage.types[0].schema);
        Point { geometry: format!("{value}::{schema}.geometry"), schema }
    }

    fn call(&self, function: &str) -> String {
        format!("{}.{function}({})", self.schema, self.geometry)
    }

    /// As `GeoPoint::read` has it. The functions for coordinates refuse other shapes.
    fn is_one(&self) -> String {
        format!(
            "CASE WHEN {} IN ('POINT','POINTM') AND NOT {} THEN ('NaN'=ANY(ARRAY[{}])) IS NOT TRUE END",
            self.call("geometrytype"),
            self.call("st_isempty"),
            ["st_x", "st_y", "st_z", "st_m"].map(|axis| self.call(axis)).join(","),
        )
    }

    fn frame(&self, framing: Framing) -> String {
        // Adding zero drops the sign of -0.
        let number =
            |letter: char| format!("'{letter}'||({}+'0')::pg_catalog.text", self.call(&format!("st_{letter}")));
        let srid = fill("'s'||nullif(#,0)::@text", &self.call("st_srid"));
        let items = [framing.traits.referenced.then_some(srid), framing.flat.then(|| number('z')), Some(number('m'))];
        fill("@concat(#)", &items.into_iter().flatten().collect::<Vec<_>>().join(","))
    }
}
