#![no_main]

libfuzzer_sys::fuzz_target!(|stored: &[u8]| identity_cache::fuzzing::envelope::<identity_cache_fuzz::Post>(stored));
