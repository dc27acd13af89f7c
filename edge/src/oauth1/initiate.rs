use axum::{
    extract::{Request, State},
    response::Response,
};
use gatepass_model::{
    Lifetime, LifetimeLimits, address,
    request::{CertificateRequest, Purpose},
    text, time,
};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::transactions::open_request::Sender;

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
    if request.gateway.terms().confined {
        return Err(Problem::rejected("A confined gateway gets no X.509 certificate."));
    }
    // Checked now, so that nobody types a password for a request that the CA would refuse.
    let certreq = CheckedCsr::from_text(request.require("certreq")?);
    let certreq = certreq.map_err(|error| {
        Problem::rejected(format!("certreq is refused. {}", text::sentence(error)))
    })?;
    let lifetime =
        String::from_utf8_lossy(request.parameters.get("certlifetime").unwrap_or_default());
    let lifetime_seconds = time::parse_seconds("certlifetime", &lifetime)?;

    let address = address::parse(&request.signed.address)?;
    let purpose = |lifetimes: LifetimeLimits| {
        Purpose::Oauth1(CertificateRequest {
            gateway: request.gateway.to_ref(),
            gateway_address: address,
            callback: callback.as_str().to_owned(),
            der: certreq.der().to_vec(),
            lifetime: lifetimes
                .grant(Lifetime::from_seconds(lifetime_seconds), settings.terms.max_lifetime),
        })
    };
    let sender = Sender::Signed(request.signed.clone());
    let token = edge.begin(sender, request.gateway.terms(), None, purpose).await?;
    Ok(token_reply(&token, &[("oauth_callback_confirmed", "true")], &request.parameters))
}
