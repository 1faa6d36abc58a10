#![no_main]

use recon_fuzz::{tamper, unwrapping};

libfuzzer_sys::fuzz_target!(|input: &[u8]| drop(tamper::altered_text(input, unwrapping::bare)));
