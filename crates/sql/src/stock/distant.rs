//! A local table that is across a connection too.
//!
//! The rows that a run asks for cross it once, and wait in a temporary file once they are many. A row's address is its
//! place there.

use std::cell::RefCell;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::rc::Rc;

use recon_core::error::{Cause, zeroed};
use recon_core::live::Settings;
use recon_core::row::{Address, Row};
use recon_core::summary::{Recipe, Summariser};
use recon_core::table::Table;
use recon_core::wire::Reader;
use recon_core::{Error, Result};
use tempfile::SpooledTempFile;

use super::sums::from;
use super::{LocalRows, Stock};

/// That of a row of a scan of the whole table, which is not kept.
const NOWHERE: Address = Address::MAX;

#[derive(Clone)]
pub struct Distant<'a> {
    stock: Stock<'a>,
    settings: &'a Settings,
    kept: Rc<RefCell<SpooledTempFile>>,
    /// Set if this is only some rows that have been read.
    span: Option<Range<Address>>,
}

impl<'a> Distant<'a> {
    pub fn new(stock: Stock<'a>, settings: &'a Settings) -> Distant<'a> {
        let kept = Rc::new(RefCell::new(SpooledTempFile::new(settings.message_bytes())));
        Distant { stock, settings, kept, span: None }
    }

    fn stream(&self, condition: &str, visit: &mut dyn FnMut(Row<'static>) -> Result<()>) -> Result<()> {
        let (description, rows) = (self.stock.description, self.stock.rows(None, self.settings));
        rows.start(&format!("{} WHERE {} AND {condition}", from(description), description.condition()))?;
        rows.finish(visit)
    }

    fn keep(&self, condition: &str) -> Result<Distant<'a>> {
        let (mut file, mut bytes) = (self.kept.borrow_mut(), Vec::new());
        // With a key, the suspects of one slice are judged before those of the next are read.
        let start = if self.settings.layout.is_keyed() { SeekFrom::Start(0) } else { SeekFrom::End(0) };
        let start = file.seek(start).map_err(unkept)?;
        self.stream(condition, &mut |row| {
            bytes.clear();
            row.write(&mut bytes);
            file.write_all(&[&(bytes.len() as u64).to_le_bytes(), &bytes[..]].concat()).map_err(unkept)
        })?;
        Ok(Distant { span: Some(start..file.stream_position().map_err(unkept)?), ..self.clone() })
    }

    /// Visits a row that was kept, and returns the address of the next.
    fn read(&self, address: Address, visit: &mut dyn FnMut(Row<'_>, Address) -> Result<()>) -> Result<Address> {
        let (mut file, mut length) = (self.kept.borrow_mut(), [0; 8]);
        file.seek(SeekFrom::Start(address)).and_then(|_| file.read_exact(&mut length)).map_err(unkept)?;
        let mut bytes = zeroed(u64::from_le_bytes(length) as usize)?;
        file.read_exact(&mut bytes).map_err(unkept)?;
        drop(file);
        visit(Row::read(&mut Reader::new(&bytes), &self.settings.layout)?, address)?;
        Ok(address + (length.len() + bytes.len()) as u64)
    }
}

impl Table for Distant<'_> {
    fn summarise(&mut self, recipe: &Recipe, visit: &mut dyn FnMut(&[u8], Address) -> Result<()>) -> Result<()> {
        if self.span.is_none() {
            return self.keep("true")?.summarise(recipe, visit);
        }
        let (mut summariser, mut summary) = (Summariser::new(recipe, &self.settings.layout)?, Vec::new());
        self.fetch(None, &mut |row, address| {
            summary.clear();
            summariser.summarise(&row, &mut summary);
            visit(&summary, address)
        })
    }

    fn fetch(
        &mut self,
        addresses: Option<&[Address]>,
        visit: &mut dyn FnMut(Row<'_>, Address) -> Result<()>,
    ) -> Result<()> {
        match (addresses, self.span.clone()) {
            (Some(addresses), _) => {
                let mut addresses = addresses.to_vec();
                addresses.sort_unstable();
                addresses.dedup();
                addresses.into_iter().try_for_each(|address| self.read(address, visit).map(drop))
            }
            (None, Some(mut span)) => {
                while !span.is_empty() {
                    span.start = self.read(span.start, visit)?;
                }
                Ok(())
            }
            (None, None) => self.stream("true", &mut |row| visit(row, NOWHERE)),
        }
    }

    fn check_key(&mut self) -> Result<()> {
        self.stock.check_key(self.settings, "local")
    }
}

impl LocalRows for Distant<'_> {
    fn within(&self, condition: &str, work: &mut dyn FnMut(&mut dyn Table) -> Result<()>) -> Result<()> {
        work(&mut self.keep(condition)?)
    }

    fn is_at_hand(&self) -> bool {
        false
    }
}

fn unkept(error: io::Error) -> Error {
    Cause::Limit.error(
        format!("could not keep the rows that may differ in a temporary file: {error}"),
        "Make room in the directory that TMPDIR names, or compare a part at a time with filter.",
    )
}
