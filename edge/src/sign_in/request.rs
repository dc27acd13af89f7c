//! What a sign-in is for, and how far it has come.

use gatepass_model::{client::Client, gateway::Gateway, request::ApprovalRequest};
use gatepass_proto::{
    Fault, Reason,
    transactions::{DescribeRequest, Progress},
};

use crate::Edge;

pub struct Described {
    pub request: ApprovalRequest,
    /// It is `None` for the user's own page.
    pub client: Option<Client>,
    pub progress: Progress,
    pub attempts_left: u32,
}

impl Described {
    pub fn gateway(&self) -> Option<&Gateway> {
        self.client.as_ref()?.gateway()
    }
}

pub async fn describe(edge: &Edge, token: &str) -> Result<Described, Fault> {
    if token.is_empty() {
        return Err(Fault::new(
            Reason::TokenUnknown,
            "This address has no oauth_token. The gateway that sent you here could not start its request.",
        ));
    }
    let for_people = |status| match Fault::from(status) {
        Fault { reason: reason @ (Reason::TokenUnknown | Reason::TokenExpired), .. } => Fault::new(
            reason,
            "This request has expired, or its address is incomplete. A request must finish within 15 minutes.",
        ),
        fault => fault,
    };
    let stored = edge
        .flow()
        .describe(DescribeRequest { token: token.to_owned() })
        .await
        .map_err(for_people)?
        .into_inner();
    let (request, client) = edge.open_request(token, &stored).await?;
    Ok(Described {
        request,
        client,
        progress: stored.standing(),
        attempts_left: stored.attempts_left,
    })
}

pub fn check_open(progress: Progress) -> Result<(), Fault> {
    let (reason, message) = match progress {
        Progress::Open => return Ok(()),
        Progress::Approved => {
            (Reason::TokenUsed, "This request has already been approved. Each sign-in works once.")
        }
        Progress::Denied => (Reason::Denied, "This request was denied."),
        Progress::AttemptsExhausted => {
            (Reason::AttemptsExhausted, "This request ended after five failed sign-ins.")
        }
        Progress::Expired | Progress::Unspecified => {
            (Reason::TokenExpired, "This request has expired: it must finish within 15 minutes.")
        }
    };
    Err(Fault::new(reason, message))
}
