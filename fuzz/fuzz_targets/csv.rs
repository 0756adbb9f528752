#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| tandemd_fuzz::decoder(tandemd::config::Format::Csv, bytes));
