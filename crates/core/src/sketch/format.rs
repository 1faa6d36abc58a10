//! The stored form of a sketch, which docs/sketch-format.md specifies.

use serde::{Deserialize, Serialize};

use super::layer::{Layer, VALUE_SUM_BYTES};
use super::{Shape, Sketch};
use crate::edition::Edition;
use crate::error::Cause;
use crate::part::{Part, Traits};
use crate::random::hash;
use crate::sparse::MAX_SPARSE_DIMENSIONS;
use crate::terms::Term::{Diff, SketchOfTable, SketchOfVectors, Sync};
use crate::wire::{Reader, put_value};
use crate::{Error, Result};

pub const MAX_BYTES: usize = 256 << 20;
const MAGIC: &[u8; 4] = b"RCSK";

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Format {
    /// Its vectors have no frames.
    #[default]
    One,
    /// With the traits of its first part.
    Two(Traits),
}

impl Format {
    const NEWEST: u8 = 2;

    pub fn number(self) -> u8 {
        match self {
            Format::One => 1,
            Format::Two(_) => 2,
        }
    }

    /// The form that rows must have to go into a sketch.
    pub fn edition(self) -> Edition {
        match self {
            Format::One => Edition::First,
            Format::Two(_) => Edition::Second,
        }
    }
}

/// Refuses a sketch that takes, or is going to take, more than [`MAX_BYTES`].
pub(super) fn check_bytes(bytes: usize, shape: &Shape) -> Result<()> {
    if bytes <= MAX_BYTES {
        return Ok(());
    }
    Err(Cause::Limit.error(
        format!(
            "a sketch of capacity {} of these rows takes {} MB or more, and the limit is {} MB",
            shape.capacity(),
            bytes.div_ceil(1 << 20),
            MAX_BYTES >> 20
        ),
        format!("Lower the capacity, leave wide columns out with ignore, or use {Diff} or {Sync}."),
    ))
}

impl Sketch {
    /// Equal sketches have equal bytes, however their rows were added up. Fails past [`MAX_BYTES`].
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut out = MAGIC.to_vec();
        out.push(self.shape.format.number());
        if let Format::Two(traits) = self.shape.format {
            put_value(&mut out, &(traits, &self.shape.layout().more));
        }
        put_value(&mut out, &(&self.shape, self.rows, self.dimensions, self.row_security, !self.layers.is_empty()));
        self.layers.iter().try_for_each(|layer| layer.write(&mut out))?;
        out.extend(hash(&out, 0).to_le_bytes());
        check_bytes(out.len(), &self.shape)?;
        Ok(out)
    }

    /// The bytes need not be trusted: sizes are checked before memory is taken.
    pub fn from_bytes(bytes: &[u8]) -> Result<Sketch> {
        let (mut sketch, filled, mut reader) = open(bytes)?;
        if filled {
            let plans = sketch.shape.plans().map_err(Error::damaged)?;
            let mut budget = MAX_BYTES / VALUE_SUM_BYTES + plans.len() * plans[0].sum_buckets;
            let layers = plans.iter().map(|plan| Layer::read(&mut reader, plan, &mut budget));
            sketch.layers = layers.collect::<Result<_>>()?;
        }
        reader.finish()?;
        Ok(sketch)
    }

    /// Checks the checksum and reads the description alone, for a sketch with that description and no buckets.
    pub fn peek(bytes: &[u8]) -> Result<Sketch> {
        open(bytes).map(|(sketch, ..)| sketch)
    }
}

/// The header, whether layers follow it, and a reader of them.
fn open(bytes: &[u8]) -> Result<(Sketch, bool, Reader<'_>)> {
    if bytes.len() > MAX_BYTES {
        let message = format!("a sketch of {} bytes is past the limit of {} MB", bytes.len(), MAX_BYTES >> 20);
        return Err(Cause::Limit.error(message, format!("Pass only what {SketchOfTable} or {SketchOfVectors} made.")));
    }
    let Some(([.., format], _)) = bytes.split_first_chunk::<5>().filter(|(head, _)| head.starts_with(MAGIC)) else {
        return Err(Error::damaged("it does not begin as a sketch does"));
    };
    if *format > Format::NEWEST {
        return Err(Cause::Damaged.error(
            format!(
                "the sketch has format {format}, and this version of robust_recon reads up to format {}",
                Format::NEWEST
            ),
            "Upgrade robust_recon on this server.",
        ));
    }
    let body = match bytes.split_last_chunk() {
        Some((body, checksum)) if *format > 0 && hash(body, 0).to_le_bytes() == *checksum => body,
        _ => return Err(Error::damaged("its checksum does not match, so it was cut or altered")),
    };
    let mut reader = Reader::new(body);
    reader.take(MAGIC.len() + 1)?;
    let parts: Option<(Traits, Vec<Part>)> = (*format > 1).then(|| reader.value()).transpose()?;
    let (mut shape, rows, dimensions, row_security, filled): (Shape, i64, usize, bool, bool) = reader.value()?;
    if let Some((traits, more)) = parts {
        shape.format = Format::Two(traits);
        shape.origin.iter_mut().for_each(|origin| origin.layout.more.clone_from(&more));
    }
    shape.check().map_err(Error::damaged)?;
    if dimensions > MAX_SPARSE_DIMENSIONS || (filled && shape.metric.is_none()) {
        return Err(Error::damaged("its header contradicts itself"));
    }
    Ok((Sketch { shape, rows, dimensions, row_security, layers: Vec::new() }, filled, reader))
}
