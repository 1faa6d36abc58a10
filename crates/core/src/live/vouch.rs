//! Under ℓ1, settles pairs of rows that Gaussian lanes could not, by their [stable](crate::summary::stable) lanes.

use ahash::{AHashMap, AHashSet};

use super::Settings;
use super::message::{Request, Runs};
use super::roster::fetch;
use super::session::Session;
use crate::edition::Edition;
use crate::row::Address;
use crate::summary::stable::{Stabiliser, Stable, are_near};
use crate::table::Table;
use crate::wire::Reader;
use crate::{Error, Result};

/// The first request is for so many rows, which tell whether more would pay.
pub const PILOT_ROWS: usize = 128;

/// A remote row's item: with a key the top 32 bits of its hash, and then its lanes.
const NAME_BYTES: usize = 4;

/// Whether stable lanes may save bytes on so many suspects of this width.
pub fn may_pay(settings: &Settings, rows: usize, width: usize) -> bool {
    rows >= PILOT_ROWS
        && width > 3 * size_of::<Stable>()
        && settings.layout.edition != Edition::First
        && Stabiliser::new(&settings.layout, settings.space, settings.seed).is_some()
}

/// The hash of each row's key and its lanes, in the order of the addresses.
fn read(table: &mut dyn Table, settings: &Settings, addresses: &[Address]) -> Result<Vec<(u64, Stable)>> {
    let stabiliser = Stabiliser::new(&settings.layout, settings.space, settings.seed);
    let mut stabiliser = stabiliser.ok_or_else(|| Error::protocol("stable lanes are asked of another metric"))?;
    let mut found = AHashMap::new();
    fetch(table, AHashSet::from_iter(addresses.iter().copied()), |row, address| {
        found.insert(address, (settings.layout.hashes(&row.record, settings.seed).0, stabiliser.lanes(&row)));
        Ok(())
    })?;
    Ok(addresses.iter().map(|address| found[address]).collect())
}

/// The peer's answer for the rows at these addresses.
pub fn answer(table: &mut dyn Table, settings: &Settings, addresses: &[Address]) -> Result<Vec<u8>> {
    let (mut rows, mut out) = (read(table, settings, addresses)?, Vec::new());
    if settings.layout.is_keyed() {
        rows.sort_unstable_by_key(|&(key, _)| key);
    }
    for (key, lanes) in rows {
        out.extend(key.to_be_bytes().into_iter().take(if settings.layout.is_keyed() { NAME_BYTES } else { 0 }));
        out.extend(lanes);
    }
    Ok(out)
}

/// Asks for the lanes of some remote rows, by their ascending indexes, for as long as that pays. `twin` gives the local
/// row that one may be near, from its index and with a key the top 32 bits of its hash. Returns the pairs that are.
pub fn vouch<T>(
    session: &mut Session<'_>,
    (mut indexes, width): (&[usize], usize),
    twin: impl Fn(usize, u32) -> Option<(T, Address)>,
) -> Result<Vec<(usize, T)>> {
    let (settings, mut settled, mut asked) = (session.settings, Vec::new(), 0);
    while !indexes.is_empty() && settled.len() * width >= asked * size_of::<Stable>() {
        let count = (3 * asked).clamp(PILOT_ROWS, settings.most_rows()).min(indexes.len());
        let batch = indexes.split_off(..count).unwrap_or_default();
        asked += count;
        let reply = session.ask(&Request::Stable(Runs::of(batch)))?;
        let (mut reply, mut pairs, mut addresses) = (Reader::new(&reply), Vec::new(), Vec::new());
        for &index in batch {
            let name = if settings.layout.is_keyed() { u32::from_be_bytes(reply.array()?) } else { 0 };
            let lanes: Stable = reply.array()?;
            if let Some((local, address)) = twin(index, name) {
                pairs.push((index, local, lanes));
                addresses.push(address);
            }
        }
        reply.finish()?;
        let own = read(session.table, settings, &addresses)?;
        let near = pairs.into_iter().zip(own).filter(|((.., remote), (_, own))| are_near(remote, own));
        settled.extend(near.map(|((index, local, _), _)| (index, local)));
    }
    Ok(settled)
}

/// Takes the remote rows of the pairs that [`vouch`] returned out of a list.
pub fn remove<T>(indexes: &mut Vec<usize>, settled: &[(usize, T)]) {
    indexes.retain(|index| settled.binary_search_by_key(index, |&(remote, _)| remote).is_err());
}
