//! The types that can hold a vector. A new one is a variant here, and an arm wherever one is read or written.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::part::Traits;
use recon_core::sketch::Stored;
use recon_core::vector::MAX_DIMENSIONS;

use super::numbers::Number;
use super::{Type, oid};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The table has no vector.
    Absent,
    Array(Number),
    /// One column for each coordinate.
    Scalars,
    Point,
    BitString,
    Bytea,
    /// The 64 bits of a `bigint`.
    Bigint,
    Vector,
    Halfvec,
    Sparsevec,
    /// An array of `vector` or `halfvec`.
    Tokens {
        half: bool,
    },
    Geometry,
    Geography,
}

#[derive(Clone, Debug)]
pub struct Storage {
    pub kind: Kind,
    pub types: Vec<Type>,
}

impl Type {
    pub fn vector_kind(&self) -> Option<Kind> {
        Some(match (self.oid, self.kind, self.name.as_str()) {
            (oid::POINT, ..) => Kind::Point,
            (oid::BIT | oid::VARBIT, ..) => Kind::BitString,
            (oid::BYTEA, ..) => Kind::Bytea,
            // These types' OIDs and schemas vary. Only a superuser can make a base type, so the name is enough.
            (_, 'b', "vector") => Kind::Vector,
            (_, 'b', "halfvec") => Kind::Halfvec,
            (_, 'b', "sparsevec") => Kind::Sparsevec,
            (_, 'b', "geometry") => Kind::Geometry,
            (_, 'b', "geography") => Kind::Geography,
            _ if Number::of(self).is_some() => Kind::Scalars,
            _ => match self.element().map(|element| (element.vector_kind(), Number::of(element)))? {
                (Some(kind @ (Kind::Vector | Kind::Halfvec)), _) => Kind::Tokens { half: kind == Kind::Halfvec },
                (_, number) => Kind::Array(number?),
            },
        })
    }

    /// Whether a column of this type is taken for the vector without being named.
    pub fn is_default_vector(&self) -> bool {
        match self.vector_kind() {
            Some(Kind::Array(number)) => matches!(number, Number::Float4 | Number::Float8),
            None | Some(Kind::Bytea | Kind::Scalars | Kind::Tokens { .. }) => false,
            Some(_) => true,
        }
    }

    /// Whether a column of this type is likely to drift, though it is a vector only when named.
    pub fn is_likely_vector(&self) -> bool {
        let is_float = matches!(Number::of(self), Some(Number::Float4 | Number::Float8));
        is_float || matches!(self.vector_kind(), Some(Kind::Tokens { .. } | Kind::Array(Number::Numeric)))
    }
}

impl Storage {
    /// `metric` is the one that was asked for, if any.
    pub fn new(types: Vec<Type>, metric: Option<Metric>) -> Result<Storage> {
        let kinds: Option<Vec<Kind>> = types.iter().map(Type::vector_kind).collect();
        let listed = || types.iter().map(Type::display).collect::<Vec<_>>().join(", ");
        let kind = match kinds.as_deref() {
            Some([]) => Kind::Absent,
            Some([Kind::Scalars]) if types[0].oid == oid::INT8 && metric == Some(Metric::Hamming) => Kind::Bigint,
            Some([kind]) => *kind,
            Some(kinds) if kinds.iter().all(|&kind| kind == Kind::Scalars) => Kind::Scalars,
            _ => {
                return Err(Cause::Argument.error(
                    format!("a vector cannot be made of {}", listed()),
                    "Name one column of a numeric array, point, bit string, bytea, pgvector or PostGIS type, or several numeric columns.",
                ));
            }
        };
        let bits = matches!(kind, Kind::BitString | Kind::Bytea | Kind::Bigint);
        if let Some(metric) = metric.filter(|&metric| kind != Kind::Absent && bits != (metric == Metric::Hamming)) {
            return Err(Cause::Argument.error(
                format!("metric {} does not apply to {}", metric.name(), listed()),
                "Bit strings, bytea and bigint take hamming. Numeric vectors take l2, l1, cosine or sphere.",
            ));
        }
        Ok(Storage { kind, types })
    }

