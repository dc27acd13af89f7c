//! MyProxy's messages, as bytes.

use gatepass_model::text;
use rustls::pki_types::CertificateDer;
use secrecy::{ExposeSecret, SecretString};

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
    /// With the server's words, which can quote the user name.
    Refused(String),
    /// The server would refuse anyone, so no password was tried.
    Broken(&'static str),
}

/// Neither the name nor the password holds a control character: their types see to that.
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
        Some("1") => Ok(Some(refusal(&values("ERROR=").collect::<Vec<_>>()))),
        Some("2") => Ok(Some(Response::Refused("it wants another kind of proof".to_owned()))),
        _ => Err(WireError::NotAResponse),
    }
}

/// Only the start of the first line is judged, where no user's text can stand. A user who could
/// pass a refusal off as a fault would get uncounted guesses.
fn refusal(lines: &[&str]) -> Response {
    match lines.first() {
        Some(line)
            if line.starts_with(
                "\"<anonymous>\" not authorized by server's authorized_retrievers",
            ) =>
        {
            Response::Broken("its authorized_retrievers does not admit anonymous clients")
        }
        Some(line) if line.starts_with("unable to initialize PAM") => {
            Response::Broken("it cannot start PAM")
        }
        _ => Response::Refused(text::printable(&lines.join("; ")).chars().take(300).collect()),
    }
}

/// A count, that many certificates and a response, or else just a refusal, whose text is the error.
pub fn chain(bytes: &[u8]) -> Parsed<Result<Vec<CertificateDer<'static>>, String>> {
    // "V" would be a count of 86, but "E" does not begin a certificate.
    let (count, mut rest) = match bytes {
        [] | [b'V'] => return Ok(None),
        [b'V', b'E', ..] => (0, bytes),
        [count, rest @ ..] => (*count, rest),
    };
    let mut certificates = Vec::new();
    for _ in 0..count {
        let Some((certificate, after)) =
            der_length(rest)?.and_then(|length| rest.split_at_checked(length))
        else {
            return more(bytes);
        };
        certificates.push(CertificateDer::from(certificate.to_vec()));
        rest = after;
    }
    Ok(response(rest)?.map(|response| match response {
        Response::Ok if certificates.is_empty() => Err("it sent no certificate".to_owned()),
        Response::Ok => Ok(certificates),
        Response::Refused(text) => Err(text),
        Response::Broken(why) => Err(why.to_owned()),
    }))
}

/// The whole length of the SEQUENCE that `bytes` begins with.
fn der_length(bytes: &[u8]) -> Parsed<usize> {
    match *bytes {
        [0x30, short @ ..=0x7f, ..] => Ok(Some(2 + usize::from(short))),
        [0x30, 0x81, length, ..] => Ok(Some(3 + usize::from(length))),
        [0x30, 0x82, high, low, ..] => Ok(Some(4 + usize::from(u16::from_be_bytes([high, low])))),
        [] | [0x30] | [0x30, 0x81 | 0x82] | [0x30, 0x82, _] => Ok(None),
        _ => Err(WireError::NotDer),
    }
}

fn more<T>(so_far: &[u8]) -> Parsed<T> {
    if so_far.len() > MAX_BYTES { Err(WireError::TooLong) } else { Ok(None) }
}
