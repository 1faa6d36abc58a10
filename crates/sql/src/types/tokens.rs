//! The frame of an array of pgvector's dense types, such as the token embeddings of ColBERT. One is the vector of all
//! its numbers in order, with a NaN for a member that is NULL.

use recon_core::vector::Vector;

use super::frame::{Frame, Framing};
use super::storage::spelling;

/// The shape that an array of numbers with one more dimension would have. `members` has each one's length, or 0 for NULL.
pub fn frame(lengths: &[i32], mut bounds: Vec<i32>, mut members: Vec<u32>) -> Frame {
    let mut shape: Vec<u32> = lengths.iter().map(|&len| len as u32).collect();
    if let Some(&len) = members.first().filter(|&&len| len > 0 && members.iter().all(|&other| other == len)) {
        shape.push(len);
        bounds.push(1);
        members.clear();
    }
    bounds = if bounds.iter().all(|&bound| bound == 1) { Vec::new() } else { bounds };
    Frame { shape, bounds, members, ..Frame::default() }
}

/// Gives the vector that frame. Bounds that are not compared go into its spelling.
pub fn put_frame(mut frame: Frame, framing: Framing, vector: &mut Vector<'_>) {
    if !(framing.bounds || frame.bounds.is_empty()) {
        let bounds = frame.bounds.iter().flat_map(|bound| bound.to_le_bytes());
        vector.spelling = [spelling::BOUNDS].into_iter().chain(bounds).collect();
    }
    frame.bounds.retain(|_| framing.bounds);
    frame.put_in(vector);
}
