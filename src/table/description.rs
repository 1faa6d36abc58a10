//! Which columns of a relation are its key, its vector, and the rest.

use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::row::{Column, Layout};
use recon_core::sketch::{Format, Origin, Shape};
use recon_core::{Error, Result};

use super::arguments::check_filter;
use super::{Arguments, Attribute, Dialect, Relation};
use crate::pg::{quote, show};
use crate::types::frame::Framing;
use crate::types::storage::Storage;

#[derive(Clone)]
pub struct Description {
    pub relation: Relation,
    /// The name that a filter knows the relation by.
    pub alias: String,
    /// The layout, and this side's names for the rest.
    pub origin: Origin,
    /// Ignored columns that rows carry along, for a live insert to copy.
    pub copied: Vec<Column>,
    pub storage: Storage,
    pub metric: Metric,
    /// Absent only where rows are read for protocol 1 or format 1.
    pub framing: Option<Framing>,
}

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
    /// Describes a relation by the user's arguments and its own defaults. `exact` is whether the tolerance is 0.
    pub fn new(relation: Relation, arguments: Arguments, exact: bool) -> Result<Description> {
        let Arguments { vector, metric, key, ignore, filter, .. } = arguments;
        if key.is_none() && matches!(relation.kind, 'v' | 'f') {
            return Err(Cause::Argument.error(
                format!("{} has no primary key to go by, as it is a view or a foreign table", relation.display()),
                "Give its unique columns as key, or key => '' to compare without a key.",
            ));
        }
        let mut key = key.unwrap_or_else(|| relation.key.clone());
        key.sort();
        let vector = vector.map_or_else(|| default_vector(&relation, &[&key[..], &ignore].concat(), exact), Ok)?;
        for (role, names, others) in [("key", &key, &ignore), ("vector", &vector, &ignore), ("vector", &vector, &key)] {
            if let Some(name) = names.iter().find(|name| others.contains(name)) {
                return Err(Cause::Argument.error(
                    format!("the {role} column \"{name}\" is also ignored or in the key"),
                    "Give each column one part. To compare without the primary key, pass key => ''.",
                ));
            }
        }
        if vector.is_empty() && !exact {
            return Err(no_vector(&relation));
        }

        let rest =
            relation.columns.iter().filter(|column| !key.contains(&column.name) && !vector.contains(&column.name));
        let (uncarried, others): (Vec<&Attribute>, Vec<_>) =
            rest.partition(|column| ignore.contains(&column.name) || (column.serial && key.is_empty()));
        let mut others: Vec<Column> = others.into_iter().map(Attribute::column).collect();
        others.sort_by(|a, b| a.name.cmp(&b.name));
        let key = key.iter().map(|name| named(&relation, name, "key").map(Attribute::column)).collect::<Result<_>>()?;
        let mut uncarried: Vec<String> =
            uncarried.into_iter().map(|column| column.name.clone()).chain(ignore).collect();
        uncarried.sort();
        uncarried.dedup();
        Description::assemble(
            relation,
            Origin { layout: Layout::new(key, others), vector, uncarried, filter },
            metric,
            exact,
        )
    }

    /// Describes a relation so that its rows compare with those of a sketch.
    pub fn for_sketch(relation: Relation, shape: &Shape, arguments: Arguments) -> Result<Description> {
        let Arguments { vector, ignore, filter, .. } = arguments;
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
        let mut origin = match &shape.origin {
            Some(origin) => Origin { vector: vector.unwrap_or_else(|| origin.vector.clone()), ..origin.clone() },
            None => Origin {
                vector: vector.map_or_else(|| default_vector(&relation, &ignore, false), Ok)?,
                uncarried: relation.columns.iter().map(|column| column.name.clone()).collect(),
                ..Origin::default()
            },
        };
        if let Some(column) =
            origin.layout.columns().find(|column| ignore.contains(&column.name) || origin.vector.contains(&column.name))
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
        Ok(description)
    }

    /// Describes a relation as another side has described its own, and refuses columns that do not correspond.
    pub fn matching(relation: Relation, origin: Origin, metric: Option<Metric>, side: Side) -> Result<Description> {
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
        for column in origin.layout.columns() {
            let own = relation.column(&column.name).ok_or_else(|| absent(&column.name, remedy(&column.name)))?;
            if own.column() != *column {
                return Err(Cause::TypeMismatch.error(
                    format!(
                        "the column \"{}\" is {} in {here} and {} in {there}",
                        own.name,
                        own.base_type().display(),
                        column.class.name()
                    ),
                    format!("{} Or compare a view that casts it.", remedy(&column.name)),
                ));
            }
        }
        if let Some(name) = origin.vector.iter().find(|name| relation.column(name).is_none()) {
            let hint = if side == Side::Sketch {
                "Name the local column with vector => '...'."
            } else {
                "Compare a view that gives it that name."
            };
            return Err(absent(name, hint.into()));
        }
        let known = |column: &&Attribute| {
            let mut names =
                origin.layout.columns().map(|column| &column.name).chain(&origin.vector).chain(&origin.uncarried);
            names.any(|name| *name == column.name)
                || (column.serial && !origin.layout.is_keyed())
                || side == Side::Coordinator
        };
        if let Some(Attribute { name, .. }) = relation.columns.iter().find(|column| !known(column)) {
            return Err(Cause::AbsentColumn.error(
                format!("{here} has the column \"{name}\", and {there} does not"),
                format!("Leave it out with ignore => '{}'.", show(name)),
            ));
        }
        Description::assemble(relation, origin, metric, false).map_err(|error| match error.cause {
            Cause::Argument => Cause::TypeMismatch
                .error(format!("the vectors of {here} and {there} do not correspond: {error}"), error.hint),
            _ => error,
        })
    }

    fn assemble(relation: Relation, origin: Origin, metric: Option<Metric>, exact: bool) -> Result<Description> {
        let types = origin.vector.iter().map(|name| named(&relation, name, "vector").map(Attribute::base_type));
        let storage = Storage::new(types.collect::<Result<_>>()?, metric)
            .map_err(|error| Error { message: format!("vector '{}': {error}", origin.vector.join(", ")), ..error })?;
        let metric = metric.unwrap_or_else(|| storage.default_metric());
        let framing = Some(Framing::new(Some(&storage), metric, exact));
        Ok(Description { alias: quote(&relation.name), relation, origin, copied: Vec::new(), storage, metric, framing })
    }

    pub fn dialect(&self) -> Dialect {
        Dialect { edition: self.layout().edition, framing: self.framing }
    }

    pub fn speak(&mut self, dialect: Dialect) {
        (self.origin.layout.edition, self.framing) = (dialect.edition, dialect.framing);
    }

    pub fn unframed(&self) -> Description {
        Description { framing: None, ..self.clone() }
    }

    /// The description of the rows that go into a sketch of this format.
    pub fn for_format(&self, format: Format) -> Description {
        if format == Format::One { self.unframed() } else { self.clone() }
    }

    /// Has rows carry those of the ignored columns that are there, but for the ones that belong to this side.
    pub fn copy(&mut self, ignored: &[String]) {
        let keyed = self.layout().is_keyed();
        let columns =
            self.relation.columns.iter().filter(|column| ignored.contains(&column.name) && (keyed || !column.serial));
        self.copied = columns.map(Attribute::column).collect();
    }

    /// Refuses an ignored name that neither this side nor `elsewhere` has, which is a typing mistake.
    pub fn check_ignored(&self, elsewhere: &[String]) -> Result<()> {
        let mut names = self.origin.uncarried.iter().filter(|name| !elsewhere.contains(name));
        names.try_for_each(|name| named(&self.relation, name, "ignore").map(drop))
    }

    pub fn layout(&self) -> &Layout {
        &self.origin.layout
    }

    /// The columns of a row, in the order that a [`super::RowCodec`] has them: fields, copied columns, the vector.
    pub fn attributes(&self) -> impl Iterator<Item = &Attribute> {
        let names = self.layout().columns().chain(&self.copied).map(|column| &column.name).chain(&self.origin.vector);
        names.map(|name| self.relation.column(name).expect("a description names only columns that are there"))
    }

    /// The filter as a condition. The line break ends any comment in it.
    pub fn condition(&self) -> String {
        self.origin.filter.as_ref().map_or("true".into(), |filter| format!("({filter}\n)"))
    }
}

