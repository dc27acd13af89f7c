#![no_main]

use gatepass_issuer::ca::myproxy::wire::{self, Response};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // Where a read happens to end must not change an answer.
    let half = &bytes[..bytes.len() / 2];
    if let Ok(Some(early)) = wire::chain(half) {
        assert_eq!(wire::chain(bytes), Ok(Some(early)));
    }
    match wire::response(bytes) {
        Ok(Some(Response::Ok)) => {
            assert!(bytes.windows(10).any(|start| start.starts_with(b"\nRESPONSE=")))
        }
        Ok(Some(Response::Refused(text))) => assert!(!text.contains(char::is_control)),
        _ => {}
    }
});
