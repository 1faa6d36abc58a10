//! Describes a relation as a sketch or another server has described its own.

use recon_core::Result;
use recon_core::edition::Edition;
use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::sketch::{Format, Origin, Shape};

use super::description::{default_vector, is_in_part};
use super::given::{Ignores, argument, list, the_columns};
use super::lists::Handling;
use super::refusals::check_present;
use super::{Arguments, Attribute, Description, Relation};
use crate::types::field::common_class;
use crate::types::frame::Framing;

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
        let ignores = Ignores::given(&arguments);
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
        check_present(&relation, ignore.iter(), &ignores)?;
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
                vector: vector.map_or_else(|| default_vector(&relation, &ignore, None, false), Ok)?,
                uncarried: relation.columns.iter().map(|column| column.name.clone()).collect(),
                ..Origin::default()
            },
        };
        origin.layout.more.iter_mut().zip(more).for_each(|(part, named)| part.columns = named.columns);
        let exact = origin.layout.columns().map(|column| &column.name);
        let exact: Vec<_> = exact.filter(|name| ignore.contains(name) || is_in_part(&origin, name)).collect();
        let theirs = Ignores::behind(shape.origin.as_ref().map_or(&[], |origin| &origin.uncarried));
        if !exact.is_empty() {
            return Err(Cause::Argument.error(
                format!(
                    "the sketch compares {} exactly, so it cannot be ignored or be the vector",
                    the_columns(&exact)
                ),
                match exact.iter().all(|name| ignore.contains(name)) {
                    true => format!("Make the sketch again with {}.", theirs.with(exact, Handling::Usual).argument()),
                    false => "Make the sketch again with the same argument.".into(),
                },
            ));
        }
        origin.uncarried.extend(ignore);
        origin.filter = filter;
        let mut description = Description::fit(relation, origin, shape.metric, Side::Sketch, [&theirs, &ignores])?;
        description.ignores = ignores;
        description.framing = Some(Framing::of_sketch(shape, &description.storage)?);
        description.binary = shape.format != Format::One;
        for part in description.parts().skip(1) {
            part.framing.map(|framing| framing.check_against_sketch(part.storage)).transpose()?;
        }
        Ok(description)
    }

    /// Describes a relation as another side has described its own, and refuses columns that do not correspond.
    pub fn matching(relation: Relation, origin: Origin, metric: Option<Metric>, side: Side) -> Result<Description> {
        let ignores = Ignores::behind(&origin.uncarried);
        Description::fit(relation, origin, metric, side, [&ignores; 2])
    }

    /// `theirs` is what the other side ignores, and `ours` what this call does. They differ only for a sketch.
    fn fit(
        relation: Relation,
        mut origin: Origin,
        metric: Option<Metric>,
        side: Side,
        [theirs, ours]: [&Ignores; 2],
    ) -> Result<Description> {
        let table = relation.display();
        let (here, there) = match side {
            Side::Sketch => (table, "the sketch"),
            _ => (format!("the remote {table}"), "the local table"),
        };
        let absent = |names: &[&String]| format!("{there} has {}, and {here} does not", the_columns(names));
        let (mut classes, mut lacking, mut mismatched, mut faults) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for column in origin.layout.columns() {
            let Some(own) = relation.column(&column.name) else {
                lacking.push(&column.name);
                continue;
            };
            // A caller of protocol 1 cannot be told to read a column as another class.
            let can_adopt = side == Side::Sketch || (side == Side::Caller && origin.layout.edition != Edition::First);
            match common_class(&own.column().class, &column.class).filter(|class| can_adopt || *class == column.class) {
                Some(class) => classes.push(class),
                None => {
                    let (name, own, other) = (&column.name, own.base_type().display(), column.class.name());
                    faults.push(format!("the column \"{name}\" is {own} in {here} and {other} in {there}"));
                    mismatched.push(name);
                }
            }
        }
        let parts = origin.vector.iter().chain(origin.layout.more.iter().flat_map(|part| &part.columns));
        let known = |column: &&Attribute| {
            let mut names =
                origin.layout.columns().map(|column| &column.name).chain(parts.clone()).chain(&origin.uncarried);
            names.any(|name| *name == column.name)
                || (column.serial && !origin.layout.is_keyed())
                || column.is_generated_from(|source| is_in_part(&origin, source))
                || side == Side::Coordinator
        };
        let unnamed: Vec<_> = parts.clone().filter(|name| relation.column(name).is_none()).collect();
        // One of the columns that seem to be too many may be a part under another name.
        let surplus = relation.columns.iter().filter(|column| unnamed.is_empty() && !known(column));
        let surplus: Vec<_> = surplus.map(|column| &column.name).collect();
        faults.extend((!lacking.is_empty()).then(|| absent(&lacking)));
        faults.extend(
            (!surplus.is_empty()).then(|| format!("{here} has {}, and {there} does not", the_columns(&surplus))),
        );
        if !faults.is_empty() {
            let unfit = [lacking, mismatched.clone()].concat();
            let first = origin.layout.columns().find(|column| unfit.contains(&&column.name));
            let is_mismatch = first.is_some_and(|column| mismatched.contains(&&column.name));
            let mut hint = match side {
                _ if origin.layout.key.iter().any(|column| unfit.contains(&&column.name)) => {
                    "It is in the key. Check that these are copies of one table, or choose another key and ignore it."
                        .into()
                }
                Side::Sketch if !unfit.is_empty() => {
                    let again = theirs.with(unfit, Handling::Usual).argument();
                    let then = format!(" Then decode it with {}.", ours.with(&surplus, Handling::Usual).argument());
                    let then = if surplus.is_empty() { "" } else { &then };
                    format!("Make the sketch again with {again}, if it is the sketch of this table.{then}")
                }
                _ => {
                    let them = if unfit.len() + surplus.len() == 1 { "it" } else { "them" };
                    format!(
                        "Leave {them} out with {}.",
                        ours.with([unfit, surplus].concat(), Handling::Usual).argument()
                    )
                }
            };
            if !mismatched.is_empty() {
                hint += &format!(" Or compare a view that casts {}.", the_columns(&mismatched));
            }
            let cause = if is_mismatch { Cause::TypeMismatch } else { Cause::AbsentColumn };
            return Err(cause.error(faults.join("; "), hint));
        }
        if !unnamed.is_empty() {
            let hint = match side {
                Side::Sketch => format!("Name the local column with {}.", renaming(&relation, &origin)),
                _ => "Compare a view that gives it that name.".into(),
            };
            return Err(Cause::AbsentColumn.error(absent(&unnamed), hint));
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

/// The argument `vector` that gives each part which the relation lacks the next vector column that has no role.
fn renaming(relation: &Relation, origin: &Origin) -> String {
    let is_free = |column: &&Attribute| {
        let mut taken = origin.layout.columns().map(|column| &column.name).chain(&origin.uncarried);
        column.base_type().is_default_vector()
            && !is_in_part(origin, &column.name)
            && !taken.any(|name| *name == column.name)
    };
    let mut free = relation.columns.iter().filter(is_free);
    let parts = [&origin.vector].into_iter().chain(origin.layout.more.iter().map(|part| &part.columns));
    let parts = parts.map(|columns| match columns.iter().all(|name| relation.column(name).is_some()) {
        true => list(columns),
        false => free.next().map_or("...".into(), |column| list(&[&column.name])),
    });
    argument("vector", &parts.collect::<Vec<_>>().join("; "))
}
