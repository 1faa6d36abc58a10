//! Describes a relation of any server by its name, in one round trip, or on Citus in two.

use std::sync::LazyLock;

use recon_core::{Error, Result};
use serde::Deserialize;

use super::catalog::RELATION;
use super::outlines::stale;
use super::{Extent, REACH, Relation};
use crate::types::Type;
use crate::{Connection, Parameter, Statement, show};

/// Types nest as deep as a user makes them. This bounds what a malformed answer can cost.
const MOST_TYPES: usize = 100_000;
const DEEPEST_TYPE: usize = 200;

static NAMED: LazyLock<String> = LazyLock::new(|| {
    include_str!("named.sql")
        .replace("{relation}", &RELATION.replace("$1", "found_oid"))
        .replace("{types}", &include_str!("types.sql").replace("$1", "found_oid"))
        .replace("{reach}", &REACH.replace("$1", "ARRAY[found_oid]"))
});

#[derive(Deserialize)]
struct Named {
    /// Absent if the snapshot is older than it.
    relation: Option<Relation>,
    /// The schemas that the session searches.
    path: Vec<String>,
    types: Vec<Use>,
    reach: Extent,
}

/// A type, perhaps a domain, as a column of the relation or another type uses it.
#[derive(Deserialize)]
struct Use {
    /// The other type, or 0.
    owner: u32,
    #[serde(flatten)]
    of: Type,
}

impl Relation {
    /// The relation that the session knows by a name, which is read as `regclass` reads it, and what lies under it.
    pub fn named(connection: &dyn Connection, name: &str) -> Result<Option<(Relation, Extent)>> {
        // The planner's guess at the recursions could have the query compiled.
        let statement = Statement::catalog(&NAMED).with([Parameter::Text(name.into())]).under([("jit", "off")]);
        let Some(Named { relation, path, mut types, reach }) = connection.json(&statement)? else { return Ok(None) };
        for Use { of, .. } in types.iter_mut().filter(|used| path.contains(&used.of.schema)) {
            of.shown = of.shown.strip_prefix(&format!("{}.", show(&of.schema))).unwrap_or(&of.shown).into();
        }
        let relation = relation.ok_or_else(|| stale(name))?.complete(connection, |oid, modifier| {
            let used = types.iter().find(|used| (used.owner, used.of.oid, used.of.modifier) == (0, oid, modifier));
            used.and_then(|used| resolve(&used.of, &types, DEEPEST_TYPE, &mut { MOST_TYPES }))
                .ok_or_else(|| Error::protocol("the peer's account of a type is malformed"))
        })?;
        Ok(Some((relation, reach)))
    }
}

/// Takes a type's domains off, and gives it its members.
fn resolve(of: &Type, types: &[Use], depth: usize, budget: &mut usize) -> Option<Type> {
    let depth = depth.checked_sub(1)?;
    *budget = budget.checked_sub(1)?;
    let members = types.iter().filter(|used| used.owner == of.oid);
    let mut members: Vec<_> = members.map(|used| resolve(&used.of, types, depth, budget)).collect::<Option<_>>()?;
    if of.kind == 'd' { members.pop() } else { Some(Type { members, ..of.clone() }) }
}
