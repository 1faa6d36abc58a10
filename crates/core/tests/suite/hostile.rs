//! A quick, seeded run of what the fuzzers run at length.

use recon_core::Result;
use recon_core::random::Stream;

use crate::tamper;

/// Some inputs must be refused and some must pass, or the edits are not reaching anything.
fn survives(target: fn(&[u8]) -> Result<()>, inputs: usize) {
    let mut stream = Stream::new(0, "hostile");
    let mut input = || (0..2 + 4 * stream.below(4)).map(|_| stream.word() as u8).collect::<Vec<_>>();
    let refused = (0..inputs).filter(|_| target(&input()).is_err()).count();
    assert!((inputs / 10..inputs * 9 / 10).contains(&refused), "{refused} of {inputs} were refused");
}

#[test]
fn forged_sketches_give_answers_or_errors() {
    survives(tamper::forged_sketch, 1500);
}

#[test]
fn altered_text_is_refused_or_unchanged() {
    survives(|input| tamper::altered_text(input, <[u8]>::to_vec), 3000);
}

#[test]
fn altered_messages_give_answers_or_errors() {
    survives(tamper::altered_message, 5000);
}