fn named<'a>(relation: &'a Relation, name: &str, argument: &str) -> Result<&'a Attribute> {
    relation.column(name).ok_or_else(|| {
        let names: Vec<_> = relation.columns.iter().map(|column| show(&column.name)).collect();
        Cause::AbsentColumn.error(
            format!("{argument} names the column \"{name}\", which {} does not have", relation.display()),
            format!("Its columns are {}.", names.join(", ")),
        )
    })
}

/// The only column of a vector type. An exact comparison needs none, so there any other number will do.
fn default_vector(relation: &Relation, taken: &[String], exact: bool) -> Result<Vec<String>> {
    let columns = relation
        .columns
        .iter()
        .filter(|column| !taken.contains(&column.name) && column.base_type().is_default_vector());
    let names: Vec<String> = columns.map(|column| column.name.clone()).collect();
    match names.len() {
        1 => Ok(names),
        _ if exact => Ok(Vec::new()),
        0 => Err(no_vector(relation)),
        _ => Err(Cause::Argument.error(
            format!("{} has several columns that could be the vector: {}", relation.display(), names.join(", ")),
            format!(
                "Name one, as in vector => '{}'. The others are compared exactly, unless ignore names them.",
                show(&names[0])
            ),
        )),
    }
}

fn no_vector(relation: &Relation) -> Error {
    Cause::Argument.error(
        format!("{} has no column that is a vector by default", relation.display()),
        "Name its columns, as in vector => 'lon, lat', or compare exactly with tolerance => 0.",
    )
}
