use aws_lc_rs::{
    digest,
    encoding::AsDer,
    rsa::KeySize,
    signature::{
        self as aws, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair, UnparsedPublicKey,
    },
};
use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD as BASE64};
use gatepass_issuer::{
    keys::{Key, RsaHash},
    signers::ssh,
};
use gatepass_pkix::to_pem;
use gatepass_ssh::{UserKey, UserKeyError};
use ssh_key::encoding::Encode;

/// A public line, and its private key file.
fn new_key() -> (String, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    ssh::create(&path).unwrap();
    (
        ssh::public_line(&Key::read_all(&path).unwrap()[0].public).unwrap(),
        std::fs::read_to_string(path).unwrap(),
    )
}

#[test]
fn a_key_is_found_however_its_line_was_pasted() {
    let (line, _) = new_key();
    let expected = UserKey::find(&line).unwrap().fingerprint();
    let (start, end) = line.split_at(41);
    for pasted in [
        format!("\u{feff}{line}\r\n"),
        format!("\u{fffd}\u{fffd}{}", line.replace("", "\0")),
        format!("restrict {line} and more"),
        format!("  {start}\r\n  {end}"),
        format!("{line}\n{line}"),
    ] {
        assert_eq!(UserKey::find(&pasted).unwrap().fingerprint(), expected, "{pasted}");
    }
}

#[test]
fn anything_but_one_public_key_is_refused_with_its_reason() {
    let ((line, private), (other, _)) = (new_key(), new_key());
    assert_eq!(UserKey::find(&private).unwrap_err(), UserKeyError::Private);
    assert_eq!(UserKey::find(&format!("{line}\n{other}")).unwrap_err(), UserKeyError::Several);
    assert_eq!(UserKey::find(&line[..50]).unwrap_err(), UserKeyError::Unreadable);
}

/// An OpenSSH line whose key is `kind` and then `fields`.
fn line_of(kind: &str, fields: &[&[u8]]) -> String {
    let fields = [kind.as_bytes()].into_iter().chain(fields.iter().copied());
    let blob: Vec<_> = fields.flat_map(|field| field.encode_vec().unwrap()).collect();
    format!("{kind} {}", BASE64.encode(blob))
}

fn read_ca(text: &str) -> Result<Key, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Key::read_all(file.path()).map(|mut keys| keys.remove(0)).map_err(|error| format!("{error:#}"))
}

#[tokio::test]
async fn a_key_in_pem_is_the_same_key_as_in_an_openssh_line() {
    let rsa = RsaKeyPair::generate(KeySize::Rsa2048).unwrap();
    let ed25519 = Ed25519KeyPair::generate().unwrap();
    let mut keys = vec![
        (rsa.as_der().unwrap().as_ref().to_vec(), rsa.public_key().as_ref().to_vec()),
        (rsa.as_der().unwrap().as_ref().to_vec(), spki(rsa.public_key())),
        (ed25519.to_pkcs8v1().unwrap().as_ref().to_vec(), spki(ed25519.public_key())),
    ];
    for curve in [
        &aws::ECDSA_P256_SHA256_FIXED_SIGNING,
        &aws::ECDSA_P384_SHA384_FIXED_SIGNING,
        &aws::ECDSA_P521_SHA512_FIXED_SIGNING,
    ] {
        let pair = EcdsaKeyPair::generate(curve).unwrap();
        keys.push((pair.to_pkcs8v1().unwrap().as_ref().to_vec(), spki(pair.public_key())));
    }
    for (private, public) in keys {
        let ca = read_ca(&to_pem("PRIVATE KEY", &private)).unwrap();
        let line = ssh::public_line(&ca.public).unwrap();
        let base64 = line.split(' ').nth(1).unwrap();
        let signature = ca.sign(b"message".into(), RsaHash::Sha512).await.unwrap();
        ca.public.verify(b"message", &signature, RsaHash::Sha512).unwrap();
        assert!(ca.public.verify(b"another", &signature, RsaHash::Sha512).is_err());

        let blob = BASE64.decode(base64.trim_end_matches('=')).unwrap();
        let expected = format!("SHA256:{}", BASE64.encode(digest::digest(&digest::SHA256, &blob)));
        let pem = to_pem("PUBLIC KEY", &public);
        for text in [
            pem.replace('\n', "\r\n  "),
            pem.replace('\n', "\\r\\n"),
            pem.replace('\n', ""),
            BASE64.encode(&public),
            format!("{pem}{line}"),
        ] {
            assert_eq!(UserKey::find(&text).unwrap().fingerprint(), expected, "{text}");
        }
        assert_eq!(UserKey::find(&(pem + &new_key().0)).unwrap_err(), UserKeyError::Several);
    }
}

