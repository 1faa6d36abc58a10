//! Has each shard of the local table choose the rows that `measure` needs, so that the others stay where they are.

use recon_core::Result;
use recon_core::edition::Edition;
use recon_core::live::{Link, Sample};

use super::Pieces;
use crate::peer::Message;
use crate::table::Scanner;

/// The [`Shortlist`](recon_core::live::Shortlist)s of all shards, end to end. `None` for a table that is to be read whole.
pub fn shortlists(scanner: &Scanner<'_>, sample: &Sample<'_>) -> Result<Option<Vec<u8>>> {
    let (relation, space) = (&scanner.description.relation, sample.settings().space);
    if let Some(distribution) = &relation.distribution {
        let is_listed = sample.is_worth_shortlists(distribution.shards)? && Scanner::can_shortlist_on_citus();
        return is_listed.then(|| scanner.shortlist(sample.bytes(), space)).transpose();
    }
    // In the first edition a shard might be 0.1.0, which would open its table and then not know the request.
    let may_ask = relation.has_foreign_rows() && scanner.description.layout().edition != Edition::First;
    if !(may_ask && sample.is_worth_shortlists(relation.leaves.len())?) {
        return Ok(None);
    }
    let mut pieces = Pieces::open(scanner, super::Job::Shortlist);
    if pieces.shards.is_empty() {
        return Ok(None);
    }
    pieces.ask(&Message::Shortlist { sample: sample.bytes(), space });
    let mut lists = Vec::new();
    for piece in &pieces.scanned {
        lists.extend(piece.scanner.shortlist(sample.bytes(), space)?);
    }
    for shard in &mut pieces.shards {
        lists.extend(shard.peer.receive()?);
    }
    Ok(Some(lists))
}
