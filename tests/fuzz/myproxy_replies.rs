#![no_main]

use gatepass_issuer::myproxy::wire::{self, Response};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // Where a read happens to end must not change an answer.
    let half = &bytes[..bytes.len() / 2];
    if let Ok(Some(early)) = wire::chain(half) {
        assert_eq!(wire::chain(bytes), Ok(Some(early)));
    }
    if let Ok(Some(Response::Ok)) = wire::response(bytes) {
        assert!(bytes.windows(10).any(|start| start.starts_with(b"\nRESPONSE=")));
    }
    if let Ok(Some(Err(text))) = wire::chain(bytes) {
        assert!(!text.contains(char::is_control));
    }
});
