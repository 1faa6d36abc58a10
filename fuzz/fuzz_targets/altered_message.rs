#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| drop(recon_fuzz::tamper::altered_message(input)));
