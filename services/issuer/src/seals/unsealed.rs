//! A site that has not yet run `gatepass seal grants` has nothing to check the store against. Its
//! requests and grants are taken as they are stored, and only their clients' present terms hold.

use gatepass_model::request::ApprovalRequest;
use gatepass_proto::{Fault, convert::required, transactions as pb};

use super::{CheckedGrant, CheckedRequest, SealedGrant, StoredGrant};

pub(super) fn request(
    seal: &[u8],
    stored: Option<&pb::ApprovalRequest>,
) -> Result<CheckedRequest, Fault> {
    if !seal.is_empty() {
        return Err(no_keys());
    }
    let stored: ApprovalRequest = required("request", stored.cloned()).map_err(Fault::internal)?;
    Ok(CheckedRequest { purpose: stored.purpose, sealed: None })
}

pub(super) fn grant(
    StoredGrant { grant, token_scope, seal, nonce }: StoredGrant,
) -> Result<CheckedGrant, Fault> {
    // Old grants are sealed before the issuer gets its first key, and must work meanwhile.
    if !seal.is_empty() && !SealedGrant::is_adopted(&seal) {
        return Err(no_keys());
    }
    Ok(CheckedGrant { token_scope: token_scope.within(&grant.scope), grant, nonce, seal: None })
}

fn no_keys() -> Fault {
    Fault::unavailable(
        "this site seals, but this issuer has no sealing keys; copy the file from another issuer or a backup",
    )
}
