//! The two servers as the core's sides.

use ahash::AHashSet;
use recon_core::live::stateless::{self, Form, Item, KEY_SLOT_BITS, Question, Slots};
use recon_core::row::Row;
use recon_core::table::Table;
use recon_core::{Error, Result};

use super::LocalRows;
use super::rows::Rows;
use super::server::Server;
use super::sums::{Packing, Summariser};

/// Items cross the connection this many to a row, since each row costs 11 bytes more.
const ITEMS_A_ROW: usize = 256;

/// How many repeated hashes of the key are looked into at a time.
const REPEATS: usize = 64;

pub struct Local<'a> {
    pub server: &'a Server<'a>,
    pub summariser: Summariser<'a>,
    pub rows: &'a dyn LocalRows,
}

impl stateless::Side for Local<'_> {
    fn ask(&self, question: &Question) -> Result<()> {
        let items = self.summariser.items(question);
        self.server.start(if self.rows.is_at_hand() { items } else { packed(&items) }, None)
    }

    fn answer(&self, question: &Question, visit: &mut dyn FnMut(&Item) -> Result<()>) -> Result<()> {
        read_items(self.server, question, visit)
    }

    fn has_one_snapshot(&self) -> bool {
        self.summariser.shards.is_none()
    }
}

impl stateless::Local for Local<'_> {
    fn within(&self, slots: &Slots, work: &mut dyn FnMut(&mut dyn Table) -> Result<()>) -> Result<()> {
        let condition = self.summariser.finding(self.server, slots)?;
        self.rows.within(condition.as_deref().unwrap_or("true"), work)
    }

    fn is_at_hand(&self) -> bool {
        self.rows.is_at_hand()
    }
}

pub struct Peer<'a> {
    pub rows: Rows<'a>,
    pub summariser: Summariser<'a>,
    pub message_bytes: usize,
}

impl stateless::Side for Peer<'_> {
    /// An answer that fits in a message needs no cursor, which would keep the scan from parallel workers.
    fn ask(&self, question: &Question) -> Result<()> {
        let most = self.message_bytes / Packing::of(question).bytes();
        let fits = match question.form {
            Form::Sums { groups, .. } => groups <= most,
            Form::Rows | Form::Drifts => question.within.rows <= most,
            Form::Places { .. } => false,
        };
        self.rows.server.start(packed(&self.summariser.items(question)), (!fits).then_some((most / ITEMS_A_ROW).max(1)))
    }

    fn answer(&self, question: &Question, visit: &mut dyn FnMut(&Item) -> Result<()>) -> Result<()> {
        read_items(self.rows.server, question, visit)
    }

    fn has_one_snapshot(&self) -> bool {
        self.summariser.shards.is_none()
    }
}

impl stateless::Remote for Peer<'_> {
    fn ask_rows(&self, slots: &Slots) -> Result<()> {
        self.rows.start(&self.summariser.source(self.rows.server, slots)?)
    }

    fn rows(&self, visit: &mut dyn FnMut(Row<'static>) -> Result<()>) -> Result<()> {
        self.rows.finish(visit)
    }
}

impl Peer<'_> {
    /// Fails if two rows share a key. Rows whose keys share a hash are read to see whether they do.
    pub fn check_key(&self, side: &str) -> Result<()> {
        let (description, server) = (self.summariser.description, self.rows.server);
        let layout = description.layout();
        if !layout.is_keyed() || description.relation.is_unique(&layout.key) {
            return Ok(());
        }
        let hashes = match (self.summariser.shards, self.summariser.key_hash()) {
            (Some(shards), hash) => shards.repeats(&hash),
            (None, hash) => match (description.deciding_key(), self.summariser.source(server, &Slots::all(0))?) {
                (Some(column), source) => format!(
                    "SELECT h FROM(SELECT {hash} h {source} GROUP BY 1,{column} HAVING count(*)>'1' OFFSET 0)s,generate_series(1,2)"
                ),
                (None, source) => format!("SELECT {hash} h {source} OFFSET 0"),
            },
        };
        let mut first = Some(i64::MIN);
        while let Some(least) = first {
            let repeats = format!(
                "SELECT h FROM({hashes})s WHERE h>='{least}' GROUP BY h HAVING count(*)>'1' ORDER BY h LIMIT {REPEATS}"
            );
            let repeats: Vec<i64> =
                server.connection.one(&server.statement(format!("SELECT pg_catalog.to_json(ARRAY({repeats}))")))?;
            first = repeats.get(REPEATS - 1).and_then(|last| last.checked_add(1)).filter(|&next| next > least);
            let mut slots: Vec<u64> = repeats.iter().map(|&hash| hash as u64 % (1 << KEY_SLOT_BITS)).collect();
            if slots.is_empty() {
                break;
            }
            slots.sort_unstable();
            let slots = Slots::new(slots.iter().map(|&slot| slot..slot + 1), 2 * slots.len());
            self.rows.start(&self.summariser.source(server, &slots)?)?;
            let mut seen = AHashSet::new();
            self.rows.finish(&mut |row| match seen.insert(layout.identity(&row.record)) {
                true => Ok(()),
                false => Err(Error::duplicate_key(side, layout.show_key(&row.record))),
            })?;
        }
        Ok(())
    }
}

fn packed(items: &str) -> String {
    let numbered = format!("SELECT b,row_number()OVER()n FROM({items})i(b)");
    format!("SELECT string_agg(b,''::bytea)FROM({numbered})i GROUP BY n/'{ITEMS_A_ROW}'")
}

fn read_items(server: &Server<'_>, question: &Question, visit: &mut dyn FnMut(&Item) -> Result<()>) -> Result<()> {
    let packing = Packing::of(question);
    server.finish(&mut |bytes| packing.read(bytes, visit))
}
