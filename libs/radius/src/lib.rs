//! A client's side of RADIUS (RFC 2865), with `Message-Authenticator` on every packet (RFC 3579).
//!
//! It is written here because so little is needed, and a client must refuse a reply that lacks that
//! attribute (CVE-2024-3596).

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

pub const MAX_PACKET_BYTES: usize = 4096;
pub const MAX_CODE_BYTES: usize = 128;

const HEADER: usize = 20;
const ACCESS_REQUEST: u8 = 1;
const ACCESS_ACCEPT: u8 = 2;
const ACCESS_REJECT: u8 = 3;
const ACCESS_CHALLENGE: u8 = 11;
const STATUS_SERVER: u8 = 12;

const USER_NAME: u8 = 1;
const USER_PASSWORD: u8 = 2;
const REPLY_MESSAGE: u8 = 18;
const STATE: u8 = 24;
const CALLING_STATION_ID: u8 = 31;
const NAS_IDENTIFIER: u8 = 32;
const MESSAGE_AUTHENTICATOR: u8 = 80;

/// Each is sent as the same bytes however often, so that a server can tell a repeat.
pub struct Request<'a> {
    secret: &'a [u8],
    bytes: Vec<u8>,
}

/// What a server is asked about.
pub struct Question<'a> {
    pub user: &'a str,
    pub code: &'a str,
    /// From the challenge that this answers, or empty.
    pub state: &'a [u8],
    /// The browser's, or empty.
    pub address: &'a str,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Reply {
    Accept,
    Reject,
    Challenge { message: String, state: Vec<u8> },
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("a name or a code is too long for RADIUS")]
    TooLong,
    #[error("its reply is not a RADIUS answer to the request")]
    Malformed,
    #[error("its reply does not verify with the shared secret")]
    Forged,
    #[error("its reply has no Message-Authenticator")]
    Unsigned,
}

impl<'a> Request<'a> {
    /// `random` must never be used again, since it keeps the code secret.
    pub fn access(
        secret: &'a [u8],
        random: [u8; 17],
        question: &Question<'_>,
    ) -> Result<Self, Error> {
        if question.code.len() > MAX_CODE_BYTES {
            return Err(Error::TooLong);
        }
        let attributes = [
            (USER_NAME, question.user.as_bytes()),
            (USER_PASSWORD, &hide(question.code.as_bytes(), secret, &random[1..])),
            (STATE, question.state),
            (CALLING_STATION_ID, question.address.as_bytes()),
        ];
        Self::new(ACCESS_REQUEST, secret, random, &attributes)
    }

