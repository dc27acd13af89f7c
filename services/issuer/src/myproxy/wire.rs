//! MyProxy's messages, as bytes.

use der::{Decode, ErrorKind, Tag, asn1::AnyRef};
use rustls::pki_types::CertificateDer;
use secrecy::{ExposeSecret, SecretString};

use super::refusal;

const VERSION: &[u8] = b"VERSION=MYPROXYv2";
const MAX_BYTES: usize = 256 * 1024;

/// `None` means that more bytes are needed.
pub type Parsed<T> = Result<Option<T>, WireError>;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("its answer is not a MyProxy response")]
    NotAResponse,
    #[error("its certificates are not DER")]
    NotDer,
    #[error("its answer is longer than {MAX_BYTES} bytes")]
    TooLong,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Response {
    Ok,
    /// The server's `ERROR` lines, which can quote the user name.
    Refused(Vec<String>),
}

/// Neither the name nor the password can hold a control character, because their types forbid it.
pub(super) fn request(
    username: &str,
    password: Option<&SecretString>,
    lifetime: u32,
) -> SecretString {
    let password = password.map_or("", ExposeSecret::expose_secret);
    let lifetime = lifetime.to_string();
    // `concat` allocates once, and so leaves no stray copy of the password behind.
    [
        "VERSION=MYPROXYv2\nCOMMAND=0\nUSERNAME=",
        username,
        "\nPASSPHRASE=",
        password,
        "\nLIFETIME=",
        &lifetime,
        "\n\0",
    ]
    .concat()
    .into()
}

pub fn response(bytes: &[u8]) -> Parsed<Response> {
    if !bytes.iter().zip(VERSION).all(|(got, expected)| got == expected) {
        return Err(WireError::NotAResponse);
    }
    let Some(end) = bytes.iter().position(|&byte| byte == 0) else { return more(bytes) };
    let message = String::from_utf8_lossy(&bytes[..end]);
    let values = |name| message.lines().filter_map(move |line| line.strip_prefix(name));
    match values("RESPONSE=").next().map(str::trim) {
        Some("0") => Ok(Some(Response::Ok)),
        Some("1") => Ok(Some(Response::Refused(values("ERROR=").map(str::to_owned).collect()))),
        Some("2") => Ok(Some(Response::Refused(vec![refusal::OTHER_PROOF.to_owned()]))),
        _ => Err(WireError::NotAResponse),
    }
}

/// Reads a count, that many certificates and a response. The server may send just a refusal
/// instead, whose text is then the inner error.
pub fn chain(bytes: &[u8]) -> Parsed<Result<Vec<CertificateDer<'static>>, String>> {
    // "V" would be a count of 86, but "E" does not begin a certificate.
    let (count, mut rest) = match bytes {
        [] | [b'V'] => return Ok(None),
        [b'V', b'E', ..] => (0, bytes),
        [count, rest @ ..] => (*count, rest),
    };
    let mut certificates = Vec::new();
    for _ in 0..count {
        let Some((certificate, after)) = split_certificate(rest)? else { return more(bytes) };
        certificates.push(CertificateDer::from(certificate.to_vec()));
        rest = after;
    }
    Ok(response(rest)?.map(|response| match response {
        Response::Ok if certificates.is_empty() => Err("it sent no certificate".to_owned()),
        Response::Ok => Ok(certificates),
        Response::Refused(lines) => Err(refusal::summary(&lines)),
    }))
}

/// Splits `bytes` after the SEQUENCE that they begin with.
fn split_certificate(bytes: &[u8]) -> Parsed<(&[u8], &[u8])> {
    if bytes.first().is_some_and(|&tag| Tag::from_der(&[tag]) != Ok(Tag::Sequence)) {
        return Err(WireError::NotDer);
    }
    match AnyRef::from_der_partial(bytes) {
        Ok((_, rest)) => Ok(Some(bytes.split_at(bytes.len() - rest.len()))),
        Err(error) if matches!(error.kind(), ErrorKind::Incomplete { .. }) => Ok(None),
        Err(_) => Err(WireError::NotDer),
    }
}

fn more<T>(so_far: &[u8]) -> Parsed<T> {
    if so_far.len() > MAX_BYTES { Err(WireError::TooLong) } else { Ok(None) }
}
