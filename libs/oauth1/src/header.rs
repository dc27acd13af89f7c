//! The `Authorization: OAuth …` header.

use percent_encoding::percent_decode;

use crate::Parameters;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum MalformedHeader {
    #[error("the Authorization header has a parameter that is not written as name=\"value\"")]
    NotAPair,
    #[error("the Authorization header has a quotation mark that is never closed")]
    UnclosedQuote,
    #[error("the Authorization header lacks a comma between two parameters")]
    MissingComma,
}

pub(crate) fn parse(header: &[u8]) -> Result<Parameters, MalformedHeader> {
    let mut parameters = Parameters::default();
    let (scheme, mut rest) = split_before(header.trim_ascii(), |byte| byte.is_ascii_whitespace());
    if !scheme.eq_ignore_ascii_case(b"OAuth") {
        return Ok(parameters);
    }
    loop {
        (_, rest) = split_before(rest, |byte| byte != b',' && !byte.is_ascii_whitespace());
        if rest.is_empty() {
            return Ok(parameters);
        }
        let (name, tail) = split_before(rest, |byte| matches!(byte, b'=' | b',' | b'"'));
        let name = name.trim_ascii();
        let tail = tail.strip_prefix(b"=").filter(|_| !name.is_empty());
        let value;
        (value, rest) = take_value(tail.ok_or(MalformedHeader::NotAPair)?.trim_ascii_start())?;
        // RFC 5849 §3.4.1.3.1: the realm is not signed.
        if !name.eq_ignore_ascii_case(b"realm") {
            parameters.push(decode(name), decode(value));
        }
    }
}

/// Splits off a value, quoted or bare, from what follows it.
fn take_value(input: &[u8]) -> Result<(&[u8], &[u8]), MalformedHeader> {
    let Some(quoted) = input.strip_prefix(b"\"") else {
        let (value, rest) = split_before(input, |byte| byte == b',');
        return Ok((value.trim_ascii_end(), rest));
    };
    let mut escaped = false;
    let (value, rest) = split_before(quoted, |byte| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    });
    let rest = rest.strip_prefix(b"\"").ok_or(MalformedHeader::UnclosedQuote)?;
    match rest.trim_ascii_start() {
        [] | [b',', ..] => Ok((value, rest)),
        _ => Err(MalformedHeader::MissingComma),
    }
}

/// Unlike in a form, `+` is a plus here: clients leave it bare in base64 signatures.
fn decode(part: &[u8]) -> Vec<u8> {
    percent_decode(part).collect()
}

fn split_before(input: &[u8], mut stop: impl FnMut(u8) -> bool) -> (&[u8], &[u8]) {
    input.split_at(input.iter().position(|&byte| stop(byte)).unwrap_or(input.len()))
}
