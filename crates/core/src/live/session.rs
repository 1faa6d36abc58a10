//! The steps that both protocols take on the local side.

use std::ops::RangeInclusive;

use super::message::{Request, Runs, Scanned};
use super::roster::Slotted;
use super::{Link, Settings, Totals};
use crate::row::Row;
use crate::table::Table;
use crate::wire::{Reader, from_bytes, to_bytes};
use crate::{Error, Result};

pub struct Session<'a> {
    pub table: &'a mut dyn Table,
    link: &'a mut dyn Link,
    pub settings: &'a Settings,
    pub totals: Totals,
}

impl<'a> Session<'a> {
    pub fn new(table: &'a mut dyn Table, link: &'a mut dyn Link, settings: &'a Settings) -> Self {
        Session { table, link, settings, totals: Totals::default() }
    }

    pub fn trusts_lanes(&self) -> bool {
        self.link.trusts_lanes()
    }

    /// Need not wait for the answer, which must be received before the next request.
    pub fn send(&mut self, request: &Request<'_>) -> Result<()> {
        self.link.send(&to_bytes(request))
    }

    pub fn receive(&mut self) -> Result<Vec<u8>> {
        self.link.receive()
    }

    pub fn ask(&mut self, request: &Request<'_>) -> Result<Vec<u8>> {
        self.send(request)?;
        self.receive()
    }

    /// Has the peer begin on the slice that starts at a slot, while this side does.
    pub fn begin_slice(&mut self, first: u64) -> Result<()> {
        match self.settings.basis.clone() {
            Some(basis) => self.send(&Request::ScanBy { first, basis }),
            None => self.send(&Request::Scan { first }),
        }
    }

    /// Agrees on the longest slice that both sides can hold, of which this side can hold `slots`. It must then drop its
    /// rows past the answer's last slot, and count the rest.
    pub fn agree_on_slice<E: Slotted>(&mut self, slots: RangeInclusive<u64>) -> Result<Scanned> {
        let mut remote: Scanned = from_bytes(&self.receive()?)?;
        if remote.last > *slots.end() {
            remote = from_bytes(&self.ask(&Request::Narrow { last: *slots.end() })?)?;
        }
        if !slots.contains(&remote.last) || remote.rows > (self.settings.memory / E::BUDGET).max(1024) {
            return Err(Error::protocol(format_args!(
                "the peer offers a slice of {} rows that was not asked for",
                remote.rows
            )));
        }
        remote.width = remote.width.min(1 << 30);
        self.totals.slices += 1;
        self.totals.remote_rows += remote.rows as u64;
        Ok(remote)
    }

    /// Fetches remote rows, a message at a time. The peer reads each batch while `visit` works on the one before.
    pub fn fetch(&mut self, wanted: Runs, visit: impl FnMut(&mut dyn Table, Vec<Row<'_>>) -> Result<()>) -> Result<()> {
        let rows = self.ask_for(wanted)?;
        self.receive_rows(rows, visit)
    }

    /// The first half of [`Session::fetch`]. Returns how many rows are to come.
    pub fn ask_for(&mut self, wanted: Runs) -> Result<usize> {
        let rows = wanted.rows();
        self.totals.fetched += rows as u64;
        if rows > 0 {
            self.send(&Request::Fetch(wanted))?;
        }
        Ok(rows)
    }

    pub fn receive_rows(
        &mut self,
        mut left: usize,
        mut visit: impl FnMut(&mut dyn Table, Vec<Row<'_>>) -> Result<()>,
    ) -> Result<()> {
        while left > 0 {
            let reply = self.receive()?;
            let mut reader = Reader::new(&reply);
            let count = reader.size(left.min(self.settings.most_rows()))?;
            if count == 0 {
                return Err(Error::protocol(format_args!("the peer stopped with {left} rows still to come")));
            }
            left -= count;
            if left > 0 {
                self.send(&Request::More)?;
            }
            let rows = (0..count).map(|_| Row::read(&mut reader, &self.settings.layout)).collect::<Result<_>>()?;
            reader.finish()?;
            visit(self.table, rows)?;
        }
        Ok(())
    }
}
