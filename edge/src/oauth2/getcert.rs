//! The X.509 certificate that an access token buys.

use axum::extract::State;
use gatepass_model::{text, time::parse_seconds};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::issuer::GetCertificateRequest;

use super::{Error, client::authenticate, request::Call};
use crate::Shared;

/// As in OA4MP's profile: the PEM chain, with no line for the user name.
pub async fn getcert(State(edge): Shared, call: Call) -> Result<String, Error> {
    let client = Some(authenticate(&edge, &call, "/getcert").await?.0.into());
    let access_token = call.access_token()?;
    let certreq = CheckedCsr::from_text(&call.require("certreq")?)
        .map_err(|error| Error::request(text::sentence(error)))?;
    let request = GetCertificateRequest {
        client,
        access_token,
        certificate_request: certreq.der().to_vec(),
        lifetime_seconds: parse_seconds("certlifetime", call.fields.get("certlifetime"))?,
    };
    Ok(edge.tokens().get_certificate(request).await.map_err(Error::bearer)?.into_inner().chain_pem)
}
