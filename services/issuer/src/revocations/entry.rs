//! One entry of the log, as the issuer keeps it.

use gatepass_model::serial;
use gatepass_proto::transactions::Revocation;
use prost::Message;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Entry {
    pub number: i64,
    /// The gRPC message, with no number.
    pub content: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct GrantKey(pub [u8; 16]);

impl Entry {
    /// Nodes act on what is signed, so nothing is kept that could touch another CA's certificates.
    pub fn new(mut message: Revocation) -> Self {
        message.certificates.retain(|certificate| serial::RANGE.contains(&certificate.serial));
        if GrantKey::parse(&message.grant_id).is_none() {
            (message.grant_id, message.ends_grant) = (String::new(), false);
        }
        message.gateway.take_if(|gateway| gateway.digest.len() != 32);
        let number = std::mem::take(&mut message.number);
        Self { number, content: message.encode_to_vec() }
    }

    pub fn message(&self) -> Revocation {
        Revocation { number: self.number, ..Revocation::decode(&*self.content).unwrap_or_default() }
    }
}

impl GrantKey {
    pub fn parse(id: &str) -> Option<Self> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(id, &mut bytes).ok().map(|()| Self(bytes))
    }

    pub fn ended_by(message: &Revocation) -> Option<Self> {
        Self::parse(&message.grant_id).filter(|_| message.ends_grant)
    }
}

#[cfg(test)]
mod tests {
    use gatepass_proto::transactions::revocation::Certificate;

    use super::*;

    #[test]
    fn it_keeps_no_serial_that_is_not_ours() {
        let certificates =
            [0, 17, serial::RANGE.start].map(|serial| Certificate { serial, until: 9 });
        let entry = Revocation { certificates: certificates.into(), ..Revocation::default() };
        assert_eq!(Entry::new(entry).message().certificates, [certificates[2]]);
    }
}
