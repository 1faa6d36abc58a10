//! Which columns of a relation are its key, its vector, and the rest.

use recon_core::terms::Term::{Measure, Text};
use std::rc::Rc;

use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::part::Part;
use recon_core::row::{Column, Layout};
use recon_core::sketch::{Format, Origin};
use recon_core::space::Space;
use recon_core::{Error, Result};

use super::given::{Clauses, Ignores, list};
use super::lists::Clause;
use super::refusals::{check_cosines, check_parts, check_roles, no_vector};
use super::{Arguments, Attribute, Dialect, Relation};
use crate::types::frame::Framing;
use crate::types::storage::Storage;
use crate::{quote, show};

#[derive(Clone)]
pub struct Description {
    pub relation: Relation,
    /// The name that a filter knows the relation by.
    pub alias: String,
    /// The layout, and this side's names for the rest.
    pub origin: Origin,
    /// Ignored columns that rows carry along, for a live insert to copy.
    pub copied: Vec<Column>,
    /// The copied columns and the parts' columns that a live repair writes whenever it writes the row.
    pub always_written: Vec<String>,
    /// These three are the first part's. The framing is absent only where rows are read for protocol 1 or format 1.
    pub storage: Storage,
    pub metric: Metric,
    pub framing: Option<Framing>,
    /// One for each of the layout's further parts.
    more: Vec<Storage>,
    /// See [`Dialect::binary`].
    pub binary: bool,
    /// The user's arguments, for hints. They are empty where the description is another side's.
    pub ignores: Ignores,
    pub clauses: Clauses,
    pub(super) common_metric: Option<Metric>,
    pub watch: Recheck,
    /// What is run in place of the origin's filter, which a sketch or a peer is still told.
    pub run_filter: Option<String>,
}

/// The host's check that the foreign tables which a relation reads are as they were before the snapshot.
#[derive(Clone, Default)]
pub struct Recheck(Option<Rc<dyn Fn() -> Result<()>>>);

impl Recheck {
    pub fn new(check: impl Fn() -> Result<()> + 'static) -> Recheck {
        Recheck(Some(Rc::new(check)))
    }

    pub fn check(&self) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), |check| check())
    }
}

/// A part as this side has it.
pub struct StoredPart<'a> {
    pub columns: &'a [String],
    pub storage: &'a Storage,
    pub framing: Option<Framing>,
}

impl Description {
    /// Describes a relation by the user's arguments and its own defaults.
    pub fn new(relation: Relation, arguments: &Arguments) -> Result<Description> {
        let Arguments { vector, metric, key, ignore, filter, more, .. } = arguments.clone();
        let exact = arguments.first_tolerance().is_some_and(|tolerance| tolerance.is_exact());
        if key.is_none() && matches!(relation.kind, 'v' | 'f') {
            return Err(Cause::Argument.error(
                format!("{} has no primary key to go by, as it is a view or a foreign table", relation.display()),
                format!("Give its unique columns as key, or {} to compare without a key.", Text("key", "")),
            ));
        }
        let mut key = key.unwrap_or_else(|| relation.key.clone());
        key.sort();
        let vector =
            vector.map_or_else(|| default_vector(&relation, &[&key[..], &ignore].concat(), metric, exact), Ok)?;
        let drifting: Vec<String> = vector.iter().chain(more.iter().flat_map(|part| &part.columns)).cloned().collect();
        let (ignores, clauses) = (Ignores::given(arguments), Clauses::given(arguments, &vector));
        check_roles(&key, &drifting, &ignores)?;
        check_parts(&relation, &clauses)?;
        if vector.is_empty() && !exact {
            return Err(no_vector(&relation, &[&key[..], &ignore].concat()));
        }

        let is_derived =
            |column: &Attribute| !arguments.is_exact() && column.is_generated_from(|source| drifting.contains(source));
        let rest =
            relation.columns.iter().filter(|column| !key.contains(&column.name) && !drifting.contains(&column.name));
        let (uncarried, others): (Vec<&Attribute>, Vec<_>) = rest.partition(|column| {
            ignore.contains(&column.name) || (column.serial && key.is_empty()) || is_derived(column)
        });
        let mut others: Vec<Column> = others.into_iter().map(Attribute::column).collect();
        others.sort_by(|a, b| a.name.cmp(&b.name));
        let key = key.iter().map(|name| named(&relation, name, "key").map(Attribute::column)).collect::<Result<_>>()?;
        let mut uncarried: Vec<String> =
            uncarried.into_iter().map(|column| column.name.clone()).chain(ignore).collect();
        uncarried.sort();
        uncarried.dedup();
        let more = more.into_iter().map(|clause| part(&relation, clause, arguments)).collect::<Result<_>>()?;
        let layout = Layout { more, ..Layout::new(key, others) };
        check_cosines(&relation, &clauses)?;
        let description = Description::assemble(relation, Origin { layout, vector, uncarried, filter }, metric, exact)?;
        Ok(Description { ignores, clauses, common_metric: arguments.common_metric, ..description })
    }

