use axum::extract::{Request, State};
use gatepass_proto::transactions::{CollectRequest, CollectResponse};

use super::{Problem, verify::VerifiedRequest};
use crate::Shared;

/// No parameter is returned from here: one named `username` would pose as the user.
pub async fn getcert(State(edge): Shared, request: Request) -> Result<String, Problem> {
    let request = VerifiedRequest::new(&edge, "/getcert", request).await?;
    let access_token = request.require("oauth_token")?.to_owned();
    let collect = CollectRequest { signed: Some(request.signed), access_token };
    let CollectResponse { username, chain_pem } = edge.flow().collect(collect).await?.into_inner();
    Ok(format!("username={username}\n{chain_pem}"))
}
