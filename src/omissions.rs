//! What a sketch leaves out unasked: columns that are generated from the vector, and in format 1 an array's shape and a
//! point's SRID.
//!
//! Its buckets cannot change, since they must add to those of stored sketches. So a sketch notes what it met among the
//! names of the columns that it does not carry, a list that every release reads, and unites when it adds sketches.

use std::collections::BTreeSet;

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::sketch::{Format, Origin, Shape, Sketch};
use recon_core::vector::Vector;
use recon_sql::show;

use crate::pg::error::warning;
use crate::table::Relation;
use crate::table::given::{argument, list};
use crate::types::storage::{Storage, spelling};

/// Each note is longer than any column's name can be.
const SHAPES: &str = "(a note, and no column: some arrays have several dimensions, which format 1 leaves out)";
const SRID: &str = "(a note, and no column: format 1 leaves out the SRID of points, and some have SRID ";

const DERIVED: &str = "(a note, and no column: no sketch carries a column that is generated from the vector, as is ";

/// Longitudes and latitudes. A column that fixes this SRID needs no note, so its sketches are those of any release.
const WGS_84: u32 = 4326;

#[derive(Clone, Default)]
pub struct Omissions {
    shapes: bool,
    srids: BTreeSet<u32>,
    pub derived: BTreeSet<String>,
}

/// What the omissions of both sides mean for a decode.
pub struct Doubt {
    /// What rows may differ in unseen.
    unseen: Option<&'static str>,
    /// Whether a recovered vector can be given its shape or its SRID.
    can_write: bool,
    /// The SRID of a recovered point.
    pub srid: Option<u32>,
}

impl Omissions {
    /// Whether sketches of this shape omit anything. At tolerance 0 every vector travels whole.
    pub fn arise_in(shape: &Shape) -> bool {
        shape.format == Format::One && !shape.tolerance.is_some_and(|tolerance| tolerance.is_exact())
    }

    /// Takes in a vector that has no frame, and says whether it was the first of its kind.
    #[inline]
    pub fn observe(&mut self, vector: &Vector<'_>) -> bool {
        match vector.spelling.split_first() {
            Some((&spelling::ARRAY, text)) if !self.shapes => {
                self.shapes = text.iter().skip_while(|&&byte| byte != b'{').nth(1) == Some(&b'{');
                self.shapes
            }
            _ => spelling::srid(vector).is_some_and(|srid| self.srids.insert(srid)),
        }
    }

    /// Takes the notes out of a shape.
    pub fn take(shape: &mut Shape) -> Omissions {
        let mut found = Omissions::default();
        if let Some(origin) = &mut shape.origin {
            origin.uncarried.retain(|name| {
                let srid = name.strip_prefix(SRID).and_then(|rest| rest.strip_suffix(')')?.parse::<u32>().ok());
                found.srids.extend(srid);
                found.shapes |= name == SHAPES;
                let derived = name.strip_prefix(DERIVED).and_then(|rest| rest.strip_suffix(')'));
                found.derived.extend(derived.map(String::from));
                srid.is_none() && derived.is_none() && name != SHAPES
            });
        }
        found
    }

    /// Puts notes of these into an origin. A sketch of bare vectors has none, and so no room for them.
    pub fn note_in(&self, origin: &mut Option<Origin>) {
        if let Some(origin) = origin {
            origin.uncarried.extend(self.srids.iter().map(|srid| format!("{SRID}{srid})")));
            origin.uncarried.extend(self.shapes.then(|| SHAPES.to_string()));
            origin.uncarried.extend(self.derived.iter().map(|name| format!("{DERIVED}{name})")));
            origin.uncarried.sort();
            origin.uncarried.dedup();
        }
    }

    /// A shape like this one that has room for notes. [`Omissions::part`] undoes it.
    pub fn with_room(shape: &Shape) -> Shape {
        let mut shape = shape.clone();
        shape.origin.get_or_insert_default();
        shape
    }

    /// Parts a sketch from its notes, and gives it the origin of `shape`.
    pub fn part(sketch: &mut Sketch, shape: &Shape) -> Omissions {
        let found = Omissions::take(&mut sketch.shape);
        sketch.shape.origin.clone_from(&shape.origin);
        found
    }

