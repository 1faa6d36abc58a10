//! COPY, which cannot share a message with other statements.

use std::ptr::{null, null_mut};

use pq_sys::*;
use recon_core::Result;

use super::{Answer, Link};

/// Rows are sent on in messages of about this many bytes.
const MESSAGE: usize = 64 << 10;

impl Link {
    /// Returns the answer that the data is to follow, or the error.
    pub fn begin_copy(&self, sql: &str) -> Result<Answer> {
        // SAFETY: the connection is valid.
        self.expect(unsafe { PQexitPipelineMode(self.raw()) })?;
        self.queue(sql, false)?;
        self.flush()?;
        self.next()?.ok_or_else(|| self.lost())
    }

    /// Reads the next rows of a `COPY TO`, and says whether more may follow.
    pub fn read_copy(&self, rows: &mut Vec<u8>) -> Result<bool> {
        rows.clear();
        while rows.len() < MESSAGE {
            let mut row = null_mut();
            // SAFETY: the connection is valid. A row has as many bytes as is said, and is ours to free.
            unsafe {
                match PQgetCopyData(self.raw(), &mut row, 1) {
                    0 => self.wait(0)?,
                    -1 => return Ok(false),
                    ..0 => return Err(self.lost()),
                    length => {
                        rows.extend_from_slice(std::slice::from_raw_parts(row.cast(), length as usize));
                        PQfreemem(row.cast());
                    }
                }
            }
        }
        Ok(true)
    }

    pub fn write_copy(&self, rows: &[u8]) -> Result<()> {
        for rows in rows.chunks(2 * MESSAGE) {
            // SAFETY: the connection is valid, and the length is the slice's.
            self.expect(unsafe { PQputCopyData(self.raw(), rows.as_ptr().cast(), rows.len() as i32) })?;
            self.flush()?;
        }
        Ok(())
    }

    /// Ends the data of a `COPY FROM`.
    pub fn close_copy(&self) -> Result<()> {
        // SAFETY: the connection is valid.
        self.expect(unsafe { PQputCopyEnd(self.raw(), null()) })?;
        self.flush()
    }

    /// The outcome, once the data has ended.
    pub fn end_copy(&self) -> Result<Answer> {
        let answer = self.next()?.ok_or_else(|| self.lost())?;
        while self.next()?.is_some() {}
        Ok(answer)
    }
}
