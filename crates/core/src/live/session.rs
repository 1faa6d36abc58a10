//! The steps that both protocols take on the local side.

use std::collections::VecDeque;
use std::ops::Range;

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
    /// while the peer is still busy, and again if the slice then shrinks.
    pub fn scan<E: Entry, T>(
        &mut self,
        first: u64,
        prepare: impl Fn(&mut Roster<E>, &mut dyn Table) -> Result<T>,
    ) -> Result<(Roster<E>, T, Scanned)> {
        self.send(&Request::Scan { first })?;
        let mut local = Roster::scan(self.table, self.settings, first)?;
        let mut prepared = prepare(&mut local, self.table)?;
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
            prepared = prepare(&mut local, self.table)?;
        }
        self.totals.slices += 1;
        self.totals.local_rows += local.entries.len() as u64;
        self.totals.remote_rows += remote.rows as u64;
        Ok((local, prepared, remote))
    }

    /// Fetches the remote rows at ascending `ranges`, a message at a time. The peer reads each batch while `visit`
    /// works on the one before.
    pub fn fetch(
        &mut self,
        ranges: Vec<Range<usize>>,
        width: usize,
        mut visit: impl FnMut(&mut dyn Table, Vec<Row<'_>>) -> Result<()>,
    ) -> Result<()> {
        let mut queue = VecDeque::from(ranges);
        let mut size = self.settings.message_bytes() / width.max(64) + 1;
        let mut batch = self.request_rows(&mut queue, size)?;
        while !batch.is_empty() {
            let asked: usize = batch.iter().map(Range::len).sum();
            let reply = self.receive()?;
            let mut reader = Reader::new(&reply);
            if reader.byte()? == 0 && asked > 1 {
                batch.into_iter().rev().for_each(|range| queue.push_front(range));
                size = asked.div_ceil(4);
                batch = self.request_rows(&mut queue, size)?;
                continue;
            }
            size =
                (asked.saturating_mul(self.settings.message_bytes()) / reply.len().max(64 * asked)).clamp(1, 2 * size);
            batch = self.request_rows(&mut queue, size)?;
            let rows = (0..asked).map(|_| Row::read(&mut reader, &self.settings.layout)).collect::<Result<_>>()?;
            reader.finish()?;
            self.totals.fetched += asked as u64;
            visit(self.table, rows)?;
        }
        Ok(())
    }

    /// Asks for the first `rows` of the queue, if it has any, and returns their ranges.
    fn request_rows(&mut self, queue: &mut VecDeque<Range<usize>>, mut rows: usize) -> Result<Vec<Range<usize>>> {
        let mut batch: Vec<Range<usize>> = Vec::new();
        while let Some(range) = queue.front_mut().filter(|_| rows > 0) {
            let taken = range.start..range.end.min(range.start + rows);
            (range.start, rows) = (taken.end, rows - taken.len());
            if range.start == range.end {
                queue.pop_front();
            }
            match batch.last_mut() {
                Some(last) if last.end == taken.start => last.end = taken.end,
                _ => batch.extend(Some(taken).filter(|taken| !taken.is_empty())),
            }
        }
        if !batch.is_empty() {
            self.send(&Request::Fetch(Runs::new(batch.iter().cloned())))?;
        }
        Ok(batch)
    }
}
