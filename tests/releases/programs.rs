//! A program written against each release's Rust API. `pin.py` adds to this list.

#[path = "0.1.0/api.rs"]
#[rustfmt::skip]
mod release_0_1_0;

#[path = "0.2.0/api.rs"]
#[rustfmt::skip]
mod release_0_2_0;
