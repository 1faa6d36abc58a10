//! The rows that a repair is going to write, held as datums in three stores that its statements read as tables.

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::difference::Change;
use recon_core::row::{Layout, Row};
use recon_core::space::Space;
use recon_core::wire::Reader;
use recon_sql::repair::{Entry, Expected, Marks, Pile, Staging, store_columns};
use recon_sql::{Connection, Parameter, Statement, quote};

use crate::pg::backend::Spi;
use crate::pg::datum::{self, Value, allocate};
use crate::pg::scope::{Scratch, can_renew_snapshot, with_latest_snapshot};
use crate::pg::spi::lookup;
use crate::pg::store::{Descriptor, Store};
use crate::table::{Description, FINGERPRINT_SEED, RowCodec, Scanner, Task, unpack_address};

pub struct Stores<'a> {
    /// One for each [`Pile`].
    stores: [Store; 3],
    marks: Marks,
    expected: Expected,
    description: &'a Description,
    space: Space,
    leaves: Option<Vec<u32>>,
    codec: RowCodec,
    memory: Scratch,
    /// Room for the bytes that a fingerprint is taken of.
    hashed: Vec<u8>,
}

impl<'a> Stores<'a> {
    pub fn new(scanner: &Scanner<'a>, space: Space) -> Self {
        let description = scanner.description;
        let own = [pg_sys::INT8OID, pg_sys::INT4OID, pg_sys::OIDOID, pg_sys::TIDOID, pg_sys::BYTEAOID];
        let types = own.into_iter().chain(description.attributes().map(|column| column.base_type().oid.into()));
        let names = store_columns(description).map(|name| name.trim_matches('"').into());
        let descriptor = Descriptor::new(&names.zip(types).collect::<Vec<_>>());
        Stores {
            stores: ["recon inserts", "recon updates", "recon deletes"].map(|name| Store::new(name, descriptor)),
            marks: marks(&scanner.without_copied()),
            expected: Expected::default(),
            description,
            space,
            leaves: scanner.leaves.clone(),
            codec: RowCodec::of(description),
            memory: Scratch::new(),
            hashed: Vec::new(),
        }
    }

    pub fn add(&mut self, entry: &Entry<'_>) -> Result<()> {
        self.memory.clone().run(|| {
            let values = if entry.pile == Pile::Deletes { self.codec.values(&entry.row) } else { self.convert(entry) }?;
            let place = entry.found.zip(self.leaves.as_ref()).map(|(found, leaves)| {
                let (leaf, tid) = unpack_address(found.address);
                (leaves.get(leaf).copied().map(pg_sys::Oid::from), allocate(tid))
            });
            let replaced =
                entry.found.map(|found| fingerprint(&found.row, self.description.layout(), &mut self.hashed));
            self.expected.replaced = self.expected.replaced.wrapping_add(replaced.unwrap_or(0));
            let own = [
                Value::of(entry.number as i64),
                Value::of(entry.group),
                Value::of(place.and_then(|(table, _)| table)),
                Value { type_oid: pg_sys::TIDOID, datum: place.map(|(_, tid)| tid.into()) },
                replaced.map_or(Value::null(pg_sys::BYTEAOID), |fingerprint| Value::bytea(&fingerprint.to_be_bytes())),
            ];
            self.stores[entry.pile as usize].push(own.iter().chain(&values));
            Ok(())
        })
    }

    /// The values to write. It notes what they will read back as.
    fn convert(&mut self, Entry { pile, row: wanted, .. }: &Entry<'_>) -> Result<Vec<Value>> {
        let layout = self.description.layout();
        let (values, stored) = self.codec.stored(wanted)?;
        let column = narrowing_column(self.description, self.space, wanted, &stored);
        self.expected.add(*pile, fingerprint(&stored, layout, &mut self.hashed), column, self.description);
        Ok(values)
    }

    pub fn all(&self) -> [&Store; 3] {
        self.stores.each_ref()
    }

    pub fn close(self) {
        self.stores.into_iter().for_each(Store::close);
    }
}

/// The first column that does not hold what is wanted of it.
fn narrowing_column<'d>(
    description: &'d Description,
    space: Space,
    wanted: &Row<'_>,
    stored: &Row<'_>,
) -> Option<&'d String> {
    let layout = description.layout();
    if stored.is_copy_of(wanted) {
        return None;
    }
    if layout.is_keyed() && layout.identity(&wanted.record) != layout.identity(&stored.record) {
        return Some(&layout.key[0].name);
    }
    let change = Change::between(wanted, stored, layout, space)?;
    change.columns.first().map(|&index| &layout.others[index].name).or_else(|| {
        let mut parts = description.parts().enumerate();
        parts.find(|(index, _)| change.has_part(*index))?.1.columns.first()
    })
}

/// A scan gives it in little-endian bytes.
fn fingerprint(row: &Row<'_>, layout: &Layout, scratch: &mut Vec<u8>) -> u64 {
    row.fingerprint(layout, FINGERPRINT_SEED, scratch).swap_bytes()
}

fn marks(scanner: &Scanner<'_>) -> Marks {
    let mut parameters = Vec::new();
    let [fingerprint, key, row] = [Task::Address, Task::Key, Task::Fetch(None)].map(|task| {
        let (call, spec) = scanner.call("_scan", task, false);
        let call = call.replacen("$1", &format!("${}", Marks::FIRST_PARAMETER + parameters.len()), 1);
        // SAFETY: a spec is a `bytea`.
        parameters.extend(spec.datum.map(|spec| Parameter::Bytes(unsafe { datum::bytes(spec) }.into())));
        call
    });
    Marks { fingerprint, key, row, parameters }
}

impl Staging for Stores<'_> {
    fn store(&self, pile: Pile) -> String {
        quote(self.stores[pile as usize].name())
    }

    fn marks(&self) -> &Marks {
        &self.marks
    }

    fn expected(&self) -> &Expected {
        &self.expected
    }

    fn read_row(&self, bytes: &[u8]) -> Result<Row<'static>> {
        let mut reader = Reader::new(bytes);
        let _address = reader.word()?;
        Row::read(&mut reader, self.description.layout()).map(Row::into_owned)
    }

    fn has_changed(&self, query: &Statement) -> Result<bool> {
        let snapshot = || lookup::<String>("SELECT to_json(pg_current_snapshot())", &[]);
        if can_renew_snapshot() || snapshot() == with_latest_snapshot(snapshot) {
            return Ok(false);
        }
        let rows = || {
            let mut rows = Vec::new();
            Spi::over(&self.all()).each(query, &mut |bytes| Reader::new(bytes).word().map(|row| rows.push(row)))?;
            rows.sort_unstable();
            Ok::<_, recon_core::Error>(rows)
        };
        Ok(rows()? != with_latest_snapshot(rows)?)
    }

    fn has_pending_triggers(&self, table: u32) -> Option<bool> {
        // SAFETY: it only reads the transaction's queue of events.
        Some(unsafe { pg_sys::AfterTriggerPendingOnRel(table.into()) })
    }

    fn is_indexed_beyond(&self, relations: &[u32], columns: &[String]) -> bool {
        crate::foreign::is_indexed_beyond(relations, columns)
    }
}