    /// For the source of a repair of `target`, which decides what is serial and what is generated. Returns whether that
    /// changes what is compared, and then this is a new description, on which no peer has agreed.
    pub fn defer_to(&mut self, target: &Relation, arguments: &Arguments) -> Result<bool> {
        for column in &mut self.relation.columns {
            if let Some(theirs) = target.column(&column.name) {
                (column.serial, column.sources) = (theirs.serial, theirs.sources.clone());
            }
        }
        let vector = Some(self.origin.vector.clone()).filter(|columns| !columns.is_empty());
        let again = Description::new(self.relation.clone(), &Arguments { vector, ..arguments.clone() })?;
        let differs = again.origin.uncarried != self.origin.uncarried;
        if differs {
            *self = Description { watch: self.watch.clone(), run_filter: self.run_filter.take(), ..again };
        }
        Ok(differs)
    }

    pub(super) fn assemble(
        relation: Relation,
        origin: Origin,
        metric: Option<Metric>,
        exact: bool,
    ) -> Result<Description> {
        let more = origin.layout.more.iter().map(|part| storage(&relation, &part.columns, Some(part.space.metric)));
        let (storage, more) = (storage(&relation, &origin.vector, metric)?, more.collect::<Result<_>>()?);
        let metric = metric.unwrap_or_else(|| storage.default_metric());
        Ok(Description {
            alias: quote(&relation.name),
            framing: Some(Framing::new(Some(&storage), metric, exact)),
            relation,
            origin,
            copied: Vec::new(),
            always_written: Vec::new(),
            watch: Recheck::default(),
            run_filter: None,
            storage,
            metric,
            more,
            binary: true,
            ignores: Ignores::default(),
            clauses: Clauses::default(),
            common_metric: None,
        })
    }

    pub fn parts(&self) -> impl Iterator<Item = StoredPart<'_>> {
        let first = StoredPart { columns: &self.origin.vector, storage: &self.storage, framing: self.framing };
        let more = self.layout().more.iter().zip(&self.more).map(|(part, storage)| StoredPart {
            columns: &part.columns,
            storage,
            framing: Some(Framing::of_part(part, storage)),
        });
        [first].into_iter().chain(more)
    }

    /// Whether protocol 1 and format 1 cannot say what this does.
    pub fn is_new(&self) -> bool {
        !self.more.is_empty() || self.storage.is_new()
    }

    pub fn dialect(&self) -> Dialect {
        let Layout { edition, more, .. } = self.layout().clone();
        Dialect { edition, framing: self.framing, more, binary: self.binary }
    }

    /// The dialect must have this description's parts.
    pub fn speak(&mut self, Dialect { edition, framing, more, binary }: Dialect) {
        (self.origin.layout.edition, self.origin.layout.more, self.framing, self.binary) =
            (edition, more, framing, binary);
    }

    /// The description of the rows that go into a sketch of this format.
    pub fn for_format(&self, format: Format) -> Description {
        if format == Format::One { Description { framing: None, binary: false, ..self.clone() } } else { self.clone() }
    }

    pub fn layout(&self) -> &Layout {
        &self.origin.layout
    }

    /// The columns of a row, in order: fields, copied columns, the parts.
    pub fn attributes(&self) -> impl Iterator<Item = &Attribute> {
        let fields = self.layout().columns().chain(&self.copied).map(|column| &column.name);
        let names = fields.chain(self.parts().flat_map(|part| part.columns));
        names.map(|name| self.relation.column(name).expect("a description names only columns that are there"))
    }

    /// Whether a scan reads this one table, and nothing through partitions, shards, policies or a filter.
    pub fn reads_nothing_else(&self) -> bool {
        let Relation { kind, leaves, row_security, .. } = &self.relation;
        *kind == 'r'
            && leaves.len() == 1
            && !row_security
            && !self.relation.is_distributed()
            && self.origin.filter.is_none()
    }

    /// The filter as a condition. The line break ends any comment in it.
    pub fn condition(&self) -> String {
        let filter = self.run_filter.as_ref().or(self.origin.filter.as_ref());
        filter.map_or("true".into(), |filter| format!("({filter}\n)"))
    }

    /// The description of those of its rows that also meet a condition.
    pub fn narrowed(&self, condition: &str) -> Description {
        let origin = Origin { filter: Some(format!("{} AND {condition}", self.condition())), ..self.origin.clone() };
        Description { origin, run_filter: None, ..self.clone() }
    }

    /// Whether a stock run may spare its shards from sending something for each row. Without a key, that on Citus
    /// would only be slower than a native one.
    pub fn may_sum_on_shards(&self) -> bool {
        self.relation.has_foreign_rows() || self.relation.is_distributed() && self.layout().is_keyed()
    }

    /// The column by which Citus distributes it, as SQL, if that is in the key. A key can then be on only one shard.
    pub fn deciding_key(&self) -> Option<String> {
        let column = self.relation.distribution.as_ref()?.column.as_ref()?;
        self.layout().key.iter().any(|key| key.name == *column).then(|| format!("{}.{}", self.alias, quote(column)))
    }
}

