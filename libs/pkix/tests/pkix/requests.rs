use std::{fs, path::PathBuf};

use base64::{Engine, prelude::BASE64_STANDARD};
use gatepass_pkix::{CheckedCsr, CsrError, KeyError};
use proptest::{prelude::*, sample::Index, test_runner::RngSeed};

fn inputs() -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "../../tests/inputs/certreq"].iter().collect()
}

fn check(file: &str) -> Result<CheckedCsr, CsrError> {
    CheckedCsr::from_text(&fs::read_to_string(inputs().join(file)).unwrap())
}

#[test]
fn every_form_that_gateways_send_is_accepted() {
    let names = fs::read_dir(inputs())
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let accepted: Vec<_> = names.filter(|name| name.starts_with("accept-")).collect();
    assert_eq!(accepted.len(), 8);
    for name in accepted {
        assert_eq!(check(&name).map(|csr| csr.key().bits()), Ok(2048), "{name}");
    }
}

#[test]
fn each_refusal_names_its_cause() {
    assert_eq!(check("refuse-1024-bit.txt").unwrap_err(), KeyError::TooShort(1024).into());
    assert_eq!(check("refuse-bad-signature.txt").unwrap_err(), CsrError::BadSignature);
    assert_eq!(check("refuse-exponent-3.txt").unwrap_err(), CsrError::SmallExponent);
    assert_eq!(check("refuse-truncated.txt").unwrap_err(), CsrError::Malformed);
    assert_eq!(CheckedCsr::from_text("what?!").unwrap_err(), CsrError::NotBase64);
    assert_eq!(CheckedCsr::from_der(vec![0; 9000]).unwrap_err(), CsrError::Oversized);
}

#[test]
fn an_elliptic_curve_request_and_a_private_key_are_refused() {
    let key = rcgen::KeyPair::generate().unwrap();
    let request = rcgen::CertificateParams::default().serialize_request(&key).unwrap();
    assert_eq!(
        CheckedCsr::from_text(&request.pem().unwrap()).unwrap_err(),
        KeyError::NotRsa.into()
    );
    assert_eq!(CheckedCsr::from_text(&key.serialize_pem()).unwrap_err(), KeyError::Private.into());
}

#[test]
fn the_der_is_passed_on_untouched_and_nothing_may_follow_it() {
    let text = fs::read_to_string(inputs().join("accept-one-line.txt")).unwrap();
    let mut der = BASE64_STANDARD.decode(&text).unwrap();
    assert_eq!(CheckedCsr::from_text(&text).unwrap().der(), der);
    der.push(0);
    assert_eq!(CheckedCsr::from_der(der).unwrap_err(), CsrError::Malformed);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(2986),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_request_never_yields_another_key(at: Index, flip in 1..=255_u8) {
        let sound = check("accept-one-line.txt").unwrap();
        let mut der = sound.der().to_vec();
        *at.get_mut(&mut der) ^= flip;
        if let Ok(damaged) = CheckedCsr::from_der(der) {
            prop_assert_eq!(damaged.key(), sound.key());
        }
    }
}

#[test]
fn attributes_that_the_ca_could_not_parse_are_refused() {
    let mut der = check("accept-empty-subject.txt").unwrap().der().to_vec();
    // The empty attributes stand between the key's exponent and the signature's algorithm.
    let at = der.windows(5).position(|bytes| bytes == b"\x01\x00\x01\xa0\x00").unwrap() + 3;
    der[at] = 0x04;
    assert_eq!(CheckedCsr::from_der(der).unwrap_err(), CsrError::Malformed);
}
