//! The ids of a table's rows, kept while it is sketched so that decoding needs no second scan.

use crate::Result;
use crate::error::reserve;
use crate::row::Address;
use crate::wire::{Reader, put_signed, put_value};

/// Each row's id in the finest layer, then any mark, each with the row's address.
///
/// It is copied from process to process, mostly while only one of them works. So it is small, and is kept as it is sent:
/// an entry is its id and the signed distance from the address before, which in a scan is a byte or a few.
#[derive(Default)]
pub struct Directory {
    /// Addresses begin anew at 0 in each.
    pieces: Vec<Vec<u8>>,
    /// The last address, if the last piece can be added to.
    last: Option<Address>,
    entries: usize,
}

impl Directory {
    /// An id and the longest varint.
    const LONGEST_ENTRY: usize = 18;

    /// How many ids and marks it has.
    pub fn entries(&self) -> usize {
        self.entries
    }

    #[inline]
    pub fn push(&mut self, id: u64, address: Address) -> Result<()> {
        let last = self.last.replace(address).unwrap_or_else(|| {
            self.pieces.push(Vec::new());
            0
        });
        let piece = self.pieces.last_mut().expect("a piece has been begun");
        reserve(piece, Self::LONGEST_ENTRY)?;
        piece.extend(id.to_le_bytes());
        put_signed(piece, address.wrapping_sub(last) as i64);
        self.entries += 1;
        Ok(())
    }

    pub fn append(&mut self, other: Directory) {
        self.pieces.extend(other.pieces);
        (self.last, self.entries) = (None, self.entries + other.entries);
    }

    pub fn each(&self, mut visit: impl FnMut(u64, Address) -> Result<()>) -> Result<()> {
        for piece in &self.pieces {
            let (mut reader, mut address) = (Reader::new(piece), 0u64);
            while !reader.rest().is_empty() {
                let id = reader.word()?;
                address = address.wrapping_add_signed(reader.signed()?);
                visit(id, address)?;
            }
        }
        Ok(())
    }

    /// Appends a head, and returns the bytes that must follow it, in order.
    pub fn write(&self, out: &mut Vec<u8>) -> impl Iterator<Item = &[u8]> + use<'_> {
        put_value(out, &(self.entries, self.pieces.iter().map(Vec::len).collect::<Vec<_>>()));
        self.pieces.iter().map(Vec::as_slice)
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Directory> {
        let (entries, lengths): (usize, Vec<usize>) = reader.value()?;
        let pieces = lengths.into_iter().map(|length| reader.take(length).map(<[u8]>::to_vec));
        Ok(Directory { pieces: pieces.collect::<Result<_>>()?, last: None, entries })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_come_back_through_appending_and_bytes() {
        let entries = [(7, u64::MAX), (u64::MAX, 0), (0, 1 << 63), (5, 1 << 63), (9, 65_537), (9, 3)];
        let (mut directory, mut second) = (Directory::default(), Directory::default());
        entries[..2].iter().for_each(|&(id, address)| directory.push(id, address).unwrap());
        entries[2..4].iter().for_each(|&(id, address)| second.push(id, address).unwrap());
        directory.append(second);
        entries[4..].iter().for_each(|&(id, address)| directory.push(id, address).unwrap());

        let mut bytes = Vec::new();
        directory.write(&mut bytes).for_each(|piece| bytes.extend(piece));
        let (read, mut found) = (Directory::read(&mut Reader::new(&bytes)).unwrap(), Vec::new());
        read.each(|id, address| reserve(&mut found, 1).map(|()| found.push((id, address)))).unwrap();
        assert_eq!((found, read.entries()), (entries.to_vec(), entries.len()));
    }
}