fn spki(key: &impl AsDer<aws_lc_rs::encoding::PublicKeyX509Der<'static>>) -> Vec<u8> {
    key.as_der().unwrap().as_ref().to_vec()
}

#[test]
fn only_a_sound_key_of_a_kind_that_openssh_takes_is_certified() {
    use UserKeyError::{Unreadable, WrongKind, WrongSize};
    let rsa = |e: &[u8], top: u8, bytes| {
        line_of(
            "ssh-rsa",
            &[e, &[vec![0, top], vec![1; bytes]].concat()[usize::from(top < 0x80)..]],
        )
    };
    let pair = EcdsaKeyPair::generate(&aws::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let (point, off_curve) = (pair.public_key().as_ref(), &[4; 65]);
    let compressed = [&[2], &point[1..33]].concat();
    let ecdsa = |point| line_of("ecdsa-sha2-nistp256", &[b"nistp256", point]);
    let fido =
        |point| line_of("sk-ecdsa-sha2-nistp256@openssh.com", &[b"nistp256", point, b"ssh:"]);
    let bitcoin = EcdsaKeyPair::generate(&aws::ECDSA_P256K1_SHA256_FIXED_SIGNING).unwrap();
    let good = ecdsa(point);
    let of_length = |length: usize| format!("{good} {}", "x".repeat(length - good.len() - 1));
    for (text, verdict) in [
        (rsa(&[3], 0x80, 255), Ok(())),
        (rsa(&[3], 0x80, 2047), Ok(())),
        (rsa(&[3], 0x7f, 255), Err(WrongSize(2047))),
        (rsa(&[3], 1, 2048), Err(Unreadable)),
        (rsa(&[1], 0x80, 255), Err(Unreadable)),
        (ecdsa(off_curve), Err(Unreadable)),
        (ecdsa(&compressed), Err(Unreadable)),
        (fido(point), Ok(())),
        (fido(off_curve), Err(Unreadable)),
        (line_of("sk-ssh-ed25519@openssh.com", &[&[9; 32], b"ssh:"]), Ok(())),
        (line_of("ssh-dss", &[&[7], &[5], &[3], &[2]]), Err(WrongKind)),
        (to_pem("PUBLIC KEY", &spki(bitcoin.public_key())), Err(WrongKind)),
        (to_pem("CERTIFICATE", b"any"), Err(WrongKind)),
        ("ssh-ed25519-cert-v01@openssh.com AAAA".to_owned(), Err(WrongKind)),
        (of_length(16_384), Ok(())),
        (of_length(16_385), Err(Unreadable)),
    ] {
        assert_eq!(UserKey::find(&text).map(drop), verdict, "{text:.99}");
    }
}

#[tokio::test]
async fn an_rsa_ca_signs_with_sha_512() {
    let pair = RsaKeyPair::generate(KeySize::Rsa2048).unwrap();
    let ca = read_ca(&to_pem("PRIVATE KEY", pair.as_der().unwrap().as_ref())).unwrap();
    let public = UnparsedPublicKey::new(&aws::RSA_PKCS1_2048_8192_SHA512, pair.public_key());
    public.verify(b"message", &ca.sign(b"message".into(), RsaHash::Sha512).await.unwrap()).unwrap();
}

#[test]
fn a_ca_key_file_that_cannot_be_used_is_refused_with_its_reason() {
    let (line, private) = new_key();
    let old_style = to_pem("RSA PRIVATE KEY", b"any").replacen(
        '\n',
        "\nProc-Type: 4,ENCRYPTED\nDEK-Info: AES-128-CBC,00\n\n",
        1,
    );
    for (text, reason) in [
        (line, "holds no private key"),
        (private.repeat(2), "several"),
        (to_pem("ENCRYPTED PRIVATE KEY", b"any"), "has a passphrase"),
        (old_style, "has a passphrase"),
        (to_pem("PRIVATE KEY", b"any"), "damaged"),
        (to_pem("OPENSSH PRIVATE KEY", b"any"), "damaged"),
    ] {
        let error = read_ca(&text).err().unwrap();
        assert!(error.contains(reason), "{error}");
    }
    assert!(read_ca(&(to_pem("EC PARAMETERS", b"any") + &private)).is_ok());
}
