//! The seal on a request, from its arrival until the user approves it.
//!
//! The edge seals what the gateway has asked for, and the transactions service keeps the seal. The
//! sign-in page and the issuer both go by what the seal holds, so the user approves what they see.

use gatepass_model::{personal::UserCode, request::ApprovalRequest};
use gatepass_secrets::token;
use prost::Message;

use crate::{Fault, Reason, convert::released_terms, transactions as pb};

/// The length of what [`token::derive`] gives.
const MAC_BYTES: usize = 64;

/// `name` is the request's token, or in the device flow its user code.
pub fn seal(key: &str, name: &str, request: ApprovalRequest) -> Vec<u8> {
    let content =
        pb::ApprovalRequest { released_terms: released_terms(&request.terms), ..request.into() }
            .encode_to_vec();
    [mac(key, name, &content).as_bytes(), &content].concat()
}

/// Gives nothing unless one of the keys made this seal for this token's request.
pub fn open(keys: &[String], token: &str, seal: &[u8]) -> Option<ApprovalRequest> {
    let (given, content) = seal.split_at_checked(MAC_BYTES)?;
    let (given, name) = (str::from_utf8(given).ok()?, UserCode::of_token(token).unwrap_or(token));
    keys.iter().find(|key| token::same(&mac(key, name, content), given))?;
    pb::ApprovalRequest::decode(content).ok()?.try_into().ok()
}

/// What a user is told of a request that has a bad seal.
pub fn refusal() -> Fault {
    Fault::new(
        Reason::TokenUnknown,
        "This site's record of the request cannot be trusted, so nothing was issued.",
    )
}

fn mac(key: &str, name: &str, content: &[u8]) -> String {
    token::derive(key, &[name.as_bytes(), content])
}

#[cfg(test)]
mod tests {
    use gatepass_model::{Terms, request::Purpose};

    use super::*;

    fn request() -> ApprovalRequest {
        ApprovalRequest {
            purpose: Purpose::Account,
            terms: Terms { renewal_days: 3, ..Terms::default() },
            expires_at: 7,
        }
    }

    #[test]
    fn a_seal_opens_only_whole_with_its_key_and_its_token() {
        let (keys, sealed) =
            (["next".to_owned(), "ours".to_owned()], seal("ours", "token", request()));
        let opened = open(&keys, "token", &sealed).unwrap();
        assert_eq!((opened.terms, opened.expires_at), (request().terms, 7));
        assert!(open(&keys[..1], "token", &sealed).is_none());
        assert!(open(&keys, "another", &sealed).is_none());
        for index in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[index] ^= 1;
            assert!(
                open(&keys, "token", &changed).is_none()
                    && open(&keys, "token", &sealed[..index]).is_none()
            );
        }
    }

    #[test]
    fn a_devices_request_opens_only_for_a_token_that_its_code_bought() {
        let [ours, theirs] = [1, 2].map(|byte| UserCode::from_random([byte; 16]));
        let (keys, sealed) = (["key".to_owned()], seal("key", &ours.to_string(), request()));
        assert!(open(&keys, &ours.token("secret"), &sealed).is_some());
        assert!(open(&keys, &theirs.token("secret"), &sealed).is_none());
    }
}
