//! Checks signatures as `ssh-keygen -Y verify` does, by OpenSSH's `PROTOCOL.sshsig`.

use aws_lc_rs::{
    digest::{SHA256, SHA512, digest},
    signature::{self, Ed25519KeyPair, RsaPublicKeyComponents, UnparsedPublicKey},
};
use ssh_key::{
    Algorithm, EcdsaCurve, HashAlg, LineEnding, Mpint, PrivateKey, Signature, SshSig,
    encoding::{Decode, Decoder},
    public::{EcdsaPublicKey, KeyData},
};

/// With this, a signature on the log of revocations can pass for nothing else that its key signs.
pub const REVOCATIONS: &str = "gatepass-revocations";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SignatureError {
    #[error("it has no signature that can be read")]
    Unreadable,
    #[error("it is signed by {0}, which is not among the CA keys")]
    UnknownKey(String),
    #[error("its signature is wrong")]
    Wrong,
}

/// With RSA it takes only `rsa-sha2-512`, which is all that the issuer and `ssh-keygen` make.
pub fn verify(
    keys: &[KeyData],
    namespace: &str,
    message: &[u8],
    armored: &str,
) -> Result<(), SignatureError> {
    let signed = SshSig::from_pem(armored).map_err(|_| SignatureError::Unreadable)?;
    if !keys.contains(signed.public_key()) {
        return Err(SignatureError::UnknownKey(signer(&signed)));
    }
    check_message(&signed, namespace, message).ok_or(SignatureError::Wrong)
}

/// The same, for a key that is known only by its fingerprint.
pub fn is_signed_by(fingerprint: &str, namespace: &str, message: &[u8], armored: &str) -> bool {
    SshSig::from_pem(armored.trim()).is_ok_and(|signed| {
        signer(&signed) == fingerprint && check_message(&signed, namespace, message).is_some()
    })
}

/// It does not check the signature.
pub fn is_by_security_key(armored: &str) -> bool {
    SshSig::from_pem(armored.trim()).is_ok_and(|signed| {
        matches!(signed.public_key(), KeyData::SkEd25519(_) | KeyData::SkEcdsaSha2NistP256(_))
    })
}

/// Returns `None` unless `private` is an Ed25519 key in OpenSSH's format, with no passphrase.
pub fn sign(private: &str, namespace: &str, message: &[u8]) -> Option<String> {
    let key = PrivateKey::from_openssh(private).ok()?;
    let pair =
        Ed25519KeyPair::from_seed_unchecked(key.key_data().ed25519()?.private.as_ref()).ok()?;
    let data = signed_data(namespace, HashAlg::Sha256, message)?;
    let signature = Signature::new(Algorithm::Ed25519, pair.sign(&data).as_ref().to_vec()).ok()?;
    let signed =
        SshSig::new(key.public_key().key_data().clone(), namespace, HashAlg::Sha256, signature);
    signed.ok()?.to_pem(LineEnding::LF).ok()
}

fn signer(signed: &SshSig) -> String {
    let key = ssh_key::PublicKey::from(signed.public_key().clone());
    super::fingerprint(&key.to_bytes().unwrap_or_default())
}

fn signed_data(namespace: &str, hash: HashAlg, message: &[u8]) -> Option<Vec<u8>> {
    let hashed = digest(if hash == HashAlg::Sha256 { &SHA256 } else { &SHA512 }, message);
    SshSig::signed_data_for_prehash(namespace, hash, hashed.as_ref()).ok()
}

fn check_message(signed: &SshSig, namespace: &str, message: &[u8]) -> Option<()> {
    let data = signed_data(namespace, signed.hash_alg(), message)?;
    check(signed.public_key(), &data, signed.signature_bytes())
}

/// OpenSSH's `PROTOCOL.u2f`: the signature ends with flags and a counter. The first flag is the touch.
fn check_security_key(
    key: &KeyData,
    application: &str,
    data: &[u8],
    signature: &[u8],
) -> Option<()> {
    let (signature, trailer) =
        signature.split_last_chunk::<5>().filter(|(_, it)| it[0] & 1 == 1)?;
    let [application, data] = [application.as_bytes(), data].map(|part| digest(&SHA256, part));
    check(key, &[application.as_ref(), trailer, data.as_ref()].concat(), signature)
}

fn check(key: &KeyData, data: &[u8], signature: &[u8]) -> Option<()> {
    match key {
        KeyData::Ed25519(key) => {
            UnparsedPublicKey::new(&signature::ED25519, key.0).verify(data, signature).ok()
        }
        KeyData::Ecdsa(key) => {
            let (algorithm, size) = match key.curve() {
                EcdsaCurve::NistP256 => (&signature::ECDSA_P256_SHA256_FIXED, 32),
                EcdsaCurve::NistP384 => (&signature::ECDSA_P384_SHA384_FIXED, 48),
                EcdsaCurve::NistP521 => (&signature::ECDSA_P521_SHA512_FIXED, 66_usize),
            };
            // RFC 5656 §3.1.2: the signature is r and then s, each as an mpint.
            let (mut halves, mut fixed) = (Decoder::from_bytes(signature).ok()?, Vec::new());
            for _ in 0..2 {
                let half = Mpint::decode(&mut halves).ok()?;
                let half = unsigned(&half);
                fixed.extend(std::iter::repeat_n(0, size.checked_sub(half.len())?));
                fixed.extend(half);
            }
            UnparsedPublicKey::new(algorithm, key.as_sec1_bytes()).verify(data, &fixed).ok()
        }
        KeyData::Rsa(key) => RsaPublicKeyComponents { n: unsigned(key.n()), e: unsigned(key.e()) }
            .verify(&signature::RSA_PKCS1_2048_8192_SHA512, data, signature)
            .ok(),
        KeyData::SkEd25519(key) => {
            check_security_key(&(*key.public_key()).into(), key.application(), data, signature)
        }
        KeyData::SkEcdsaSha2NistP256(key) => {
            let plain = EcdsaPublicKey::NistP256(*key.ec_point()).into();
            check_security_key(&plain, key.application(), data, signature)
        }
        _ => None,
    }
}

fn unsigned(number: &Mpint) -> &[u8] {
    let bytes = number.as_bytes();
    bytes.strip_prefix(&[0]).unwrap_or(bytes)
}
