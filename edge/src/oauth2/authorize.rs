//! RFC 6749 §4.1.1: begins a transaction, and sends the browser to the sign-in page.

use std::net::IpAddr;

use axum::{extract::State, response::Response};
use gatepass_model::{
    LifetimeLimits, Permission, Scope, Terms,
    client::Client,
    gateway::{GatewaySettings, Pkce},
    ledger::ClientRef,
    personal::Computer,
    request::{Authorization, AuthorizationRequest, DeviceCodes, Freshness, Purpose},
    text::non_empty,
    time::DAY,
};
use gatepass_pages::{Fields, see_other};
use gatepass_proto::{Fault, Reason, convert::or_empty, transactions::open_request::Sender};

use super::{Error, details, personal, request::Call, resources};
use crate::{
    Edge, Shared,
    callback::with_parameters,
    sign_in::{self, dead_end},
};

const MAX_VALUE: usize = 2048;

pub async fn authorize(State(edge): Shared, call: Result<Call, Error>) -> Response {
    let Call { fields, address, .. } = match call {
        Ok(call) => call,
        Err(error) => {
            return dead_end(&edge, &Fault::invalid("request", error.description()), None);
        }
    };
    // §4.1.2.1: until the redirect URI is known to be the gateway's, no error is sent to it.
    let client = match edge.client(fields.get("client_id")).await {
        Ok(client) => client,
        Err(fault) if fault.reason == Reason::GatewayUnknown => {
            return dead_end(&edge, &Fault::invalid("client_id", fault.message), None);
        }
        Err(fault) => return dead_end(&edge, &fault, None),
    };
    if let Err(fault) = check_destination(&client, &fields) {
        return dead_end(
            &edge,
            &fault,
            client.gateway().filter(|gateway| gateway.check_approved().is_ok()),
        );
    }
    // RFC 9207: `iss` tells a gateway with several providers which one is answering.
    let issuer = edge.oauth2_url("");
    let returned = [("iss", &*issuer), ("state", fields.get("state"))];
    let callback =
        with_parameters(fields.get("redirect_uri"), &returned[..=usize::from(fields.has("state"))]);

    let authorization = match &client {
        Client::Computer(terms) => read_personal(&edge, terms, &fields, address),
        Client::Gateway(gateway) => {
            let offered = if gateway.consumer_key.is_of_staff_pages() {
                [Permission::OPENID, Permission::RENEWAL].into_iter().collect()
            } else {
                edge.offered_scope().await
            };
            resources::read_request(&edge, &fields, &gateway.terms(), true).and_then(|services| {
                read_request(&fields, &gateway.settings, &offered, &services, edge.clock.now())
            })
        }
    };
    let asked = async { details::read(&edge, &client, &fields, authorization?).await };
    let asked = match asked.await {
        Ok(asked) => asked,
        Err(error) => {
            return see_other(&with_parameters(
                &callback,
                &[("error", error.code), ("error_description", &error.description())],
            ));
        }
    };
    match begin(&edge, &client, callback, asked, None, address).await {
        Ok(token) => sign_in::redirect(&edge, &token),
        Err(fault) => dead_end(&edge, &fault, client.gateway()),
    }
}

/// Gives the transaction's token.
pub(super) async fn begin(
    edge: &Edge,
    client: &Client,
    callback: String,
    (terms, authorization): (Terms, Authorization),
    device: Option<(DeviceCodes, &str)>,
    address: IpAddr,
) -> Result<String, Fault> {
    let (device, user_code) = device.unzip();
    let name = match client.gateway() {
        Some(gateway) => gateway.name.clone(),
        None => or_empty(authorization.computer.as_deref().map(Computer::label)),
    };
    let (client, limit) = (ClientRef { consumer_key: client.id(), name }, terms.max_lifetime);
    let purpose = |lifetimes: LifetimeLimits| {
        let max_lifetime = lifetimes.max.within(limit);
        Purpose::Oauth2(AuthorizationRequest {
            client,
            callback,
            authorization,
            max_lifetime,
            device,
        })
    };
    edge.begin(Sender::Address(address.to_string()), terms, user_code, purpose).await
}

