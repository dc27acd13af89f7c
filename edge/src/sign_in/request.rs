//! What a sign-in is for. At a site that seals, that is what the seal holds, whatever the store says.

use gatepass_model::{gateway::Gateway, transaction};
use gatepass_proto::{
    Fault, Reason,
    convert::{or_empty, or_zero},
    transactions::{DescribeRequest, DescribeResponse, Purpose, describe_response::Standing},
};

use crate::Edge;

/// A transaction, and its gateway unless it is for the user's own page. The gateway has the terms
/// that the user is asked to approve.
pub async fn describe(
    edge: &Edge,
    token: &str,
) -> Result<(DescribeResponse, Option<Gateway>), Fault> {
    if token.is_empty() {
        return Err(Fault::new(
            Reason::TokenUnknown,
            "This address has no oauth_token. The gateway that sent you here could not start its request.",
        ));
    }
    let mut transaction =
        edge.flow().describe(DescribeRequest { token: token.to_owned() }).await?.into_inner();
    let sealed = edge.open_seal(token, &transaction.seal).await?;
    if let Some(sealed) = &sealed {
        transaction = as_sealed(&sealed.purpose, transaction);
    }
    if transaction.purpose() == Purpose::Account {
        return Ok((transaction, None));
    }
    let mut gateway = edge.lookup(&transaction.consumer_key).await?;
    if let Some(sealed) = sealed {
        gateway.settings.terms = sealed.terms;
    }
    Ok((transaction, Some(gateway)))
}

fn as_sealed(purpose: &transaction::Purpose, stored: DescribeResponse) -> DescribeResponse {
    DescribeResponse {
        consumer_key: or_empty(purpose.gateway().map(|gateway| &gateway.consumer_key)),
        lifetime_seconds: or_zero(purpose.lifetime()),
        purpose: Purpose::from(purpose).into(),
        callback: or_empty(purpose.callback()),
        authorization: purpose.authorization().cloned().map(Into::into),
        ..stored
    }
}

pub fn check_open(transaction: &DescribeResponse) -> Result<(), Fault> {
    let (reason, message) = match transaction.standing() {
        Standing::Open => return Ok(()),
        Standing::Approved => {
            (Reason::TokenUsed, "This request has already been approved. Each sign-in works once.")
        }
        Standing::Denied => (Reason::Denied, "This request was denied."),
        Standing::AttemptsExhausted => {
            (Reason::AttemptsExhausted, "This request ended after five failed sign-ins.")
        }
        Standing::Expired | Standing::Unspecified => {
            (Reason::TokenExpired, "This request has expired: it must finish within 15 minutes.")
        }
    };
    Err(Fault::new(reason, message))
}
