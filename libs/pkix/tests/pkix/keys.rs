use std::sync::LazyLock;

use base64::{Engine, prelude::BASE64_STANDARD};
use gatepass_pkix::{KeyError, RsaKey, to_pem};
use proptest::{prelude::*, sample::Index, test_runner::RngSeed};
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, PublicKeyData};
use rsa::{
    PrivateKey,
    pkcs1::{EncodeRsaPrivateKey, EncodeRsaPublicKey},
    pkcs8::DecodePrivateKey,
    traits::PublicKeyParts,
};

static PAIR: LazyLock<KeyPair> = LazyLock::new(rsa_pair);

fn rsa_pair() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap()
}

fn key() -> RsaKey {
    RsaKey::from_der(&PAIR.subject_public_key_info()).unwrap()
}

fn ssh_line(modulus: &[u8]) -> String {
    let mut blob = Vec::new();
    for field in [&b"ssh-rsa"[..], &[1, 0, 1], &[&[0], modulus].concat()] {
        blob.extend(u32::try_from(field.len()).unwrap().to_be_bytes());
        blob.extend(field);
    }
    format!("ssh-rsa {} operator@gateway\n", BASE64_STANDARD.encode(blob))
}

fn public_forms() -> Vec<String> {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let certificate = CertificateParams::default().self_signed(&*PAIR).unwrap().pem();
    vec![
        PAIR.public_key_pem(),
        to_pem("RSA PUBLIC KEY", key().as_rsa().to_pkcs1_der().unwrap().as_bytes()),
        BASE64_STANDARD.encode(key().der()),
        ssh_line(&key().as_rsa().n().to_be_bytes()),
        authority.self_signed(&*PAIR).unwrap().pem(),
        certificate.clone() + &authority.self_signed(&KeyPair::generate().unwrap()).unwrap().pem(),
        certificate,
    ]
}

fn as_pasted(text: &str) -> Vec<Vec<u8>> {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        text.into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\n\t\u{a0} ").into(),
        text.replace('\n', " ").into(),
        text.replace('\n', "").into(),
        text.replace('\n', "\\n").into(),
        text.replace('\n', "\n> ").into(),
        text.replace("-----", "\u{2014}").into(),
        format!("\u{feff}{text}").into(),
        format!("My key, not the private key:\n{text}\nMany thanks").into(),
        utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ]
}

#[test]
fn a_public_key_is_found_however_it_is_pasted() {
    for input in public_forms().iter().flat_map(|form| as_pasted(form)) {
        assert_eq!(RsaKey::find(&input), Ok(key()), "{}", String::from_utf8_lossy(&input));
    }
    assert_eq!(RsaKey::find(key().der()), Ok(key()));
}

#[test]
fn a_private_key_is_recognised_however_it_is_pasted() {
    let pkcs8 = PAIR.serialize_der();
    let pkcs1 = PrivateKey::from_pkcs8_der(&pkcs8).unwrap().to_pkcs1_der().unwrap();
    let forms = [
        PAIR.serialize_pem(),
        PAIR.public_key_pem() + &PAIR.serialize_pem(),
        to_pem("RSA PRIVATE KEY", pkcs1.as_bytes()),
        to_pem("PUBLIC KEY", &pkcs8),
        BASE64_STANDARD.encode(pkcs1.as_bytes()),
        BASE64_STANDARD.encode(&pkcs8[..600]),
        BASE64_STANDARD.encode(KeyPair::generate().unwrap().serialize_der()),
    ];
    for input in forms.iter().flat_map(|form| as_pasted(form)) {
        assert_eq!(RsaKey::find(&input), Err(KeyError::Private));
    }
    assert_eq!(RsaKey::find(&pkcs8), Err(KeyError::Private));
}

#[test]
fn each_unusable_key_has_its_reason() {
    let public = |algorithm| KeyPair::generate_for(algorithm).unwrap().public_key_pem();
    for (input, reason) in [
        (" \n".to_owned(), KeyError::Empty),
        ("oauth-pubkey.pem".to_owned(), KeyError::Unreadable),
        (PAIR.public_key_pem()[..200].to_owned(), KeyError::Unreadable),
        (public(&rcgen::PKCS_ECDSA_P256_SHA256), KeyError::NotRsa),
        (public(&rcgen::PKCS_ED25519), KeyError::NotRsa),
        (format!("ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAI{}", "A".repeat(43)), KeyError::NotRsa),
        ("ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIA".to_owned(), KeyError::Unreadable),
        (ssh_line(&[0xff; 128]), KeyError::TooShort(1024)),
        (ssh_line(&[0xff; 1025]), KeyError::TooLong(8200)),
        (ssh_line(&[0xfe; 256]), KeyError::Invalid),
        (PAIR.public_key_pem() + &rsa_pair().public_key_pem(), KeyError::Several),
        ("A".repeat(40_000), KeyError::Oversized),
    ] {
        assert_eq!(RsaKey::find(input.as_bytes()), Err(reason), "{input}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(7468),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn prose_and_line_breaks_do_not_hide_a_key(before in "\\PC{0,80}", after in "\\PC{0,80}", at: Index) {
        let mut text = BASE64_STANDARD.encode(key().der());
        text.insert(at.index(text.len()), '\n');
        prop_assert_eq!(RsaKey::find(format!("{before}\n{text}\n{after}").as_bytes()), Ok(key()));
    }
}

#[test]
fn text_that_looks_like_thousands_of_keys_is_refused_quickly() {
    let time = |pasted: String| {
        let started = std::time::Instant::now();
        assert!(RsaKey::find(pasted.as_bytes()).is_err());
        started.elapsed()
    };
    // Quadratic work on the first would take some forty times as long as the second.
    let fastest = |unit: &str| (0..3).map(|_| time(unit.repeat(4000))).min().unwrap();
    assert!(fastest("MIL//zCC") < fastest("MAAAAAAA") * 10);
}
