//! The steps that both protocols take on the local side.

use super::message::{Request, Runs, Scanned};
use super::roster::{Entry, Roster};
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

    /// Scans both sides at once, and agrees on the longest slice that both can hold. `prepare` runs on the local rows
    /// while the peer is still busy; the slice may then lose rows from its end.
    pub fn scan<E: Entry, T>(
        &mut self,
        first: u64,
        prepare: impl FnOnce(&mut Roster<E>, &mut dyn Table) -> Result<T>,
    ) -> Result<(Roster<E>, T, Scanned)> {
        self.send(&Request::Scan { first })?;
        let mut local = Roster::scan(self.table, self.settings, first)?;
        let prepared = prepare(&mut local, self.table)?;
        let mut remote: Scanned = from_bytes(&self.receive()?)?;
        if remote.last > local.last {
            remote = from_bytes(&self.ask(&Request::Narrow { last: local.last })?)?;
        }
        if !(first..=local.last).contains(&remote.last) || remote.rows > (self.settings.memory / E::BUDGET).max(1024) {
            return Err(Error::protocol(format_args!(
                "the peer offers a slice of {} rows that was not asked for",
                remote.rows
            )));
        }
        if remote.last < local.last {
            local.narrow(remote.last);
        }
        remote.width = remote.width.min(1 << 30);
        self.totals.slices += 1;
        self.totals.local_rows += local.entries.len() as u64;
        self.totals.remote_rows += remote.rows as u64;
        Ok((local, prepared, remote))
    }

    /// Fetches remote rows, a message at a time. The peer reads each batch while `visit` works on the one before.
    pub fn fetch(
        &mut self,
        wanted: Runs,
        mut visit: impl FnMut(&mut dyn Table, Vec<Row<'_>>) -> Result<()>,
    ) -> Result<()> {
        let mut left = wanted.rows();
        self.totals.fetched += left as u64;
        if left > 0 {
            self.send(&Request::Fetch(wanted))?;
        }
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
