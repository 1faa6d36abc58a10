//! A table and a link that live in memory, so that tests, fuzzers and benchmarks run both sides in one process.

use ahash::AHashSet;

use crate::difference::Difference;
use crate::live::{self, Link, Responder, Settings};
use crate::row::{Address, Layout, Row};
use crate::sketch::{self, Builder, Decoded, Host, Shape, Sketch};
use crate::summary::{Recipe, Summariser};
use crate::table::{Lookup, Table};
use crate::{Error, Result};

/// A row's address is its index.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub layout: &'a Layout,
    pub rows: &'a [Row<'static>],
}

impl Table for Rows<'_> {
    fn summarise(&mut self, recipe: &Recipe, visit: &mut dyn FnMut(&[u8], Address) -> Result<()>) -> Result<()> {
        let mut summariser = Summariser::new(recipe, self.layout)?;
        let mut summary = Vec::new();
        self.rows.iter().zip(0..).try_for_each(|(row, address)| {
            summary.clear();
            summariser.summarise(row, &mut summary);
            visit(&summary, address)
        })
    }

    fn fetch(
        &mut self,
        addresses: Option<&[Address]>,
        visit: &mut dyn FnMut(Row<'_>, Address) -> Result<()>,
    ) -> Result<()> {
        let mut addresses = addresses.map_or_else(|| (0..self.rows.len() as Address).collect(), <[_]>::to_vec);
        addresses.sort_unstable();
        addresses.dedup();
        addresses.into_iter().try_for_each(|address| visit(self.rows[address as usize].clone(), address))
    }

    fn check_key(&mut self) -> Result<()> {
        let mut seen = AHashSet::new();
        match self.rows.iter().find(|row| !seen.insert(self.layout.identity(&row.record))) {
            Some(row) => Err(Error::duplicate_key("scanned", self.layout.show_key(&row.record))),
            None => Ok(()),
        }
    }
}

/// What a live run found, and what it cost.
pub struct Run {
    pub differences: Vec<Difference>,
    /// Both ways together, before any text encoding.
    pub bytes: usize,
    pub round_trips: usize,
}

impl Rows<'_> {
    pub fn sketch(&self, shape: &Shape) -> Result<Sketch> {
        let mut builder = Builder::new(shape.clone())?;
        self.rows.iter().try_for_each(|row| builder.add(row).map(drop))?;
        builder.finish()
    }

    /// Decodes a remote sketch against these rows.
    pub fn decode(mut self, remote: &Sketch) -> Result<Decoded> {
        let own = self.sketch(&remote.shape)?;
        let local = &mut Lookup::new(&mut self, &remote.shape, None);
        sketch::decode(remote.clone(), own, local, Host::default())
    }

    /// Runs the live protocol against remote rows.
    pub fn diff(mut self, remote: Rows<'_>, settings: &Settings) -> Result<Run> {
        let mut link = Loopback::new(remote, settings);
        let mut differences = Vec::new();
        live::diff(&mut self, &mut link, settings, &mut |difference| {
            differences.push(difference);
            Ok(())
        })?;
        Ok(Run {
            differences,
            bytes: link.transcript.iter().map(Vec::len).sum(),
            round_trips: link.transcript.len() / 2,
        })
    }
}

/// A link to a peer in this process.
pub struct Loopback<'a> {
    responder: Responder,
    remote: Rows<'a>,
    /// Requests and replies, in turn.
    pub transcript: Vec<Vec<u8>>,
}

impl<'a> Loopback<'a> {
    pub fn new(remote: Rows<'a>, settings: &Settings) -> Self {
        Loopback { responder: Responder::new(settings.clone()), remote, transcript: Vec::new() }
    }
}

impl Link for Loopback<'_> {
    fn send(&mut self, request: &[u8]) -> Result<()> {
        self.transcript.push(request.to_vec());
        Ok(())
    }

    fn receive(&mut self) -> Result<Vec<u8>> {
        let request = self.transcript.last().expect("a request comes before its reply");
        let reply = self.responder.answer(&mut self.remote, request)?;
        self.transcript.push(reply.clone());
        Ok(reply)
    }
}