fn check_destination(client: &Client, fields: &Fields) -> Result<(), Fault> {
    client.check_approved()?;
    if !client.allows_redirect_to(fields.get("redirect_uri")) {
        return Err(Fault::invalid(
            "redirect_uri",
            "The redirect_uri is not exactly one that is registered for this gateway.",
        ));
    }
    if fields.get("state").len() > MAX_VALUE {
        return Err(Fault::invalid(
            "state",
            format!("The state can have at most {MAX_VALUE} bytes."),
        ));
    }
    Ok(())
}

/// Checks what every request must get right, and gives its nonce.
fn read_nonce(fields: &Fields) -> Result<Option<String>, Error> {
    if fields.get("response_type") != "code" {
        return Err(Error::new("unsupported_response_type", "response_type must be code."));
    }
    if !matches!(fields.get("response_mode"), "" | "query") {
        return Err(Error::request("response_mode must be query."));
    }
    for (name, code) in
        [("request", "request_not_supported"), ("request_uri", "request_uri_not_supported")]
    {
        if fields.has(name) {
            return Err(Error::new(code, "Send the parameters in the query."));
        }
    }
    if fields.get("prompt").split(' ').any(|prompt| prompt == "none") {
        return Err(Error::new("login_required", "Every request needs its own sign-in."));
    }
    let nonce = fields.get("nonce");
    if nonce.len() > MAX_VALUE || nonce.contains(char::is_control) {
        return Err(Error::request(format!(
            "The nonce can have at most {MAX_VALUE} bytes, and no control character."
        )));
    }
    Ok(non_empty(nonce.to_owned()))
}

fn read_personal(
    edge: &Edge,
    terms: &Terms,
    fields: &Fields,
    address: IpAddr,
) -> Result<Authorization, Error> {
    let nonce = read_nonce(fields)?;
    // A public client has no secret, so only PKCE keeps another program from using its code.
    let no_pkce =
        || Error::request("PKCE is required: send code_challenge and code_challenge_method=S256.");
    if !fields.has("code_challenge") {
        return Err(no_pkce());
    }
    Ok(Authorization {
        code_challenge: Some(read_challenge(fields, Pkce::Required)?.ok_or_else(no_pkce)?),
        redirect_uri: fields.get("redirect_uri").to_owned(),
        nonce,
        freshness: read_freshness(fields, edge.clock.now())?,
        ..personal::read_request(edge, terms, fields, address)?
    })
}

fn read_request(
    fields: &Fields,
    settings: &GatewaySettings,
    offered: &Scope,
    services: &Scope,
    now: i64,
) -> Result<Authorization, Error> {
    let nonce = read_nonce(fields)?;
    let code_challenge = read_challenge(fields, settings.pkce)?;
    let allowed = Terms::from(&settings.terms).allowed_of(offered);
    // OpenID Connect Core §11 has a request for renewal ignored if it is not allowed. Many clients
    // also ask every site for a name and an address.
    let optional = [Permission::RENEWAL, Permission::PROFILE, Permission::EMAIL];
    let mut scope = Scope::from_names(fields.get("scope")).without_unavailable(&optional, &allowed);
    if !scope.has(&Permission::OPENID) {
        scope = scope.without_unavailable(&optional[1..], &Scope::default());
    }
    let is_allowed = allowed.covers(&scope);
    scope.extend(services.iter().cloned());
    if !is_allowed || !scope.is_useful() {
        return Err(Error::new("invalid_scope", format!("This gateway may ask for: {allowed}.")));
    }
    Ok(Authorization {
        renew_until: scope
            .has(&Permission::RENEWAL)
            .then(|| now + i64::from(settings.terms.renewal_days) * DAY),
        scope,
        redirect_uri: fields.get("redirect_uri").to_owned(),
        code_challenge,
        nonce,
        freshness: read_freshness(fields, now)?,
        ..Authorization::default()
    })
}

