//! What a live run tells its user, whoever hosts it.

mod doubts;
mod findings;
pub mod json;

use recon_core::difference::Change;
use recon_core::live::{Settings, Totals};
use recon_core::row::Layout;
use recon_core::space::Space;
use serde_json::{Map, Value, json};

pub use doubts::{agree_on_copied, doubt_arguments};
pub use findings::{Finding, Findings, STAND_IN};

use crate::table::Description;

/// What a report's details say of any live run.
pub fn details(description: &Description, settings: &Settings, totals: &Totals, protocol: &str) -> Map<String, Value> {
    let details = [
        ("protocol", json!(protocol)),
        ("tracked", json!("none")),
        ("keyed", json!(description.layout().is_keyed())),
        ("seed", json!(settings.seed as i64)),
        ("slices", json!(totals.slices)),
        ("rows_fetched", json!(totals.fetched)),
    ];
    let parts = parts(&description.origin.vector, settings.space, description.layout()).map(|parts| ("parts", parts));
    details.into_iter().chain(parts).map(|(name, value)| (name.into(), value)).collect()
}

/// The names of the columns that a change is in, in `order`. `parts` has the columns of each part.
pub fn changed_columns<'a>(
    change: &Change,
    layout: &'a Layout,
    parts: impl Iterator<Item = &'a [String]>,
    order: &[&str],
) -> Vec<&'a String> {
    let others = change.columns.iter().map(|&index| &layout.others[index].name);
    let parts = parts.enumerate().filter(|(index, _)| change.has_part(*index));
    let mut names: Vec<_> = others.chain(parts.flat_map(|(_, names)| names)).collect();
    names.sort_by_key(|name| order.iter().position(|column| column == name));
    names
}

/// The columns, metric and tolerance of each part, where there are several.
pub fn parts(first: &[String], space: Space, layout: &Layout) -> Option<Value> {
    let columns = [first].into_iter().chain(layout.more.iter().map(|part| &part.columns[..]));
    let parts = columns.zip(layout.spaces(space)).map(|(columns, Space { metric, tolerance })| {
        json!({"columns": columns, "metric": metric.name(), "tolerance": tolerance.get()})
    });
    (!layout.more.is_empty()).then(|| parts.collect())
}