    /// Leaves out what a reader assumes of a sketch with no note.
    pub fn beyond_the_usual(mut self, storage: &Storage) -> Omissions {
        if storage.declared_srid() == Some(WGS_84) {
            self.srids.clear();
        }
        self
    }

    /// Refuses to write vectors without a column that the remote side generates from them, and this side does not.
    pub fn check_derived(&self, relation: &Relation, ignore: &[String]) -> Result<()> {
        let is_plain = |name: &&String| relation.column(name).is_some_and(|column| column.sources.is_empty());
        let Some(name) = self.derived.iter().filter(is_plain).find(|name| !ignore.contains(name)) else {
            return Ok(());
        };
        Err(Cause::AbsentColumn.error(
            format!(
                "the sketch does not carry \"{name}\", which is generated from the vector there and not in {}",
                relation.display()
            ),
            format!("Use recon.sync(), which copies it, or add {} to ignore to write rows without it.", show(name)),
        ))
    }

    /// What the rows of one sketch, or of a difference of sketches, may differ in unseen.
    pub fn doubt(&self) -> Doubt {
        let unseen = self.shapes.then_some("array's shape").or((self.srids.len() > 1).then_some("point's SRID"));
        Doubt { unseen, can_write: unseen.is_none(), srid: None }
    }

    /// The same for a sketch that has no room for notes, where no reader can learn of an unusual SRID.
    pub fn doubt_without_notes(&self) -> Doubt {
        let mut usual = self.clone();
        usual.srids.extend((!self.srids.is_empty() && !self.srids.contains(&0)).then_some(WGS_84));
        usual.doubt()
    }

    /// The same for a remote sketch with these omissions, and the local table.
    pub fn doubt_against(&self, local: &Omissions, storage: &Storage) -> Doubt {
        let shapes = self.shapes || local.shapes;
        if !storage.has_srids() {
            return Omissions { shapes, ..Omissions::default() }.doubt();
        }
        let declared = storage.declared_srid();
        let local: BTreeSet<u32> = local.srids.iter().copied().chain(declared).collect();
        // With no note the sketch is of the usual SRID, of another type, or of 0.1.0, and the local SRID is assumed.
        let (srids, is_sure) = match self.srids.is_empty() {
            true => (&local, declared == Some(WGS_84)),
            false => (&self.srids, self.srids.len() == 1 && local.is_subset(&self.srids)),
        };
        let unseen = shapes.then_some("array's shape").or((!is_sure).then_some("point's SRID"));
        Doubt { unseen, can_write: !shapes && srids.len() <= 1, srid: srids.first().copied() }
    }
}

impl Doubt {
    pub fn none() -> Doubt {
        Omissions::default().doubt()
    }

    /// Warns if rows may differ unseen, and says whether it did.
    pub fn warn(&self, shape: &Shape) -> bool {
        let message =
            |what: &str| format!("a sketch of format 1 holds no {what}, so rows that differ in that alone look equal");
        self.unseen.inspect(|what| warning(&message(what), &remedy(shape))).is_some()
    }

    /// Refuses to write a recovered vector that would get the wrong shape or SRID.
    pub fn check_writing(&self, shape: &Shape) -> Result<()> {
        match self.unseen.filter(|_| !self.can_write) {
            Some(what) => Err(Cause::Argument.error(
                format!("a sketch of format 1 holds no {what}, so the remote vectors cannot be rebuilt from it"),
                remedy(shape),
            )),
            None => Ok(()),
        }
    }
}

/// A part with `WITHIN` takes no metric from the call, so it names its own.
fn remedy(shape: &Shape) -> String {
    let columns = shape.origin.as_ref().map_or("<column>".into(), |origin| list(&origin.vector));
    let tolerance = shape.tolerance.map_or("<tolerance>".into(), |tolerance| format!("{:?}", tolerance.get()));
    let part = format!("{columns} WITHIN {tolerance} {}", shape.metric.map_or("", Metric::name));
    format!(
        "Make the sketch with recon.sketch_table(..., {}), which writes format 2, or use recon.diff() or recon.sync().",
        argument("vector", part.trim_end())
    )
}
