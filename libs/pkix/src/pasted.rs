//! Finds a public key in text that has been through editors, mail and chat.
//!
//! PEM armour is not relied on, since it is the first thing to be mangled. A DER value states its
//! own length, so it is enough to drop the white space and try each place where one could begin.

use der::{Decode as _, Header, Tag};
use ssh_key::{
    encoding::{Decode, Decoder},
    public::KeyData,
};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::{
    Curve, GatewayKey, KeyError, RsaKey,
    text::{decode_base64, decode_text},
};

pub(crate) const MAX_BYTES: usize = 32 * 1024;

/// How an OpenSSH public key of each type begins in base64.
const SSH_RSA: &str = "AAAAB3NzaC1yc2E";
const SSH_OTHERS: [&str; 2] = ["AAAAE2VjZHNhLXNoYTIt", "AAAAB3NzaC1kc3M"];
/// The same for each curve, with the byte at which its point begins.
const SSH_CURVES: [(&str, Curve, usize); 3] = [
    ("AAAAC3NzaC1lZDI1NTE5", Curve::Ed25519, 19),
    ("AAAAE2VjZHNhLXNoYTItbmlzdHAyNTY", Curve::P256, 39),
    ("AAAAE2VjZHNhLXNoYTItbmlzdHAzODQ", Curve::P384, 39),
];

/// Text that marks a private key, as it reads with no white space or quotation marks.
const PRIVATE_MARKS: [&str; 9] = [
    "PRIVATEKEY-",
    "PRIVATEKEY\u{2013}",
    "PRIVATEKEY\u{2014}",
    "PRIVATEKEYBLOCK",
    "PuTTY-User-Key-File",
    "privateExponent",
    "b3BlbnNzaC1rZXktdjE", // "openssh-key-v1"
    ",d:",                 // a private JSON Web Key
    "{d:",
];

pub(crate) fn find_key(input: &[u8]) -> Result<GatewayKey, KeyError> {
    if holds_private_key(input) {
        return Err(KeyError::Private);
    }
    if input.len() > MAX_BYTES {
        return Err(KeyError::Oversized);
    }
    if let Some(found) = read_der(input) {
        return found.key;
    }
    let text = compact(input);
    if text.is_empty() {
        return Err(KeyError::Empty);
    }

    let mut found: Vec<_> =
        der_values(&text).filter_map(|der| read_der(&der)).chain(ssh_keys(&text)).collect();
    // In a certificate chain, the gateway's key is the leaf's.
    if found.iter().any(|found| !found.is_ca) {
        found.retain(|found| !found.is_ca);
    }
    found.dedup_by(|a, b| a.key == b.key);
    match found.pop() {
        Some(_) if !found.is_empty() => Err(KeyError::Several),
        Some(only) => only.key,
        None if SSH_OTHERS.iter().any(|start| text.contains(start)) => Err(KeyError::OtherKind),
        None => Err(KeyError::Unreadable),
    }
}

/// Whether `input` holds a private key, or the start of one, and so must not be shown again.
pub fn holds_private_key(input: &[u8]) -> bool {
    let text = compact(input);
    begins_private_der(input)
        || PRIVATE_MARKS.iter().any(|mark| text.contains(mark))
        || der_starts(&text).any(|start| begins_private_der(&decode_prefix(start, 24)))
}

struct Found {
    key: Result<GatewayKey, KeyError>,
    is_ca: bool,
}

fn read_der(der: &[u8]) -> Option<Found> {
    let (key, is_ca) = match X509Certificate::from_der(der) {
        Ok((_, certificate)) => {
            (GatewayKey::from_der(certificate.public_key().raw), certificate.is_ca())
        }
        Err(_) => match GatewayKey::from_der(der) {
            Err(KeyError::Unreadable) => (RsaKey::from_pkcs1(der).map(GatewayKey::Rsa), false),
            key => (key, false),
        },
    };
    (key != Err(KeyError::Unreadable)).then_some(Found { key, is_ca })
}

