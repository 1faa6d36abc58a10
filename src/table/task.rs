//! What a scan does with each row. The scanning query passes a [`Spec`] and the row's columns to `recon._scan` or
//! `recon._sketch`, which may run in parallel workers.
//!
//! Any role can call those functions with anything, so an [`Intake`] goes by the arguments' real types.

use pgrx::pg_sys::{self, Datum};
use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::row::{Address, Layout, Row};
use recon_core::sketch::{Directory, Shape, Sketch};
use recon_core::space::Space;
use recon_core::summary::Recipe;
use recon_core::wire::{self, put_bytes};
use recon_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::{Dialect, RowCodec};
use crate::pg::call::Call;
use crate::pg::datum;
use crate::types::{self, Type};

/// The seed of the fingerprints that address rows and guard writes.
pub const FINGERPRINT_SEED: u64 = 0;

/// A directory must fit in one datum.
pub const MOST_DIRECTORY_ROWS: usize = 1 << 24;

#[derive(Clone, Serialize, Deserialize)]
pub enum Task {
    /// The row's address and its summary.
    Summarise(Recipe),
    /// The row's address and the row, if it is at one of these sorted addresses.
    Fetch(Option<Vec<Address>>),
    /// The row's address alone.
    Address,
    /// The row's key in canonical form.
    Key,
    /// A sketch, and the rows' ids and addresses if they are no more than `directory`.
    Sketch { shape: Shape, directory: usize },
    /// As `Summarise`, if the summary begins with one of these sorted ids.
    SummariseIds(Recipe, Vec<u64>),
    /// A [`Shortlist`](recon_core::live::Shortlist) for a sample. The space is that of the first part.
    Shortlist { sample: Vec<u8>, space: Space },
}

#[derive(Serialize, Deserialize)]
pub struct Spec {
    pub task: Task,
    pub layout: Layout,
    pub metric: Metric,
    pub copied: usize,
    /// With these sorted OIDs, the columns begin with `tableoid` and `ctid`, which make a row's address. Without, they
    /// begin with two NULLs and the address is the row's fingerprint.
    pub leaves: Option<Vec<u32>>,
    /// Whether the columns come as one row value, because they are more than a function takes.
    pub packed: bool,
}

impl Spec {
    /// The dialect comes last. A backend that loaded 0.1.0 before it was replaced writes none, and its parallel workers
    /// load the new library.
    pub fn to_bytes(&self, dialect: &Dialect) -> Vec<u8> {
        wire::to_bytes(&(self, dialect))
    }

    fn from_bytes(bytes: &[u8]) -> Result<(Spec, Dialect)> {
        let mut reader = wire::Reader::new(bytes);
        let (mut spec, dialect) = (reader.value::<Spec>()?, Dialect::read_last(reader)?);
        (spec.layout.edition, spec.layout.more) = (dialect.edition, dialect.more.clone());
        if let Task::Sketch { shape, .. }
        | Task::Summarise(Recipe::Id { shape, .. })
        | Task::SummariseIds(Recipe::Id { shape, .. }, _) = &mut spec.task
        {
            dialect.complete(shape);
        }
        Ok((spec, dialect))
    }
}

/// The index of the leaf in the top 16 bits, then the block and the offset.
pub fn unpack_address(address: Address) -> (usize, pg_sys::ItemPointerData) {
    let ip_blkid = pg_sys::BlockIdData { bi_hi: (address >> 32) as u16, bi_lo: (address >> 16) as u16 };
    ((address >> 48) as usize, pg_sys::ItemPointerData { ip_blkid, ip_posid: address as u16 })
}

pub struct Intake {
    pub spec: Spec,
    codec: RowCodec,
    /// The index of the argument that holds the first column.
    first: usize,
    /// For packed columns, their row type.
    packed: Option<(pg_sys::TupleDesc, i32)>,
    values: Vec<Option<Datum>>,
    scratch: Vec<u8>,
}

pub fn misuse() -> Error {
    Cause::Argument.error(
        "an internal function was called with arguments that do not fit",
        "Use the functions that the manual lists.",
    )
}

impl Intake {
    /// The spec is the argument at `index`. The reader must not outlive the current memory context.
    pub fn new(call: Call, index: usize) -> Result<Intake> {
        let (spec, dialect) = Spec::from_bytes(call.get(index).ok_or_else(misuse)?).map_err(|_| misuse())?;
        let first = index + 1;
        let mut types: Vec<_> = (first..call.arguments().len()).map(|index| call.type_of(index)).collect();
        let mut packed = None;
        if spec.packed {
            let row = call.datum(first).filter(|_| types == [pg_sys::RECORDOID]).ok_or_else(misuse)?;
            // SAFETY: a record's header names its type, and the descriptor is copied.
            unsafe {
                let (header, modifier) = record_header(row)?;
                let descriptor = pg_sys::lookup_rowtype_tupdesc_copy((*header).t_choice.t_datum.datum_typeid, modifier);
                (types, packed) =
                    (crate::pg::store::Descriptor::from_raw(descriptor).types(), Some((descriptor, modifier)));
            }
        }
        let ([pg_sys::OIDOID, pg_sys::TIDOID], columns) = types.split_first_chunk().ok_or_else(misuse)? else {
            return Err(misuse());
        };
        let types: Vec<Type> = columns.iter().map(|&oid| types::of(oid, -1)).collect();
        let codec = RowCodec::new(&types, &spec.layout, spec.copied, spec.metric, &dialect).ok_or_else(misuse)??;
        Ok(Intake { spec, codec, first, packed, values: vec![None; types.len() + 2], scratch: Vec::new() })
    }

