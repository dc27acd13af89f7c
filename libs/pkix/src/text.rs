//! Text and base64 as people and their programs really write them.

use std::borrow::Cow;

use base64::{Engine, alphabet, engine};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

/// Decodes a file as UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Cow<'_, str> {
    let guess = match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    };
    // A byte-order mark overrides the guess.
    guess.decode(bytes).0
}

/// Decodes base64 in either alphabet, padded or not. The text has no white space.
pub(crate) fn decode_base64(text: &str) -> Option<Vec<u8>> {
    const ENGINE: engine::GeneralPurpose = engine::GeneralPurpose::new(
        &alphabet::STANDARD,
        engine::general_purpose::NO_PAD.with_decode_allow_trailing_bits(true),
    );
    let standard = text.trim_end_matches('=').replace('-', "+").replace('_', "/");
    // A lone last character carries no whole byte. What reads the bytes will notice any loss.
    let whole = standard.len() - usize::from(standard.len() % 4 == 1);
    ENGINE.decode(&standard.as_bytes()[..whole]).ok()
}
