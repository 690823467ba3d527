#![no_main]

use identity_cache_fuzz as _;

libfuzzer_sys::fuzz_target!(|text: &str| identity_cache::fuzzing::outbox(text));