    pub fn default_metric(&self) -> Metric {
        match self.kind {
            Kind::BitString | Kind::Bytea | Kind::Bigint => Metric::Hamming,
            Kind::Geography => Metric::Sphere,
            _ => Metric::L2,
        }
    }

    /// Whether a metric that was chosen for another part is likely to be right for this one too.
    pub fn suits(&self, metric: Metric) -> bool {
        let is_bits = self.default_metric() == Metric::Hamming;
        match metric {
            Metric::Hamming => is_bits,
            Metric::Sphere => self.has_srids() || self.kind == Kind::Point,
            Metric::Cosine => !(is_bits || self.has_srids() || self.kind == Kind::Scalars),
            Metric::L1 | Metric::L2 => !is_bits,
        }
    }

    /// Whether 0.1.0 took no column of this type, so that neither format 1 nor protocol 1 does.
    pub fn is_new(&self) -> bool {
        match self.kind {
            Kind::Tokens { .. } => true,
            Kind::Sparsevec => self.types[0].modifier > MAX_DIMENSIONS as i32,
            _ => false,
        }
    }

    pub fn traits(&self) -> Traits {
        Traits { referenced: self.has_srids(), sparse: self.kind == Kind::Sparsevec }
    }

    pub fn has_srids(&self) -> bool {
        matches!(self.kind, Kind::Geometry | Kind::Geography)
    }

    /// The SRID that the column fixes.
    pub fn declared_srid(&self) -> Option<u32> {
        self.has_srids().then(|| super::geometry::declared_srid(self.types[0].modifier)).flatten()
    }

    pub fn stored(&self) -> Stored {
        Stored { integers: self.integers(), sparse: self.kind == Kind::Sparsevec }
    }

    /// The least and greatest coordinate, if all are integers.
    fn integers(&self) -> Option<(f64, f64)> {
        let bits = match self.kind {
            Kind::Array(number) => number.integer_bits()?,
            Kind::Scalars => {
                self.types.iter().try_fold(0, |most, of| Some(Number::of(of)?.integer_bits()?.max(most)))?
            }
            _ => return None,
        };
        let limit = 2f64.powi(bits - 1);
        Some((-limit, limit - 1.0))
    }

    /// The error for a vector that cannot be stored so.
    pub fn misfit(&self, vector: &recon_core::vector::Vector<'_>) -> recon_core::Error {
        let types = self.types.iter().map(Type::display).collect::<Vec<_>>().join(", ");
        Cause::TypeMismatch.error(
            format!(
                "a vector of {} dimensions does not fit the {types} that it is to be written as",
                vector.coords.len()
            ),
            "Check that vector names the right columns, or leave such rows out with filter.",
        )
    }

    /// Whether coordinates are at most as precise as `real`.
    pub fn is_single(&self) -> bool {
        match self.kind {
            Kind::Scalars => self.types.iter().all(|of| of.oid == oid::FLOAT4),
            kind => matches!(
                kind,
                Kind::Array(Number::Float4) | Kind::Vector | Kind::Halfvec | Kind::Sparsevec | Kind::Tokens { .. }
            ),
        }
    }
}

/// The first byte of a vector's spelling says what follows it.
pub mod spelling {
    /// An array's text form.
    pub const ARRAY: u8 = b'A';
    /// A field of decimal text for each column.
    pub const SCALARS: u8 = b'S';
    /// The lower bounds of an array of vectors, in four little-endian bytes each.
    pub const BOUNDS: u8 = b'B';
    /// An SRID, in four little-endian bytes.
    pub const SRID: u8 = b'G';

    pub fn of_srid(srid: u32) -> [u8; 5] {
        let [a, b, c, d] = srid.to_le_bytes();
        [SRID, a, b, c, d]
    }

    pub fn srid(vector: &recon_core::vector::Vector<'_>) -> Option<u32> {
        vector.spelling.strip_prefix(&[SRID])?.try_into().ok().map(u32::from_le_bytes)
    }
}
