use axum::{
    extract::{Request, State},
    response::Response,
};
use gatepass_model::{
    Lifetime, LifetimeLimits, address,
    gateway::GatewayRef,
    text, time,
    transaction::{CertificateRequest, Purpose},
};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{convert::or_zero, transactions::BeginRequest};
use gatepass_secrets::token;

use super::{Problem, token_reply, verify::VerifiedRequest};
use crate::{Shared, callback::Callback};

pub async fn initiate(State(edge): Shared, request: Request) -> Result<Response, Problem> {
    let request = VerifiedRequest::new(&edge, "/initiate", request).await?;
    let settings = &request.gateway.settings;

    let callback = Callback::new(request.require("oauth_callback")?).map_err(Problem::rejected)?;
    if !settings.callback_origins.is_empty()
        && !settings.callback_origins.contains(&callback.origin())
    {
        let allowed = settings.callback_origins.join(", ");
        return Err(Problem::rejected(format!(
            "This gateway's oauth_callback must be at: {allowed}."
        )));
    }
    // Checked now, so that nobody types a password for a request that the CA would refuse.
    let certreq = CheckedCsr::from_text(request.require("certreq")?);
    let certreq = certreq.map_err(|error| {
        Problem::rejected(format!("certreq is refused. {}", text::sentence(error)))
    })?;
    let lifetime =
        String::from_utf8_lossy(request.parameters.get("certlifetime").unwrap_or_default());
    let lifetime_seconds = time::parse_seconds("certlifetime", &lifetime)?;

    let (token, address) = (token::secret(), address::parse(&request.signed.address)?);
    let purpose = |lifetimes: LifetimeLimits| {
        Purpose::Oauth1(CertificateRequest {
            gateway: GatewayRef {
                consumer_key: request.gateway.consumer_key.clone(),
                name: request.gateway.name.clone(),
            },
            gateway_address: address,
            callback: callback.as_str().to_owned(),
            der: certreq.der().to_vec(),
            lifetime: lifetimes
                .grant(Lifetime::from_seconds(lifetime_seconds), settings.terms.max_lifetime),
        })
    };
    let begin = BeginRequest {
        seal: edge.seal(&token, &settings.terms, purpose).await?,
        token: token.clone(),
        callback: callback.as_str().to_owned(),
        certificate_request: certreq.der().to_vec(),
        lifetime_seconds,
        max_lifetime_seconds: or_zero(settings.terms.max_lifetime),
        gateway_name: request.gateway.name,
        signed: Some(request.signed),
    };
    edge.flow().begin(begin).await?;
    Ok(token_reply(&token, &[("oauth_callback_confirmed", "true")], &request.parameters))
}