fn read_freshness(fields: &Fields, now: i64) -> Result<Freshness, Error> {
    let max_age = match fields.get("max_age").trim() {
        "" => None,
        digits if digits.bytes().all(|byte| byte.is_ascii_digit()) => {
            Some(digits.parse().unwrap_or(u32::MAX))
        }
        _ => return Err(Error::request("max_age must be a whole number of seconds.")),
    };
    let prompt_login = fields.get("prompt").split(' ').any(|prompt| prompt == "login");
    Ok(Freshness { prompt_login, max_age, asked_at: now })
}

/// Something must tie the code to the browser that asked for it (RFC 9700 §2.1.1).
fn read_challenge(fields: &Fields, pkce: Pkce) -> Result<Option<String>, Error> {
    let (challenge, method) = (fields.get("code_challenge"), fields.get("code_challenge_method"));
    let is_hash = challenge.len() == 43
        && challenge.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    // A nonce comes back only in an ID token.
    let has_nonce =
        fields.has("nonce") && Scope::from_names(fields.get("scope")).has(&Permission::OPENID);
    match (challenge, method, pkce) {
        (_, "S256", _) if is_hash => Ok(Some(challenge.to_owned())),
        ("", "", _) if has_nonce => Ok(None),
        ("", "", Pkce::Optional) if fields.has("state") => Ok(None),
        ("", "", Pkce::Optional) => {
            Err(Error::request("Without PKCE, send state, or the scope openid with a nonce."))
        }
        ("", "", Pkce::Required) => Err(Error::request(
            "PKCE is required: send code_challenge and code_challenge_method=S256, or the scope openid with a nonce.",
        )),
        _ => Err(Error::request(
            "PKCE needs code_challenge, as unpadded base64url, and code_challenge_method=S256.",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(query: &str, settings: &GatewaySettings) -> Result<Authorization, &'static str> {
        let fields = Fields::parse(format!("response_type=code&{query}").as_bytes());
        read_request(
            &fields,
            settings,
            &Scope::from_names("openid ssh offline_access"),
            &Scope::default(),
            100,
        )
        .map_err(|error| error.code)
    }

    #[test]
    fn a_code_is_tied_to_its_browser_by_pkce_a_nonce_or_if_staff_allow_it_state() {
        let hash = "a".repeat(43);
        let mut required = GatewaySettings::default();
        required.terms.ssh.enabled = true;
        let optional = GatewaySettings { pkce: Pkce::Optional, ..required.clone() };
        for (query, if_required, if_optional) in [
            (&*format!("scope=ssh&code_challenge={hash}&code_challenge_method=S256"), true, true),
            ("scope=openid&nonce=n", true, true),
            ("scope=ssh&state=s", false, true),
            ("scope=ssh&nonce=n", false, false),
            ("scope=openid", false, false),
            (&format!("scope=openid&nonce=n&state=s&code_challenge={hash}"), false, false),
            (
                "scope=openid&nonce=n&state=s&code_challenge=short&code_challenge_method=S256",
                false,
                false,
            ),
        ] {
            assert_eq!(
                [&required, &optional].map(|it| read(query, it).is_ok()),
                [if_required, if_optional],
                "{query}"
            );
        }
    }

    #[test]
    fn a_gateway_gets_only_what_both_the_site_and_staff_allow() {
        let mut settings = GatewaySettings::default();
        let ask = |scope, settings: &_| read(&format!("nonce=n&scope=openid+{scope}"), settings);
        assert_eq!(ask("ssh", &settings), Err("invalid_scope"));
        assert_eq!(ask("edu.uiuc.ncsa.myproxy.getcert", &settings), Err("invalid_scope"));
        assert_eq!(ask("offline_access", &settings).unwrap().renew_until, None);
        settings.terms.renewal_days = 2;
        assert_eq!(ask("offline_access", &settings).unwrap().renew_until, Some(100 + 2 * DAY));
    }
}
