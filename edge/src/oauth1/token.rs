use axum::{
    extract::{Request, State},
    response::Response,
};
use gatepass_proto::transactions::ExchangeRequest;

use super::{Problem, token_reply, verify::VerifiedRequest};
use crate::Shared;

pub async fn token(State(edge): Shared, request: Request) -> Result<Response, Problem> {
    let request = VerifiedRequest::new(&edge, "/token", request).await?;
    let exchange = ExchangeRequest {
        verifier: request.require("oauth_verifier")?.to_owned(),
        // OA4MP's Java client sends none.
        token: String::from_utf8_lossy(request.parameters.get("oauth_token").unwrap_or_default())
            .into_owned(),
        signed: Some(request.signed),
    };
    let access_token = edge.flow().exchange(exchange).await?.into_inner().access_token;
    Ok(token_reply(&access_token, &[], &request.parameters))
}
