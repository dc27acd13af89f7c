//! Finds SSH public keys in text, in each form that `ssh-keygen` writes.

use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD as BASE64};
use der::{
    AnyRef, Decode, Sequence,
    asn1::{BitStringRef, UintRef},
};
use rustls::pki_types::alg_id;
use ssh_key::{
    Mpint, PublicKey,
    public::{EcdsaPublicKey, Ed25519PublicKey, KeyData, RsaPublicKey},
};

use super::UserKeyError;

/// These two bound the work that one request can cause.
const MAX_WORDS: usize = 200;
const MAX_KEYS: usize = 8;

/// An error stands for a key of a kind that SSH does not have.
pub(super) fn find_all(text: &str) -> Vec<Result<KeyData, UserKeyError>> {
    // A key that has been through JSON or a shell may have its line breaks spelled out.
    let text = text.replace("\\r", " ").replace("\\n", " ");
    let words: Vec<_> = text.split_whitespace().take(MAX_WORDS).collect();
    // In an OpenSSH line and in RFC 4716, the base64 begins with the length of the algorithm's name.
    let starts = (0..words.len()).filter(|&index| words[index].starts_with("AAAA"));
    let ssh = starts.take(MAX_KEYS).filter_map(|start| from_words(&words[start..])).map(Ok);
    ssh.chain(text.split("-----").filter_map(from_pem_body)).collect()
}

/// The base64 may be broken over lines, so this adds one word after another until they make a key.
fn from_words(words: &[&str]) -> Option<KeyData> {
    let mut base64 = String::new();
    words.iter().find_map(|word| {
        base64.push_str(word.trim_end_matches('='));
        Some(PublicKey::from_bytes(&BASE64.decode(&base64).ok()?).ok()?.into())
    })
}

fn from_pem_body(body: &str) -> Option<Result<KeyData, UserKeyError>> {
    let base64: String = body.split_whitespace().collect();
    let der = BASE64.decode(base64.trim_end_matches('=')).ok()?;
    let Ok(SubjectPublicKeyInfo { algorithm, key }) = SubjectPublicKeyInfo::from_der(&der) else {
        return from_pkcs1(&der).map(Ok);
    };
    let (algorithm, key) = (algorithm.value(), key.as_bytes()?);
    let curves = [alg_id::ECDSA_P256, alg_id::ECDSA_P384, alg_id::ECDSA_P521];
    Some(Ok(if algorithm == &*alg_id::RSA_ENCRYPTION {
        from_pkcs1(key)?
    } else if algorithm == &*alg_id::ED25519 {
        Ed25519PublicKey::try_from(key).ok()?.into()
    } else if curves.iter().any(|curve| algorithm == &**curve) {
        EcdsaPublicKey::from_sec1_bytes(key).ok()?.into()
    } else {
        return Some(Err(UserKeyError::WrongKind));
    }))
}

pub fn from_pkcs1(der: &[u8]) -> Option<KeyData> {
    let Pkcs1 { modulus, exponent } = Pkcs1::from_der(der).ok()?;
    let [e, n] = [exponent, modulus].map(|number| Mpint::from_bytes(number.as_bytes()).ok());
    Some(RsaPublicKey::new(e?, n?).ok()?.into())
}

/// RFC 5280 §4.1.
#[derive(Sequence)]
struct SubjectPublicKeyInfo<'a> {
    algorithm: AnyRef<'a>,
    key: BitStringRef<'a>,
}

/// RFC 8017 appendix A.1.1.
#[derive(Sequence)]
struct Pkcs1<'a> {
    modulus: UintRef<'a>,
    exponent: UintRef<'a>,
}
