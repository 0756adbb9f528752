//! Thread pools that resize live.
