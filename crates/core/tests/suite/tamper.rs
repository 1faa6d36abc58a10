//! Feeds the core bytes that are nearly right, which reach much deeper than random ones. Whatever the input, each
//! function here must return: no panic, no endless loop, no large allocation. The fuzzers call them too.
//!
//! An input is two bytes that choose what to tamper with, then edits of four bytes each.

use std::sync::LazyLock;

use recon_core::live::{self, Link};
use recon_core::memory::Loopback;
use recon_core::random::hash;
use recon_core::sketch::{self, Sketch, text};
use recon_core::{Error, Result};

use crate::fixture::{CASES, Fixture};

static FIXTURES: LazyLock<Vec<(Fixture, [Vec<u8>; 2])>> = LazyLock::new(|| {
    let with_sketches = |fixture: Fixture| {
        let sketches = [true, false]
            .map(|tolerance| fixture.remote().sketch(&fixture.shape(tolerance)).unwrap().to_bytes().unwrap());
        (fixture, sketches)
    };
    (0..CASES.len()).map(Fixture::new).map(with_sketches).collect()
});

fn edit(bytes: &mut Vec<u8>, edits: &[u8]) {
    for &[low, high, kind, value] in edits.as_chunks().0 {
        // Headers are short and decide much, so half of the edits land near the start.
        let span = if kind & 0x80 == 0 { bytes.len() } else { bytes.len().min(64) };
        let at = usize::from(u16::from_le_bytes([low, high])) % span.max(1);
        match kind % 16 {
            _ if bytes.is_empty() => bytes.push(value),
            0 => bytes.truncate(at),
            1 => bytes.insert(at, value),
            2 => _ = bytes.remove(at),
            3 => _ = bytes.splice(at..=at, [0xff; 9].into_iter().take(usize::from(value % 10)).chain([value >> 4])),
            4..8 => bytes[at] ^= 1 << (value % 8),
            _ => bytes[at] = value,
        }
    }
}

fn too_short() -> Error {
    Error::damaged("the input chooses nothing")
}

/// Forges a sketch with a valid checksum, and decodes it with its table and without.
pub fn forged_sketch(input: &[u8]) -> Result<()> {
    let ([case, kind], edits) = input.split_first_chunk().ok_or_else(too_short)?;
    let (fixture, sketches) = &FIXTURES[usize::from(*case) % CASES.len()];
    let original = &sketches[usize::from(kind % 8 == 7)];
    let mut bytes = original[..original.len() - 8].to_vec();
    edit(&mut bytes, edits);
    bytes.extend(hash(&bytes, 0).to_le_bytes());
    let mut forged = Sketch::from_bytes(&bytes)?;
    // A short sketch may rightly ask for a large one of the local table, up to the limit.
    if forged.shape.capacity() > 1000 || forged.shape.layout() != fixture.local().layout {
        return Err(too_short());
    }
    let with_table = fixture.local().decode(&forged);
    forged.subtract(&fixture.local().sketch(&forged.shape)?)?;
    forged.to_bytes()?;
    sketch::decode_difference(forged, Default::default()).and(with_table).map(drop)
}

/// Edits the text form. What still reads, once the host has made it `bare`, must be the sketch that it was.
pub fn altered_text(input: &[u8], bare: fn(&[u8]) -> Vec<u8>) -> Result<()> {
    let ([case, _], edits) = input.split_first_chunk().ok_or_else(too_short)?;
    let original = &FIXTURES[usize::from(*case) % CASES.len()].1[0];
    let mut bytes = text::encode(original).into_bytes();
    edit(&mut bytes, edits);
    assert!(text::decode(&bare(&bytes))? == *original);
    Ok(())
}

/// Edits one message of a live run: an even one is a request, and an odd one a reply.
pub fn altered_message(input: &[u8]) -> Result<()> {
    struct Tampering<'a> {
        link: Loopback<'a>,
        target: usize,
        edits: &'a [u8],
    }
    impl Tampering<'_> {
        fn pass(&self, mut message: Vec<u8>, index: usize) -> Vec<u8> {
            edit(&mut message, if index == self.target { self.edits } else { &[] });
            message
        }
    }
    impl Link for Tampering<'_> {
        fn send(&mut self, request: &[u8]) -> Result<()> {
            assert!(self.link.transcript.len() < 1000, "the run does not end");
            self.link.send(&self.pass(request.to_vec(), self.link.transcript.len()))
        }

        fn receive(&mut self) -> Result<Vec<u8>> {
            let index = self.link.transcript.len();
            self.link.receive().map(|reply| self.pass(reply, index))
        }
    }

    let ([case, target], edits) = input.split_first_chunk().ok_or_else(too_short)?;
    let fixture = &FIXTURES[usize::from(*case) % CASES.len()].0;
    let (settings, mut local) = (fixture.settings(), fixture.local());
    let mut link =
        Tampering { link: Loopback::new(fixture.remote(), &settings), target: usize::from(target % 14), edits };
    match target {
        0xf0.. => live::Sample::ask(&mut link, &settings)?.measure(&mut local).map(drop),
        _ => live::diff(&mut local, &mut link, &settings, &mut |_| Ok(())).map(drop),
    }
}