pub(super) fn storage(relation: &Relation, columns: &[String], metric: Option<Metric>) -> Result<Storage> {
    let types = columns.iter().map(|name| named(relation, name, "vector").map(|column| column.base_type().clone()));
    Storage::new(types.collect::<Result<_>>()?, metric)
        .map_err(|error| Error { message: format!("vector '{}': {error}", columns.join(", ")), ..error })
}

fn part(relation: &Relation, Clause { columns, within, metric, .. }: Clause, arguments: &Arguments) -> Result<Part> {
    let tolerance = within.or(arguments.tolerance).ok_or_else(|| no_tolerance(&columns))?;
    let storage = storage(relation, &columns, metric)?;
    let space = Space { metric: metric.unwrap_or_else(|| storage.default_metric()), tolerance };
    Ok(Part { columns, space, traits: storage.traits() })
}

/// Among several parts, each needs a tolerance.
pub fn no_tolerance(columns: &[String]) -> Error {
    Cause::Argument.error(
        format!("the part '{}' has no tolerance", list(columns)),
        format!("Give it one with WITHIN, or pass tolerance. {Measure} suggests one for each part, and its details have the vector argument to paste."),
    )
}

pub(super) fn is_in_part(origin: &Origin, name: &String) -> bool {
    origin.vector.contains(name) || origin.layout.more.iter().any(|part| part.columns.contains(name))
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

/// The only column of a vector type that is not generated from others. An exact comparison needs none, so there any
/// other number will do.
pub(super) fn default_vector(
    relation: &Relation,
    taken: &[String],
    metric: Option<Metric>,
    exact: bool,
) -> Result<Vec<String>> {
    let columns = relation.columns.iter().filter(|column| !taken.contains(&column.name));
    let candidates: Vec<&Attribute> = columns.filter(|column| column.base_type().is_default_vector()).collect();
    let is_derived = |column: &Attribute| {
        !exact && column.is_generated_from(|source| candidates.iter().any(|candidate| candidate.name == *source))
    };
    let names: Vec<String> =
        candidates.iter().filter(|column| !is_derived(column)).map(|column| column.name.clone()).collect();
    match names.len() {
        1 => Ok(names),
        _ if exact => Ok(Vec::new()),
        0 => Err(no_vector(relation, taken)),
        _ => Err(Cause::Argument.error(
            format!("{} has several columns that could be the vector: {}", relation.display(), names.join(", ")),
            format!(
                "Name each that drifts as a part: {}. Any that you leave out is compared exactly, unless ignore names it.",
                Clauses::default().with_columns(relation, &names, metric).argument()
            ),
        )),
    }
}