fn ssh_keys(text: &str) -> impl Iterator<Item = Found> {
    let on_curves = SSH_CURVES.into_iter().flat_map(move |(start, curve, offset)| {
        text.match_indices(start).filter_map(move |(at, _)| {
            let blob = decode_prefix(&text[at..], 184);
            let point = blob.get(offset..offset + curve.layout().1)?;
            Some(Found { key: GatewayKey::on_curve(curve, point), is_ca: false })
        })
    });
    let rsa = text.match_indices(SSH_RSA).filter_map(|(at, _)| {
        let blob = decode_prefix(&text[at..], 4096);
        let data = KeyData::decode(&mut Decoder::from_bytes(&blob).ok()?).ok()?;
        let rsa = data.rsa()?;
        let key = GatewayKey::rsa(rsa.n().as_bytes(), rsa.e().as_bytes());
        Some(Found { key, is_ca: false })
    });
    rsa.chain(on_curves)
}

/// Drops white space, escaped line breaks, and the quoting of mail and source code.
fn compact(input: &[u8]) -> String {
    let mut text = decode_text(input).replace("\\r", "").replace("\\n", "");
    text.retain(|c| {
        !c.is_whitespace() && !matches!(c, '>' | '"' | '\'' | '\\' | '\u{200b}' | '\u{feff}')
    });
    text
}

/// In base64, a SEQUENCE begins with `M`.
fn der_starts(text: &str) -> impl Iterator<Item = &str> {
    text.match_indices('M').map(|(at, _)| &text[at..])
}

/// Each whole SEQUENCE that opens as a key or a certificate does, other than those inside another.
fn der_values(text: &str) -> impl Iterator<Item = Vec<u8>> {
    let (mut unread, mut false_starts) = (text.len(), 0);
    der_starts(text).filter_map(move |start| {
        // Each false start decodes the rest of the text, so there must not be many.
        if start.len() > unread || false_starts == 16 {
            return None;
        }
        let head = decode_prefix(start, 12);
        let (
            length,
            [0x02, 0x41 | 0x81 | 0x82, ..]
            | [0x30, 0x82, ..]
            | [0x30, _, 0x06, ..]
            | [0x30, 0x81, _, 0x06 | 0xa0, ..],
        ) = sequence(&head)?
        else {
            return None;
        };
        let mut der = decode_prefix(start, length.div_ceil(3) * 4);
        if der.len() < length {
            false_starts += 1;
            return None;
        }
        der.truncate(length);
        unread = start.len() - length * 4 / 3;
        Some(der)
    })
}

fn begins_private_der(der: &[u8]) -> bool {
    matches!(
        sequence(der).map(|(_, content)| content),
        Some(
            [0x02, 1, 0, 0x02, 0x41 | 0x81 | 0x82, ..] // PKCS#1
            | [0x02, 1, 0 | 1, 0x30, _, 0x06, ..] // PKCS#8
            | [0x02, 1, 1, 0x04, 0x20..=0x42, ..] // SEC 1
            | [0x02, 1, 3, 0x30, 0x80..=0x82, ..] // PKCS#12
            | [0x30, _, 0x06, 9, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 5, ..] // encrypted PKCS#8
        )
    )
}

/// The length of the SEQUENCE that `der` begins, header included, and the start of its content.
fn sequence(der: &[u8]) -> Option<(usize, &[u8])> {
    let (header, content) = Header::from_der_partial(der).ok()?;
    let length = der.len() - content.len() + usize::try_from(header.length()).ok()?;
    (header.tag() == Tag::Sequence).then_some((length, content))
}

/// Decodes the base64 that `text` begins with, up to `limit` characters of it.
fn decode_prefix(text: &str, limit: usize) -> Vec<u8> {
    let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/');
    let length = text.bytes().take(limit).take_while(is_base64).count();
    decode_base64(&text[..length]).unwrap_or_default()
}
