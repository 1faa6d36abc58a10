//! Notices of arguments that may not mean what the user meant.

use recon_core::Result;
use recon_core::live::Widespread;
use recon_core::row::Column;
use recon_core::space::Space;
use recon_core::terms::Term::Measure;

use crate::Connection;
use crate::table::given::{argument, list};
use crate::table::{Advice, Description, Handling, Opened};

const OWN_KEYS: &str = "rows seem to be paired wrongly, as they are when each side chooses its own keys";

/// Keeps the copied columns that the peer has too, and mentions those that it has otherwise.
pub fn agree_on_copied(connection: &dyn Connection, description: &mut Description, opened: &Opened) -> Result<()> {
    for Column { name, .. } in &description.copied {
        if opened.ignored.contains(name) && !opened.copied.iter().any(|sent| sent.name == *name) {
            connection.notice(
                &format!(
                    "the ignored column \"{name}\" is not copied: the peer's is of another type, or may not be read"
                ),
                "Inserted rows take its default. Mark it LOCAL in ignore if that is meant.",
            );
        }
    }
    description.keep_copied(&opened.copied)
}

/// When most rows differ in the same way, the arguments are more likely wrong than the rows. If the fault seems to lie
/// with some columns, returns sentences that say so.
pub fn doubt_arguments(
    connection: &dyn Connection,
    found: &Widespread,
    description: &Description,
    space: Space,
    rows: u64,
) -> Result<Option<String>> {
    if let Some(hint) = hint_at_own_keys(connection, description, &found.other_keys)? {
        connection.notice(OWN_KEYS, &hint);
        return Ok(Some(format!("The {OWN_KEYS}. {hint}")));
    }
    let about = if description.layout().is_keyed() { "" } else { "about " };
    let advice = (!found.columns.is_empty())
        .then(|| Advice::new(connection, description, found.columns.iter().map(|&(column, _)| column)))
        .transpose()?;
    let parts: Vec<_> = description.parts().zip(description.layout().spaces(space)).collect();
    let moved: Vec<_> = found.parts.iter().filter(|&&(_, moved)| moved > 100 && moved * 10 > rows * 9).collect();
    for &&(index, moved) in &moved {
        let (part, tolerance) = (list(parts[index].0.columns), parts[index].1.tolerance.get());
        let besides = advice.as_ref().map_or(String::new(), |advice| {
            format!(
                " Since {} in most rows too, the key may be wrong: it also shows that, and what to ignore.",
                advice.subject()
            )
        });
        connection.notice(
            &format!(
                "{about}{moved} of {rows} local rows are more than {tolerance:?} from their remote rows in '{part}'"
            ),
            &format!(
                "The tolerance may be below the drift, or in other units than the metric's. {Measure} shows the drift.{besides}"
            ),
        );
    }
    // Rows that share no vector may be no copies, and then no column is to blame.
    let advice = advice.filter(|_| found.parts.len() < parts.len());
    let Some((advice, least)) = advice.zip(found.columns.iter().map(|&(_, rows)| rows).min()) else { return Ok(None) };
    let about = if about.is_empty() && found.columns.len() > 1 { "at least " } else { about };
    connection.notice(&format!("{} in {about}{least} of {rows} local rows", advice.subject()), &advice.hint());
    Ok(Some(format!("In most rows {}. {}", advice.subject(), advice.hint())))
}

/// For a key that a default fills in, beside one of `candidates` that is unique and that the application must supply.
fn hint_at_own_keys(
    connection: &dyn Connection,
    description: &Description,
    candidates: &[usize],
) -> Result<Option<String>> {
    if candidates.is_empty() {
        return Ok(None);
    }
    let (ties, layout) = (description.relation.ties(connection)?, description.layout());
    let is_defaulted = |column: &&Column| ties.get(&column.name).is_some_and(|ties| ties.defaulted);
    let own: Vec<_> = layout.key.iter().filter(is_defaulted).map(|column| &column.name).collect();
    let mut columns = candidates.iter().filter_map(|&index| layout.columns().nth(index));
    let natural =
        columns.find(|&column| !is_defaulted(&column) && description.relation.is_unique(std::slice::from_ref(column)));
    Ok(natural.filter(|_| !own.is_empty()).map(|natural| {
        format!(
            "If so, a repair would overwrite rows with other rows: pass {}, {}. {Measure} shows whether it is so.",
            argument("key", &list(&[&natural.name])),
            description.ignores.with(&own, Handling::Local).argument()
        )
    }))
}
