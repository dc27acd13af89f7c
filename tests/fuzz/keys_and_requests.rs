#![no_main]

use gatepass_pkix::{CheckedCsr, DistinguishedName, RsaKey};
use gatepass_ssh::UserKey;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(key) = RsaKey::find(bytes) {
        assert!(key.bits() >= 2048);
        assert_eq!(RsaKey::from_der(key.der()), Ok(key));
    }
    let text = String::from_utf8_lossy(bytes);
    for request in
        [CheckedCsr::from_text(&text), CheckedCsr::from_der(bytes.to_vec())].iter().flatten()
    {
        assert!(request.key().bits() >= 2048);
    }
    if let Ok(key) = UserKey::find(&text) {
        assert_eq!(key.fingerprint().len(), 50);
    }
    if let Ok(name) = text.parse::<DistinguishedName>() {
        assert!(!name.to_string().contains(char::is_control));
    }
});
