//! Whole rows from a server, in batches that are bounded in bytes however wide some rows are.
//!
//! Each row follows its length, and is cut into pieces that a usual row fits in. A batch is so many pieces.

use recon_core::error::reserve;
use recon_core::row::Row;
use recon_core::{Error, Result};

use super::row::RowFormat;
use super::server::Server;

/// The size of a piece where no row has been seen, and the least.
const UNKNOWN_PIECE: usize = 2048;
const LEAST_PIECE: usize = 512;

pub struct Rows<'a> {
    pub server: &'a Server<'a>,
    format: RowFormat,
    piece: usize,
    batch: usize,
}

impl<'a> Rows<'a> {
    /// `width` is about how many bytes a row has, if that is known.
    pub fn new(server: &'a Server<'a>, format: RowFormat, width: Option<usize>, message_bytes: usize) -> Rows<'a> {
        let piece = width.map_or(UNKNOWN_PIECE, |width| (width + width / 2).clamp(LEAST_PIECE, message_bytes));
        Rows { server, format, piece, batch: (message_bytes / piece).max(1) }
    }

    /// `source` is what follows the columns of a query of the table.
    pub fn start(&self, source: &str) -> Result<()> {
        let rows = format!("SELECT {} b {source} OFFSET 0", self.format.sql());
        let (framed, piece) = (format!("SELECT int4send(length(b))||b b FROM({rows})r OFFSET 0"), self.piece);
        let pieces = format!("SELECT substr(b,generate_series(1,length(b),{piece}),{piece})FROM({framed})r");
        self.server.start(pieces, Some(self.batch))
    }

    pub fn finish(&self, visit: &mut dyn FnMut(Row<'static>) -> Result<()>) -> Result<()> {
        let mut pending = Vec::new();
        self.server.finish(&mut |bytes| {
            reserve(&mut pending, bytes.len())?;
            pending.extend_from_slice(bytes);
            let mut rest = &pending[..];
            while let Some((length, after)) = rest.split_first_chunk()
                && let Some((row, after)) = after.split_at_checked(u32::from_be_bytes(*length) as usize)
            {
                visit(self.format.read(row)?)?;
                rest = after;
            }
            pending.drain(..pending.len() - rest.len());
            Ok(())
        })?;
        if pending.is_empty() { Ok(()) } else { Err(Error::protocol("an answer ends within a row")) }
    }
}
