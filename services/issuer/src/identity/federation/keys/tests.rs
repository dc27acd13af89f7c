use std::sync::LazyLock;

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::KeySize,
    signature::{EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaEncoding, RsaKeyPair},
};
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use super::*;

static RSA: LazyLock<RsaKeyPair> =
    LazyLock::new(|| RsaKeyPair::generate(KeySize::Rsa2048).unwrap());

fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

fn modulus() -> Vec<u8> {
    RSA.public_key().modulus().big_endian_without_leading_zero().to_vec()
}

fn rsa_jwk(changes: &Value) -> Value {
    let mut jwk = json!({ "kty": "RSA", "kid": "1", "n": encode(modulus()), "e": "AQAB" });
    jwk.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    jwk
}

fn jwt(header: &Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let signed = format!("{}.{}", encode(header.to_string()), encode(r#"{"sub":"alice"}"#));
    format!("{signed}.{}", encode(sign(signed.as_bytes())))
}

fn rsa_jwt(header: &Value, padding: &'static dyn RsaEncoding) -> String {
    jwt(header, |message| {
        let mut signature = vec![0; RSA.public_modulus_len()];
        RSA.sign(padding, &SystemRandom::new(), message, &mut signature).unwrap();
        signature
    })
}

fn rs256(header: &Value) -> String {
    rsa_jwt(header, &signature::RSA_PKCS1_SHA256)
}

fn verify(keys: &[Value], jwt: &str) -> Result<(), IdTokenRefused> {
    let claims = KeySet::parse(&json!({ "keys": keys })).unwrap().verify(jwt)?;
    assert_eq!(claims.text("sub"), Some("alice"));
    Ok(())
}

#[test]
fn an_rsa_key_verifies_however_its_numbers_are_written() {
    let with_sign = [&[0], &*modulus()].concat();
    let token = rs256(&json!({ "alg": "RS256", "kid": "1" }));
    for changes in [
        json!({ "alg": "RS256", "use": "sig" }),
        json!({ "n": encode(&with_sign), "e": encode([0, 1, 0, 1]) }),
        json!({ "n": BASE64_STANDARD.encode(&with_sign) }),
        json!({ "kid": 1, "alg": null }),
    ] {
        assert_eq!(verify(&[rsa_jwk(&changes)], &token), Ok(()), "{changes}");
    }
    assert_eq!(verify(&[rsa_jwk(&json!({}))], &format!("{token}==")), Ok(()));
    assert_eq!(decode("+/8="), Some(vec![0xfb, 0xff]));
}

#[test]
fn each_rsa_algorithm_verifies_unless_the_key_names_another() {
    for (name, padding) in [
        ("RS384", &signature::RSA_PKCS1_SHA384 as &dyn RsaEncoding),
        ("RS512", &signature::RSA_PKCS1_SHA512),
        ("PS256", &signature::RSA_PSS_SHA256),
        ("PS384", &signature::RSA_PSS_SHA384),
        ("PS512", &signature::RSA_PSS_SHA512),
    ] {
        let token = rsa_jwt(&json!({ "alg": name }), padding);
        assert_eq!(verify(&[rsa_jwk(&json!({}))], &token), Ok(()), "{name}");
        assert_eq!(
            verify(&[rsa_jwk(&json!({ "alg": "RS256" }))], &token),
            Err(IdTokenRefused::Signature)
        );
    }
}

#[test]
fn a_key_on_each_curve_verifies_and_only_on_that_curve() {
    for (name, curve, algorithm) in [
        ("ES256", "P-256", &signature::ECDSA_P256_SHA256_FIXED_SIGNING),
        ("ES384", "P-384", &signature::ECDSA_P384_SHA384_FIXED_SIGNING),
        ("ES512", "P-521", &signature::ECDSA_P521_SHA512_FIXED_SIGNING),
    ] {
        // Some providers leave out the zero with which this key's first coordinate begins.
        let mut pairs = std::iter::repeat_with(|| EcdsaKeyPair::generate(algorithm).unwrap());
        let pair = pairs.find(|pair| pair.public_key().as_ref()[1] == 0).unwrap();
        let point = &pair.public_key().as_ref()[1..];
        let (x, y) = point.split_at(point.len() / 2);
        let token = jwt(&json!({ "alg": name }), |message| {
            pair.sign(&SystemRandom::new(), message).unwrap().as_ref().to_vec()
        });
        let jwk = |curve, x| json!({ "kty": "EC", "crv": curve, "x": encode(x), "y": encode(y) });
        assert_eq!(verify(&[jwk(curve, x)], &token), Ok(()), "{name}");
        assert_eq!(verify(&[jwk(curve, &x[1..])], &token), Ok(()), "{name}");
        assert!(Key::parse(&jwk("secp256k1", x)).is_none());
        assert!(Key::parse(&jwk(curve, y)).is_none());
    }
    let pair = Ed25519KeyPair::generate().unwrap();
    let jwk = |curve| json!({ "kty": "OKP", "crv": curve, "x": encode(pair.public_key()) });
    let token = jwt(&json!({ "alg": "EdDSA" }), |message| pair.sign(message).as_ref().to_vec());
    assert_eq!(verify(&[jwk("Ed25519")], &token), Ok(()));
    assert!(Key::parse(&jwk("X25519")).is_none());
}

#[test]
fn a_key_that_cannot_be_used_is_left_out_and_a_set_of_only_those_is_an_error() {
    let mut keys = vec![
        json!({ "kty": "oct", "k": "c2VjcmV0" }),
        json!("not a key"),
        rsa_jwk(&json!({ "kty": "AKP" })),
        rsa_jwk(&json!({ "use": "enc" })),
        rsa_jwk(&json!({ "alg": "RSA-OAEP" })),
        rsa_jwk(&json!({ "n": "" })),
        rsa_jwk(&json!({ "n": encode([0x7f; 256]) })),
        rsa_jwk(&json!({ "n": encode([1; 1025]) })),
    ];
    assert!(KeySet::parse(&json!({ "keys": keys })).is_err());
    keys.extend([rsa_jwk(&json!({ "n": encode([0xff; 256]) })), rsa_jwk(&json!({}))]);
    assert_eq!(KeySet::parse(&json!({ "keys": keys })).unwrap().count(), 2);
    assert_eq!(verify(&keys, &rs256(&json!({ "alg": "RS256" }))), Ok(()));
}

#[test]
fn a_token_that_the_key_did_not_sign_as_it_stands_is_refused() {
    let good = rs256(&json!({ "alg": "RS256" }));
    let payload = good.split('.').nth(1).unwrap();
    for (token, refusal) in [
        (good.replace(payload, &encode(r#"{"sub":"bob"}"#)), IdTokenRefused::Signature),
        (jwt(&json!({ "alg": "RS256" }), |_| Vec::new()), IdTokenRefused::Signature),
        (rs256(&json!({ "alg": "RS256", "kid": "2" })), IdTokenRefused::Signature),
        (rs256(&json!({ "alg": "PS256" })), IdTokenRefused::Signature),
        (rs256(&json!({ "alg": "HS256" })), IdTokenRefused::Algorithm),
        (rs256(&json!({ "alg": "none" })), IdTokenRefused::Algorithm),
        (rs256(&json!({})), IdTokenRefused::Algorithm),
        (rs256(&json!({ "alg": "RS256", "crit": ["b64"] })), IdTokenRefused::Malformed),
        (payload.to_owned(), IdTokenRefused::Malformed),
    ] {
        assert_eq!(verify(&[rsa_jwk(&json!({}))], &token), Err(refusal), "{token}");
    }
}
