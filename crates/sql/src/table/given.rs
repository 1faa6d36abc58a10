//! The arguments `ignore` and `vector` as the user gave them, so that a hint can give them back amended.

use recon_core::metric::Metric;
use recon_core::terms::Term::Text;

use super::description::storage;
use super::lists::{self, Clause, Handling};
use super::{Arguments, Relation};
use crate::show;

/// A peer learns the caller's `ignore` from among the uncarried names, which every release reads. This begins that
/// entry, and is longer than any column's name can be.
const NOTE: &str = "(a note, and no column: a hint should keep the caller's argument ignore, which is) ";

#[derive(Clone, Default, PartialEq)]
pub struct Ignores(Vec<(String, Handling)>);

impl Ignores {
    pub fn given(Arguments { ignore, local, copy, .. }: &Arguments) -> Ignores {
        let handling = |name| match (local.contains(name), copy.contains(name)) {
            (true, _) => Handling::Local,
            (_, true) => Handling::Copy,
            _ => Handling::Usual,
        };
        Ignores(ignore.iter().map(|name| (name.clone(), handling(name))).collect())
    }

    /// What another side was given, as far as the columns that it does not carry show.
    pub fn behind(uncarried: &[String]) -> Ignores {
        let noted =
            uncarried.iter().find_map(|name| lists::ignored(name.strip_prefix(NOTE)?, lists::fold_as_written).ok());
        noted.map_or_else(|| Ignores::default().with(uncarried, Handling::Usual), Ignores)
    }

    /// Makes [`Ignores::behind`] find these.
    pub fn note_in(&self, uncarried: &mut Vec<String>) {
        if self.0.len() != uncarried.len() || self.0.iter().any(|(_, handling)| *handling != Handling::Usual) {
            uncarried.push(format!("{NOTE}{}", self.text().unwrap_or_default()));
        }
    }

    pub fn handling(&self, name: &str) -> Option<Handling> {
        self.0.iter().find(|(own, _)| own == name).map(|&(_, handling)| handling)
    }

    pub fn with(&self, names: impl IntoIterator<Item = impl AsRef<str>>, handling: Handling) -> Ignores {
        let mut all = self.0.clone();
        for name in names {
            match all.iter_mut().find(|(own, _)| own == name.as_ref()) {
                Some((_, own)) => *own = handling,
                None => all.push((name.as_ref().into(), handling)),
            }
        }
        Ignores(all)
    }

    pub fn without(&self, names: &[impl AsRef<str>]) -> Ignores {
        Ignores(self.0.iter().filter(|(own, _)| names.iter().all(|name| name.as_ref() != own)).cloned().collect())
    }

    pub fn text(&self) -> Option<String> {
        let items = self.0.iter().map(|(name, handling)| match handling {
            Handling::Usual => show(name),
            Handling::Local => format!("{} LOCAL", show(name)),
            Handling::Copy => format!("{} COPY", show(name)),
        });
        (!self.0.is_empty()).then(|| items.collect::<Vec<_>>().join(", "))
    }

    pub fn argument(&self) -> String {
        argument("ignore", &self.text().unwrap_or_default())
    }
}

#[derive(Clone, Default)]
pub struct Clauses(pub Vec<Clause>);

impl Clauses {
    /// `first` is the columns of the first part, which may have been the default.
    pub fn given(arguments: &Arguments, first: &[String]) -> Clauses {
        let Arguments { within, metric, more, copy, .. } = arguments;
        let copy = first.iter().any(|name| copy.contains(name));
        let own = Clause { columns: first.into(), within: *within, metric: *metric, copy };
        Clauses([own].into_iter().filter(|_| !first.is_empty()).chain(more.iter().cloned()).collect())
    }

    /// These, and a part for each of the columns.
    pub fn with(&self, names: impl IntoIterator<Item = impl AsRef<str>>) -> Clauses {
        let more = names.into_iter().map(|name| Clause { columns: vec![name.as_ref().into()], ..Clause::default() });
        Clauses(self.0.iter().cloned().chain(more).collect())
    }

    /// The same for columns of a relation. One that the argument `metric` does not suit names its own.
    pub fn with_columns(&self, relation: &Relation, names: &[impl AsRef<str>], metric: Option<Metric>) -> Clauses {
        self.with(names).amended(|index, clause| {
            if let (true, Some(metric), Ok(storage)) =
                (index >= self.0.len(), metric, storage(relation, &clause.columns, None))
            {
                clause.metric = (!storage.suits(metric)).then(|| storage.default_metric());
            }
        })
    }

    pub fn amended(&self, mut amend: impl FnMut(usize, &mut Clause)) -> Clauses {
        let mut clauses = self.clone();
        clauses.0.iter_mut().enumerate().for_each(|(index, clause)| amend(index, clause));
        clauses
    }

    pub fn text(&self) -> String {
        let parts = self.0.iter().map(|Clause { columns, within, metric, copy }| {
            let within = within.map(|tolerance| format!("WITHIN {:?}", tolerance.get()));
            let words =
                [Some(list(columns)), within, metric.map(|metric| metric.name().into()), copy.then(|| "COPY".into())];
            words.into_iter().flatten().collect::<Vec<_>>().join(" ")
        });
        parts.collect::<Vec<_>>().join("; ")
    }

    pub fn argument(&self) -> String {
        argument("vector", &self.text())
    }
}

/// Names as an argument has them.
pub fn list(names: &[impl AsRef<str>]) -> String {
    names.iter().map(|name| show(name.as_ref())).collect::<Vec<_>>().join(", ")
}

/// `the column "a"`, or `the columns "a", "b"`.
pub fn the_columns(names: &[impl AsRef<str>]) -> String {
    let quoted: Vec<_> = names.iter().map(|name| format!("\"{}\"", name.as_ref())).collect();
    format!("the column{} {}", if names.len() == 1 { "" } else { "s" }, quoted.join(", "))
}

/// A named argument, as the user would give it.
pub fn argument(name: &str, text: &str) -> String {
    Text(name, text).to_string()
}
