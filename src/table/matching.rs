//! Describes a relation as a sketch or another server has described its own.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::sketch::{Format, Origin, Shape};

use super::arguments::check_filter;
use super::description::{default_vector, is_in_part, named};
use super::{Arguments, Attribute, Description, Relation};
use crate::pg::show;
use crate::types::field::common_class;
use crate::types::frame::Framing;
use recon_core::edition::Edition;

/// Whose description a relation is being matched to.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Sketch,
    /// This is the peer, and the description is the caller's.
    Caller,
    /// This is a shard, which may have more columns than the coordinator shows.
    Coordinator,
}

impl Description {
    /// Describes a relation so that its rows compare with those of a sketch.
    pub fn for_sketch(relation: Relation, shape: &Shape, arguments: Arguments) -> Result<Description> {
        let Arguments { vector, more, ignore, filter, .. } = arguments;
        if let Some(made_with) =
            shape.filter().filter(|&made_with| Some(made_with.trim()) != filter.as_deref().map(str::trim))
        {
            return Err(Cause::Argument.error(
                format!(
                    "the sketch was made with the filter {made_with:?}, and was given {}",
                    filter.map_or("none".into(), |filter| format!("{filter:?}"))
                ),
                "Nothing in a sketch is ever run, so pass the same text as filter.",
            ));
        }
        ignore.iter().try_for_each(|name| named(&relation, name, "ignore").map(drop))?;
        let parts = shape.layout().more.len();
        if vector.is_some() && more.len() != parts {
            return Err(Cause::Argument.error(
                format!("vector names {} parts, and the sketch has {}", more.len() + 1, parts + 1),
                "Name the local columns of each of its parts in order, with semicolons between them, or leave vector out.",
            ));
        }
        let mut origin = match &shape.origin {
            Some(origin) => Origin { vector: vector.unwrap_or_else(|| origin.vector.clone()), ..origin.clone() },
            None => Origin {
                vector: vector.map_or_else(|| default_vector(&relation, &ignore, false), Ok)?,
                uncarried: relation.columns.iter().map(|column| column.name.clone()).collect(),
                ..Origin::default()
            },
        };
        origin.layout.more.iter_mut().zip(more).for_each(|(part, named)| part.columns = named.columns);
        if let Some(column) =
            origin.layout.columns().find(|column| ignore.contains(&column.name) || is_in_part(&origin, &column.name))
        {
            return Err(Cause::Argument.error(
                format!(
                    "the sketch compares the column \"{}\" exactly, so it cannot be ignored or be the vector",
                    column.name
                ),
                "Make the sketch again with the same argument.",
            ));
        }
        origin.uncarried.extend(ignore);
        origin.filter = filter;
        let mut description = Description::matching(relation, origin, shape.metric, Side::Sketch)?;
        description.framing = Some(Framing::of_sketch(shape, &description.storage)?);
        description.binary = shape.format != Format::One;
        for part in description.parts().skip(1) {
            part.framing.map(|framing| framing.check_against_sketch(part.storage)).transpose()?;
        }
        Ok(description)
    }

    /// Describes a relation as another side has described its own, and refuses columns that do not correspond.
    pub fn matching(relation: Relation, mut origin: Origin, metric: Option<Metric>, side: Side) -> Result<Description> {
        origin.filter.as_deref().map(check_filter).transpose()?;
        let table = relation.display();
        let (here, there) = match side {
            Side::Sketch => (table, "the sketch"),
            _ => (format!("the remote {table}"), "the local table"),
        };
        let remedy = |name: &str| match side {
            _ if origin.layout.key.iter().any(|column| column.name == name) => {
                "It is in the key. Check that these are copies of one table, or choose another key and ignore it."
                    .into()
            }
            Side::Sketch => {
                format!("Make the sketch again with ignore => '{}', if it is the sketch of this table.", show(name))
            }
            _ => format!("Leave it out with ignore => '{}'.", show(name)),
        };
        let absent = |name: &str, hint: String| {
            Cause::AbsentColumn.error(format!("{there} has the column \"{name}\", and {here} does not"), hint)
        };
        let mut classes = Vec::new();
        for column in origin.layout.columns() {
            let own = relation.column(&column.name).ok_or_else(|| absent(&column.name, remedy(&column.name)))?;
            // A caller of protocol 1 cannot be told to read a column as another class.
            let can_adopt = side == Side::Sketch || (side == Side::Caller && origin.layout.edition != Edition::First);
            let common = common_class(&own.column().class, &column.class);
            let Some(class) = common.filter(|class| can_adopt || *class == column.class) else {
                return Err(Cause::TypeMismatch.error(
                    format!(
                        "the column \"{}\" is {} in {here} and {} in {there}",
                        own.name,
                        own.base_type().display(),
                        column.class.name()
                    ),
                    format!("{} Or compare a view that casts it.", remedy(&column.name)),
                ));
            };
            classes.push(class);
        }
        let parts = origin.vector.iter().chain(origin.layout.more.iter().flat_map(|part| &part.columns));
        if let Some(name) = parts.clone().find(|name| relation.column(name).is_none()) {
            let hint = if side == Side::Sketch {
                "Name the local column with vector => '...'."
            } else {
                "Compare a view that gives it that name."
            };
            return Err(absent(name, hint.into()));
        }
        let known = |column: &&Attribute| {
            let mut names =
                origin.layout.columns().map(|column| &column.name).chain(parts.clone()).chain(&origin.uncarried);
            names.any(|name| *name == column.name)
                || (column.serial && !origin.layout.is_keyed())
                || column.is_generated_from(|source| is_in_part(&origin, source))
                || side == Side::Coordinator
        };
        if let Some(Attribute { name, .. }) = relation.columns.iter().find(|column| !known(column)) {
            return Err(Cause::AbsentColumn.error(
                format!("{here} has the column \"{name}\", and {there} does not"),
                format!("Leave it out with ignore => '{}'.", show(name)),
            ));
        }
        let Origin { layout, .. } = &mut origin;
        layout.key.iter_mut().chain(&mut layout.others).zip(classes).for_each(|(column, class)| column.class = class);
        Description::assemble(relation, origin, metric, false).map_err(|error| match error.cause {
            Cause::Argument => Cause::TypeMismatch
                .error(format!("the vectors of {here} and {there} do not correspond: {error}"), error.hint),
            _ => error,
        })
    }
}
