//! Reads any datagram as a RADIUS server's reply. Nothing that the fuzzer makes up may verify.
#![no_main]

use gatepass_radius::Request;

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    let request = Request::status(b"secret", [0; 17]).unwrap();
    assert!(request.read_reply(datagram).is_err());
});
