//! Bytes as text for a link that carries nothing else, at 1.15 characters a byte where base64 takes 1.33.
//!
//! The bytes from 1 to 127 are text in every encoding. Seven lines of bytes become eight: their low bits, and a line of
//! their top bits. A line is too short to hold every value, so it follows one that it lacks, and is xored with that. The
//! first character is one more than the number of zeros that fill the last lines up.

use crate::simd::vectorised;
use crate::{Error, Result};

const LINE: usize = 112;
const LOW: u8 = 0x7f;

pub fn encode(bytes: &[u8]) -> Vec<u8> {
    let (blocks, rest) = bytes.as_chunks::<{ 7 * LINE }>();
    let mut last = rest.to_vec();
    last.resize(rest.len().next_multiple_of(7), 0);
    let mut text = Vec::with_capacity(1 + (blocks.len() + 1) * 8 * (LINE + 1));
    text.push((last.len() - rest.len()) as u8 + 1);
    encode_blocks(blocks, &last, &mut text);
    text
}

pub fn decode(text: &[u8]) -> Result<Vec<u8>> {
    let malformed = || Error::protocol("the peer's answer is not in the encoding of this protocol");
    let (&[first], lines) = text.split_first_chunk().ok_or_else(malformed)?;
    let (blocks, last) = lines.as_chunks::<{ 8 * (LINE + 1) }>();
    if !(1..=7).contains(&first) || !last.len().is_multiple_of(8) || !text.is_ascii() {
        return Err(malformed());
    }
    let mut bytes = Vec::with_capacity((blocks.len() + 1) * 7 * LINE);
    decode_blocks(blocks, last, &mut bytes);
    bytes.truncate(bytes.len().checked_sub(usize::from(first) - 1).ok_or_else(malformed)?);
    Ok(bytes)
}

vectorised! {
    fn encode_blocks(blocks: &[[u8; 7 * LINE]], last: &[u8], text: &mut Vec<u8>) {
        for block in blocks {
            encode_block(block, LINE, text);
        }
        if !last.is_empty() {
            encode_block(last, last.len() / 7, text);
        }
    }

    fn decode_blocks(blocks: &[[u8; 8 * (LINE + 1)]], last: &[u8], bytes: &mut Vec<u8>) {
        for block in blocks {
            decode_block(block, LINE, bytes);
        }
        if !last.is_empty() {
            decode_block(last, last.len() / 8 - 1, bytes);
        }
    }
}

#[inline(always)]
fn encode_block(block: &[u8], width: usize, text: &mut Vec<u8>) {
    let mut lines = [[0; LINE]; 8];
    for (bit, bytes) in block.chunks_exact(width).enumerate() {
        for at in 0..width {
            lines[bit][at] = bytes[at] & LOW;
            lines[7][at] |= if bytes[at] > LOW { 1 << bit } else { 0 };
        }
    }
    for line in &mut lines {
        let mut lacking = 1;
        while line.iter().fold(u8::MAX, |least, &byte| least.min(byte ^ lacking)) == 0 {
            lacking += 1;
        }
        line.iter_mut().for_each(|byte| *byte ^= lacking);
        text.push(lacking);
        text.extend_from_slice(&line[..width]);
    }
}

#[inline(always)]
fn decode_block(block: &[u8], width: usize, bytes: &mut Vec<u8>) {
    let (lines, tops) = block.split_at(7 * (width + 1));
    for (bit, line) in lines.chunks_exact(width + 1).enumerate() {
        let mut whole = [0; LINE];
        for at in 0..width {
            whole[at] = line[1 + at] ^ line[0] | if (tops[1 + at] ^ tops[0]) & 1 << bit != 0 { !LOW } else { 0 };
        }
        bytes.extend_from_slice(&whole[..width]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Stream;

    #[test]
    fn any_bytes_come_back_from_text_that_is_a_sixth_longer() {
        let mut stream = Stream::new(0, "septets");
        for (length, mask) in (0..1700).flat_map(|length| [0, 1, 0x81, 0xff].map(|mask| (length, mask))) {
            let random: Vec<u8> = (0..length).map(|_| stream.word() as u8 & mask).collect();
            for bytes in [random, (1..=length).map(|at| at as u8).collect()] {
                let text = encode(&bytes);
                assert!(text.iter().all(|byte| (1..128).contains(byte)) && text.len() <= length * 904 / 784 + 17);
                assert_eq!(decode(&text).unwrap(), bytes);
            }
        }
    }

    #[test]
    fn other_text_is_refused() {
        for text in [&b""[..], b"\x02", b"\x01abc", b"\x01\x80bcdefghijklmnop", b"Aabcdefghijklmnop"] {
            assert!(decode(text).is_err());
        }
    }
}