    /// RFC 5997. A server that knows it answers without looking at any account.
    pub fn status(secret: &'a [u8], random: [u8; 17]) -> Result<Self, Error> {
        Self::new(STATUS_SERVER, secret, random, &[])
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn read_reply(&self, datagram: &[u8]) -> Result<Reply, Error> {
        let [code, id, high, low, ..] = *datagram else { return Err(Error::Malformed) };
        // What follows the stated length is padding.
        let packet = datagram.get(..u16::from_be_bytes([high, low]).into());
        let packet = packet
            .filter(|it| it.len() >= HEADER && id == self.bytes[1])
            .ok_or(Error::Malformed)?;
        let attributes = attributes(packet).ok_or(Error::Malformed)?;
        let all =
            |wanted| attributes.iter().filter(move |it| it.0 == wanted).map(|it| it.1.clone());

        // Both checks cover the reply with the request's authenticator in the place of its own.
        let mut covered = [&packet[..4], &self.bytes[4..HEADER], &packet[HEADER..]].concat();
        if Md5::digest([&covered, self.secret].concat())[..] != packet[4..HEADER] {
            return Err(Error::Forged);
        }
        let signature = all(MESSAGE_AUTHENTICATOR).next().ok_or(Error::Unsigned)?;
        covered[signature.clone()].fill(0);
        mac(self.secret, &covered)?.verify_slice(&packet[signature]).map_err(|_| Error::Forged)?;

        match code {
            ACCESS_ACCEPT => Ok(Reply::Accept),
            ACCESS_REJECT => Ok(Reply::Reject),
            ACCESS_CHALLENGE => {
                let lines: Vec<_> =
                    all(REPLY_MESSAGE).map(|at| String::from_utf8_lossy(&packet[at])).collect();
                let state = all(STATE).next().map(|at| packet[at].to_vec()).unwrap_or_default();
                Ok(Reply::Challenge { message: lines.join("\n"), state })
            }
            _ => Err(Error::Malformed),
        }
    }

    fn new(
        code: u8,
        secret: &'a [u8],
        [id, authenticator @ ..]: [u8; 17],
        given: &[(u8, &[u8])],
    ) -> Result<Self, Error> {
        let mut bytes = [&[code, id, 0, 0][..], &authenticator].concat();
        // The signature goes first, where no chosen prefix can come before it.
        let own = [(MESSAGE_AUTHENTICATOR, &[0; 16][..]), (NAS_IDENTIFIER, b"gatepass")];
        for (kind, value) in own.iter().chain(given).filter(|(_, value)| !value.is_empty()) {
            bytes.extend([*kind, (value.len() + 2).try_into().map_err(|_| Error::TooLong)?]);
            bytes.extend_from_slice(value);
        }
        let length = u16::try_from(bytes.len()).map_err(|_| Error::TooLong)?;
        bytes[2..4].copy_from_slice(&length.to_be_bytes());
        let signature = mac(secret, &bytes)?.finalize().into_bytes();
        bytes[HEADER + 2..HEADER + 18].copy_from_slice(&signature);
        Ok(Self { secret, bytes })
    }
}

/// The type of each, and where its value is.
fn attributes(packet: &[u8]) -> Option<Vec<(u8, std::ops::Range<usize>)>> {
    let (mut found, mut at) = (Vec::new(), HEADER);
    while at < packet.len() {
        let end = at + usize::from(*packet.get(at + 1)?);
        packet.get(at + 2..end)?;
        found.push((packet[at], at + 2..end));
        at = end;
    }
    Some(found)
}

/// RFC 2865 §5.2.
fn hide(code: &[u8], secret: &[u8], authenticator: &[u8]) -> Vec<u8> {
    let mut hidden = code.to_vec();
    hidden.resize(code.len().max(1).next_multiple_of(16), 0);
    let mut previous = authenticator;
    for block in hidden.chunks_mut(16) {
        let pad = Md5::digest([secret, previous].concat());
        block.iter_mut().zip(pad).for_each(|(byte, pad)| *byte ^= pad);
        previous = block;
    }
    hidden
}

fn mac(secret: &[u8], bytes: &[u8]) -> Result<Hmac<Md5>, Error> {
    Ok(Hmac::<Md5>::new_from_slice(secret).map_err(|_| Error::TooLong)?.chain_update(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(request: &Request<'_>, code: u8, attributes: &[u8], is_signed: bool) -> Vec<u8> {
        let signature = if is_signed {
            [&[MESSAGE_AUTHENTICATOR, 18][..], &[0; 16]].concat()
        } else {
            Vec::new()
        };
        let mut bytes = [&request.bytes[..HEADER], &signature, attributes].concat();
        (bytes[0], bytes[3]) = (code, bytes.len().try_into().unwrap());
        if is_signed {
            let signature = mac(request.secret, &bytes).unwrap().finalize().into_bytes();
            bytes[22..38].copy_from_slice(&signature);
        }
        let authenticator = Md5::digest([&bytes, request.secret].concat());
        bytes[4..HEADER].copy_from_slice(&authenticator);
        bytes
    }

    #[test]
    fn a_code_is_hidden_as_in_the_rfcs_example() {
        let authenticator = 0x0f40_3f94_7397_8057_bd83_d5cb_98f4_227a_u128.to_be_bytes();
        let expected = 0x0dbe_708d_93d4_13ce_3196_e43f_782a_0aee_u128.to_be_bytes();
        assert_eq!(hide(b"arctangent", b"xyzzy5461", &authenticator), expected);
    }

    #[test]
    fn a_reply_counts_only_if_it_is_whole_and_signed_for_this_request() {
        let request = Request::status(b"secret", [7; 17]).unwrap();
        let good = reply(&request, ACCESS_CHALLENGE, b"\x12\x03a\x18\x03s\x12\x03b", true);
        let expected = Reply::Challenge { message: "a\nb".into(), state: b"s".into() };
        assert_eq!(request.read_reply(&[&good[..], b"padding"].concat()), Ok(expected));
        for at in 0..good.len() {
            let mut changed = good.clone();
            changed[at] ^= 1;
            assert!(
                request.read_reply(&changed).is_err() && request.read_reply(&good[..at]).is_err()
            );
        }
        assert_eq!(
            request.read_reply(&reply(&request, ACCESS_ACCEPT, b"", false)),
            Err(Error::Unsigned)
        );
        let wrongly_signed = [&[MESSAGE_AUTHENTICATOR, 18][..], &[1; 16]].concat();
        assert_eq!(
            request.read_reply(&reply(&request, ACCESS_ACCEPT, &wrongly_signed, false)),
            Err(Error::Forged)
        );
        assert_eq!(
            request.read_reply(&reply(&request, ACCESS_ACCEPT, b"\x12\x00", true)),
            Err(Error::Malformed)
        );
        let mut later = [8; 17];
        later[0] = 7;
        assert_eq!(
            Request::status(b"secret", later).unwrap().read_reply(&good),
            Err(Error::Forged)
        );
    }
}
