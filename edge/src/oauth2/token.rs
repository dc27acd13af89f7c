//! A token's life: made, shown, given up.

use axum::{
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use gatepass_model::{
    ConsumerKey, Scope,
    client::AuthenticatedClient,
    oauth2::{AccessToken, RefreshToken, TokenSecret},
    sign_in::Profile,
    text::non_empty,
};
use gatepass_proto::{
    Fault,
    convert::required,
    issuer::{GetUserInfoRequest, RedeemRequest, RedeemResponse, redeem_request::Proof},
    transactions::{Code, Refresh, RevokeRequest, Tokens},
};
use serde_json::json;

use super::{Error, client::authenticate, device, exchange, json_reply, request::Call, resources};
use crate::Shared;

/// RFC 6749 §4.1.3 and §6.
pub async fn token(State(edge): Shared, call: Call) -> Result<Response, Error> {
    let post_only = || Ok(([(header::ALLOW, "POST")], Error::post_only()).into_response());
    if call.is_get && !call.has_client_credentials() {
        return post_only();
    }
    let (caller, client) = authenticate(&edge, &call, "/token").await?;
    // A query ends up in the logs of proxies, so only staff can allow secrets there.
    if call.is_get && !client.gateway().is_some_and(|gateway| gateway.settings.token_by_get) {
        return post_only();
    }
    let proof = match &*call.require("grant_type")? {
        "authorization_code" => Proof::Code(Code {
            code: call.require("code")?,
            redirect_uri: call.require("redirect_uri")?,
            code_verifier: call.fields.get("code_verifier").to_owned(),
        }),
        "refresh_token" => Proof::Refresh(Refresh {
            refresh_token: RefreshToken::parse(&call.require("refresh_token")?).for_grpc(),
            scope: call
                .fields
                .has("scope")
                .then(|| resources::read_refresh(&edge, call.fields.get("scope")).into()),
        }),
        exchange::GRANT_TYPE => return exchange::exchange(&edge, &call, caller).await,
        device::GRANT_TYPE if edge.features.has_device_flow() && client.gateway().is_none() => {
            Proof::Code(device::poll(&edge, &call).await?)
        }
        _ => {
            return Err(Error::new(
                "unsupported_grant_type",
                format!(
                    "grant_type must be authorization_code, refresh_token or {}.",
                    exchange::GRANT_TYPE
                ),
            ));
        }
    };
    let RedeemResponse {
        tokens,
        id_token,
        clusters_key,
        clusters_signature,
        authorization_details,
        run_as,
    } = edge
        .tokens()
        .redeem(RedeemRequest { client: Some(caller.into()), proof: Some(proof) })
        .await?
        .into_inner();
    let tokens: Tokens = required("tokens", tokens).map_err(Fault::internal)?;
    let scope: Scope = required("scope", tokens.scope).map_err(Fault::internal)?;
    let mut reply = json!({
        "token_type": "Bearer",
        "access_token": AccessToken::parse(&tokens.access_token).for_client(),
        "expires_in": tokens.expires_in,
        "scope": scope.for_client(),
    });
    let optional = [
        ("id_token", id_token),
        ("run_as", run_as),
        ("clusters_key", clusters_key),
        ("clusters_signature", clusters_signature),
    ];
    for (name, value) in optional.into_iter().filter(|(_, value)| !value.is_empty()) {
        reply[name] = value.into();
    }
    if let Ok(details) = authorization_details.parse() {
        reply["authorization_details"] = details;
    }
    if !tokens.refresh_token.is_empty() {
        reply["refresh_token"] = RefreshToken::parse(&tokens.refresh_token).for_client().into();
        reply["refresh_expires_in"] = tokens.refresh_expires_in.into();
    }
    Ok(json_reply(&reply))
}

/// OpenID Connect Core §5.3.
pub async fn userinfo(State(edge): Shared, call: Call) -> Result<Response, Error> {
    let request = GetUserInfoRequest { access_token: call.access_token()? };
    let owner = edge.tokens().get_user_info(request).await.map_err(Error::bearer)?.into_inner();
    let approved = edge.client(&owner.consumer_key).await?.check_approved();
    approved.map_err(|why| Error::new("invalid_token", why.to_string()))?;
    // An issuer of the release before gives no subject.
    let subject = non_empty(&owner.subject).unwrap_or(&owner.username);
    let mut claims = json!({ "sub": subject, "preferred_username": owner.username });
    for (name, value) in
        owner.profile.into_iter().flat_map(|profile| Profile::from(profile).claims())
    {
        claims[name] = value.into();
    }
    Ok(json_reply(&claims))
}

/// RFC 7009. OA4MP's client sends an access token of the grant in place of its own proof.
pub async fn revoke(State(edge): Shared, call: Call) -> Result<(), Error> {
    let (client, bearer) = match call.lone_bearer() {
        // A computer proves nothing anyway, and its certificates work even if the site has turned
        // personal grants off.
        _ if call.fields.get("client_id") == ConsumerKey::COMPUTERS
            && edge.features.personal.is_none() =>
        {
            let (consumer_key, address) = (ConsumerKey::of_computers(), call.address);
            (
                Some(AuthenticatedClient { consumer_key, address, assertion: None }.into()),
                String::new(),
            )
        }
        Some(bearer) if call.fields.get("client_id") != ConsumerKey::COMPUTERS => {
            (None, TokenSecret::parse(bearer).to_string())
        }
        _ => (Some(authenticate(&edge, &call, "/revoke").await?.0.into()), String::new()),
    };
    let token = TokenSecret::parse(&call.require("token")?).to_string();
    edge.access().revoke(RevokeRequest { client, token, bearer }).await.map_err(Error::bearer)?;
    Ok(())
}
