//! Sketches a table piece by piece, and finds the rows that a decode names.

use recon_core::Result;
use recon_core::difference::Found;
use recon_core::live::Link;
use recon_core::row::Row;
use recon_core::sketch::{Local, Shape, Sketch};
use recon_core::table::{Lookup, Table};
use recon_core::wire::Reader;
use recon_sql::connection::Traffic;

use super::{Job, Piece, Pieces, Shard};
use crate::peer::Message;
use crate::table::Scanner;

pub struct Sketcher<'a> {
    pieces: Pieces<'a>,
    shape: &'a Shape,
}

impl<'a> Sketcher<'a> {
    pub fn open(scanner: &Scanner<'a>, shape: &'a Shape) -> Sketcher<'a> {
        Sketcher { pieces: Pieces::open(scanner, Job::Sketch), shape }
    }

    /// The sketch of all pieces, whose keys must be unique. With `directory`, each keeps what makes [`Local`] quick.
    pub fn sketch(&mut self, directory: bool) -> Result<Sketch> {
        self.pieces.ask(&Message::Sketch { shape: self.shape.clone(), directory });
        let mut sum = None;
        for Piece { scanner, directory: kept, .. } in &mut self.pieces.scanned {
            scanner.check_key()?;
            let sketched = scanner.sketch(self.shape, directory)?;
            *kept = sketched.directory;
            sketched.sketch.add_to(&mut sum)?;
        }
        for shard in &mut self.pieces.shards {
            let mut sketch = Sketch::from_bytes(&shard.peer.receive()?)?;
            sketch.row_security = shard.hides_rows;
            sketch.add_to(&mut sum)?;
        }
        Ok(sum.expect("there is at least one piece"))
    }

    /// With each shard, in the order of the leaves.
    pub fn traffic(&self) -> Vec<Traffic> {
        self.pieces.shards.iter().map(|shard| shard.peer.traffic()).collect()
    }
}

impl Local for Sketcher<'_> {
    fn ids(&mut self, layer: usize) -> Result<Vec<u64>> {
        self.pieces.ask(&Message::Ids { layer });
        let mut ids = Vec::new();
        for Piece { scanner, directory, .. } in &mut self.pieces.scanned {
            ids.extend(Lookup::new(scanner, self.shape, directory.as_ref()).ids(layer)?);
        }
        for Shard { peer, .. } in &mut self.pieces.shards {
            ids.extend(peer.receive()?.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes)));
        }
        Ok(ids)
    }

    fn rows(&mut self, layer: usize, ids: &[u64]) -> Result<Vec<Found>> {
        self.pieces.ask(&Message::Rows { layer, ids: ids.to_vec() });
        let mut rows = Vec::new();
        for Piece { scanner, directory, .. } in &mut self.pieces.scanned {
            rows.extend(Lookup::new(scanner, self.shape, directory.as_ref()).rows(layer, ids)?);
        }
        for Shard { peer, base, .. } in &mut self.pieces.shards {
            let reply = peer.receive()?;
            let mut reader = Reader::new(&reply);
            while !reader.rest().is_empty() {
                let address = reader.word()? | *base;
                rows.push(Found { row: Row::read(&mut reader, self.shape.layout())?.into_owned(), address });
            }
        }
        Ok(rows)
    }
}
