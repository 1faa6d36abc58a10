//! How the two sides of a run come to describe their tables alike: the caller offers its description, and the peer
//! answers with what it could not take. [`Opened`] and [`Terms`] are also messages of the native protocols.

use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::row::{Column, Layout};
use recon_core::sketch::Origin;
use recon_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::{Description, Dialect, Relation, Side};
use crate::types::field::{common_class, jsonb};

/// What the peer needs of the caller's description.
pub struct Offer {
    /// As SQL.
    pub alias: String,
    pub origin: Origin,
    pub metric: Metric,
    /// Ignored columns that the caller would copy.
    pub copied: Vec<Column>,
    pub dialect: Dialect,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Opened {
    /// The ignored names that the remote table has.
    pub ignored: Vec<String>,
    /// Those of the caller's copied columns that it can send.
    pub copied: Vec<Column>,
    pub hides_rows: bool,
    /// An estimate, which says how long a scan may take.
    pub rows: u64,
    /// The foreign servers under the table that the peer could not ask. Protocol 2 puts them after the dialect.
    #[serde(skip)]
    pub unchecked: Vec<String>,
}

/// What the peer's types take away from the caller's description.
#[derive(Serialize, Deserialize)]
pub struct Terms {
    /// For each part, whether its SRIDs are compared.
    pub srids: Vec<bool>,
    /// The columns that are compared as `jsonb`.
    pub jsonb: Vec<String>,
}

impl Offer {
    pub fn of(description: &Description) -> Offer {
        let Description { alias, origin, metric, copied, .. } = description;
        let (alias, origin, copied) = (alias.clone(), origin.clone(), copied.clone());
        Offer { alias, origin, metric: *metric, copied, dialect: description.dialect() }
    }

    /// Describes the peer's relation in the same way, and refuses columns that do not correspond.
    pub fn accept(self, relation: Relation, side: Side) -> Result<Description> {
        let Offer { alias, mut origin, metric, mut copied, mut dialect } = self;
        (origin.layout.edition, origin.layout.more) = (dialect.edition, dialect.more.clone());
        let mut description = Description::matching(relation, origin, Some(metric), side)?;
        copied.retain(|column| {
            let own = description.relation.column(&column.name);
            own.is_some_and(|own| own.readable && common_class(&own.column().class, &column.class).is_some())
        });
        (description.alias, description.copied) = (alias, copied);
        dialect.narrow_to(description.parts().map(|part| part.storage.has_srids()));
        description.speak(dialect);
        Ok(description)
    }
}

impl Opened {
    /// The answer of a peer that has this description. The other arguments are the fields of their names.
    pub fn of(description: &Description, hides_rows: bool, unchecked: Vec<String>) -> Opened {
        let Description { relation, origin, copied, .. } = description;
        Opened {
            ignored: origin.uncarried.iter().filter(|name| relation.column(name).is_some()).cloned().collect(),
            copied: copied.clone(),
            hides_rows,
            unchecked,
            rows: relation.rows(),
        }
    }
}

impl Terms {
    pub fn of(description: &Description) -> Terms {
        let columns = description.layout().columns().filter(|column| column.class == jsonb());
        Terms { srids: description.dialect().srids(), jsonb: columns.map(|column| column.name.clone()).collect() }
    }
}

impl Description {
    /// Has the caller's description read rows as the peer's does.
    pub fn agree(&mut self, terms: &Terms) {
        let mut dialect = self.dialect();
        dialect.narrow_to(terms.srids.iter().copied());
        self.speak(dialect);
        let Layout { key, others, .. } = &mut self.origin.layout;
        for column in key.iter_mut().chain(others).filter(|column| terms.jsonb.contains(&column.name)) {
            column.class = common_class(&column.class, &jsonb()).unwrap_or_else(|| column.class.clone());
        }
    }
}

pub fn no_remote_table(name: &str) -> Error {
    Cause::AbsentTable.error(
        format!("the peer has no table {name}"),
        "If it has another name or schema there, give that as remote_rel.",
    )
}