    /// Fills in the row of this call, and returns its address, if the task wants it. The row must still be the default.
    ///
    /// # Safety
    /// The call must be from the place in a query that the reader was made for.
    #[inline(always)]
    pub unsafe fn read<'a>(&'a mut self, call: Call<'a>, row: &mut Row<'a>) -> Result<Option<Address>> {
        match self.packed {
            None => self.values.iter_mut().zip(&call.arguments()[self.first..]).for_each(|(value, argument)| {
                *value = (!argument.isnull).then_some(argument.value);
            }),
            Some(packed) => self.unpack(call, packed)?,
        }
        let unwanted =
            |address| matches!(&self.spec.task, Task::Fetch(Some(wanted)) if wanted.binary_search(&address).is_err());
        let mut address = None;
        if let (Some(leaves), [Some(table), Some(tid), ..]) = (&self.spec.leaves, &self.values[..]) {
            let leaf = leaves.binary_search(&(table.value() as u32)).map_err(|_| {
                Cause::Prerequisite.error("the table gained a partition during the run", "Run it again.")
            })?;
            // SAFETY: the argument is a `tid`, which is passed by reference.
            let pg_sys::ItemPointerData { ip_blkid, ip_posid } = unsafe { *tid.cast_mut_ptr() };
            address = Some(
                [ip_blkid.bi_hi, ip_blkid.bi_lo, ip_posid]
                    .iter()
                    .fold(leaf as u64, |all, &part| all << 16 | u64::from(part)),
            );
        }
        if address.is_some_and(unwanted) {
            return Ok(None);
        }
        // SAFETY: the codec was made from these arguments' types, and they last as long as the call.
        unsafe { self.codec.read(&self.values[2..], row) }?;
        let address =
            address.unwrap_or_else(|| row.fingerprint(&self.spec.layout, FINGERPRINT_SEED, &mut self.scratch));
        Ok((!unwanted(address)).then_some(address))
    }

    fn unpack(&mut self, call: Call, (descriptor, modifier): (pg_sys::TupleDesc, i32)) -> Result<()> {
        let (mut datums, mut nulls) = (vec![Datum::from(0); self.values.len()], vec![true; self.values.len()]);
        // SAFETY: the record is of the descriptor's type, which has a column for each value.
        unsafe {
            let (t_data, found) = record_header(call.datum(self.first).ok_or_else(misuse)?)?;
            if found != modifier {
                return Err(misuse());
            }
            let mut tuple =
                pg_sys::HeapTupleData { t_len: pgrx::varsize_4b(t_data.cast()) as u32, t_data, ..Default::default() };
            pg_sys::heap_deform_tuple(&mut tuple, descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
        }
        self.values = datums.into_iter().zip(nulls).map(|(datum, null)| (!null).then_some(datum)).collect();
        Ok(())
    }
}

/// An anonymous record, and the type modifier that identifies its columns.
///
/// # Safety
/// `row` must be of type `record`.
unsafe fn record_header(row: Datum) -> Result<(pg_sys::HeapTupleHeader, i32)> {
    // SAFETY: by the caller's promise.
    unsafe {
        let header: pg_sys::HeapTupleHeader = pg_sys::pg_detoast_datum(row.cast_mut_ptr()).cast();
        let fields = (*header).t_choice.t_datum;
        if fields.datum_typeid == pg_sys::RECORDOID { Ok((header, fields.datum_typmod)) } else { Err(misuse()) }
    }
}

/// What [`Task::Sketch`] gives.
pub struct Sketched {
    pub sketch: Sketch,
    pub directory: Option<Directory>,
}

impl Sketched {
    /// The first byte, if a directory follows the sketch. A backend that loaded 0.1.0 takes any but 1 for none, and does without.
    const HAS_DIRECTORY: u8 = 2;

    pub fn write(sketch: &Sketch, directory: Option<&Directory>) -> Result<Datum> {
        let mut head = vec![directory.map_or(0, |_| Self::HAS_DIRECTORY)];
        put_bytes(&mut head, &sketch.to_bytes()?);
        let rest = directory.map(|directory| directory.write(&mut head));
        let pieces: Vec<&[u8]> = rest.into_iter().flatten().collect();
        Ok(datum::from_pieces(&[&[&head[..]], &pieces[..]].concat()))
    }

    pub fn read(bytes: &[u8]) -> Result<Sketched> {
        let mut reader = wire::Reader::new(bytes);
        let (kept, sketch) = (reader.byte()? == Self::HAS_DIRECTORY, Sketch::from_bytes(reader.bytes()?)?);
        Ok(Sketched { sketch, directory: kept.then(|| Directory::read(&mut reader)).transpose()? })
    }
}
