//! The site's storage and APIs: how a request names them, and each one's own issuer URL.

use std::sync::Arc;

use axum::{
    Extension,
    body::Bytes,
    extract::State,
    response::Response,
    routing::{MethodRouter, get, post},
};
use gatepass_config::{Features, Profile, Resource};
use gatepass_model::{ResourceId, Scope, Terms, text};
use gatepass_pages::{ClientAddress, Fields};
use gatepass_proto::issuer::{
    GetResourceKeysRequest, IntrospectRequest, SignForResourceRequest,
    key_service_client::KeyServiceClient,
};
use serde_json::{Value, json};

use super::{Error, exchange, introspect, json_reply, request::Call};
use crate::{Edge, Shared};

type Id = Extension<ResourceId>;

pub fn routes(features: &Features) -> Vec<(String, MethodRouter<Arc<Edge>>)> {
    let mut routes = vec![("/resources".to_owned(), get(list))];
    for (id, resource) in features.resources.iter() {
        let mut own = vec![
            ("/.well-known/openid-configuration", get(metadata)),
            ("/.well-known/oauth-authorization-server", get(metadata)),
            ("/jwks", get(jwks)),
            ("/introspect", post(introspect)),
        ];
        own.extend(resource.sign.as_ref().map(|_| ("/sign", post(sign))));
        let placed = |(route, handler): (&str, MethodRouter<_>)| {
            (format!("/resources/{id}{route}"), handler.layer(Extension(id.clone())))
        };
        routes.extend(own.into_iter().map(placed));
    }
    routes
}

/// Each of those that these audiences or ids name, once.
pub fn named<'a>(
    edge: &'a Edge,
    names: &[&str],
) -> Result<Vec<(&'a ResourceId, &'a Resource)>, Error> {
    let unknown = || {
        Error::new(
            "invalid_target",
            format!("No resource has that audience. {} lists them.", edge.oauth2_url("/resources")),
        )
    };
    let found = names.iter().map(|name| edge.features.resources.find(name).ok_or_else(unknown));
    let mut found = found.collect::<Result<Vec<_>, _>>()?;
    found.sort_by_key(|(id, _)| *id);
    found.dedup_by_key(|(id, _)| *id);
    Ok(found)
}

/// What a request for approval asks of the resources, cut to what the site offers. With no `resource`,
/// it is for those of the client's that know a name in the scope.
pub fn read_request(
    edge: &Edge,
    fields: &Fields,
    terms: &Terms,
    is_gateway: bool,
) -> Result<Scope, Error> {
    let (names, mut scope) = (fields.get("scope"), Scope::default());
    let mut wanted = named(edge, &fields.all("resource"))?;
    if wanted.is_empty() {
        let own = edge.features.resources.iter().filter(|(id, _)| terms.resources.contains(id));
        wanted.extend(own.filter(|(_, it)| names.split_whitespace().any(|name| it.knows(name))));
    }
    for (id, resource) in wanted {
        let allowed = edge.features.check_resource(id, terms, is_gateway);
        allowed.map_err(|why| Error::new("invalid_target", why))?;
        let offered = &resource.offered;
        let outside = || {
            Error::new(
                "invalid_scope",
                format!("For the resource {id}, ask within: {}.", offered.for_client()),
            )
        };
        let mut asked =
            resource.read(id, names, 0).map_err(|why| Error::new("invalid_scope", why.message))?;
        if asked.is_empty() {
            // A gateway must say what it needs. A person's own computer may have it all.
            if is_gateway {
                return Err(outside());
            }
            asked.extend(offered.iter().cloned());
        }
        for each in asked {
            offered.part_of(&each).next().ok_or_else(outside)?;
            scope.extend(offered.part_of(&each));
        }
        scope.extend(resource.login(id));
    }
    Ok(scope)
}

/// A refresh names no resource, so each that knows one of its names is meant.
pub fn read_refresh(edge: &Edge, names: &str) -> Scope {
    let (mut scope, all) = (Scope::from_names(names), edge.features.resources.iter());
    scope.extend(all.flat_map(|(id, resource)| resource.read(id, names, 0).unwrap_or_default()));
    scope
}

async fn list(State(edge): Shared) -> Response {
    let computer = edge.features.computer();
    let listed = edge.features.resources.iter().map(|(id, resource)| {
        json!({
            "id": id,
            "name": resource.name,
            "audience": resource.audience,
            "issuer": edge.features.issuer_of(id),
            "profile": if resource.profile == Profile::Wlcg { "wlcg" } else { "api" },
            "scopes": scopes(resource),
            "personal": computer.as_ref().is_some_and(|it| it.terms().resources.contains(id)),
            "logs_in": resource.sign.is_some(),
        })
    });
    json_reply(&listed.collect::<Value>())
}

async fn metadata(State(edge): Shared, Extension(id): Id) -> Response {
    let issuer = edge.features.issuer_of(&id);
    json_reply(&json!({
        "issuer": issuer,
        "jwks_uri": format!("{issuer}/jwks"),
        "introspection_endpoint": format!("{issuer}/introspect"),
        "introspection_endpoint_auth_methods_supported": ["none"],
        "authorization_endpoint": edge.oauth2_url("/authorize"),
        "token_endpoint": edge.oauth2_url("/token"),
        "grant_types_supported": [exchange::GRANT_TYPE],
        "response_types_supported": ["code"],
        "scopes_supported": edge.features.resources.get(&id).map(scopes),
    }))
}

async fn jwks(State(edge): Shared, Extension(id): Id) -> Result<Response, Error> {
    let request = GetResourceKeysRequest { resource: id.into() };
    let keys = KeyServiceClient::new(edge.issuer.clone()).get_resource_keys(request).await?;
    Ok(json_reply(&keys.get_ref().jwks))
}

/// The service has no credential of its own. Whoever has a token can read its claims anyway.
async fn introspect(State(edge): Shared, Extension(id): Id, call: Call) -> Result<Response, Error> {
    let request =
        IntrospectRequest { client: None, token: call.require("token")?, resource: id.into() };
    introspect::describe(&edge, request).await
}

/// As `FirecREST` asks: JSON with the key and the caller's token, for the bare certificate.
async fn sign(
    State(edge): Shared,
    Extension(id): Id,
    Extension(address): ClientAddress,
    body: Bytes,
) -> Result<String, Error> {
    let body: Value = serde_json::from_slice(&body).unwrap_or_default();
    let member = |name: &str| {
        let missing = || Error::request("Send a JSON object with PublicKey, and the token in OTT.");
        body[name].as_str().map(|it| text::trim(it).to_owned()).ok_or_else(missing)
    };
    let request = SignForResourceRequest {
        resource: id.into(),
        token: member("OTT")?,
        public_key: member("PublicKey")?,
        address: address.to_string(),
    };
    Ok(edge
        .tokens()
        .sign_for_resource(request)
        .await
        .map_err(Error::bearer)?
        .into_inner()
        .certificate)
}

fn scopes(resource: &Resource) -> Value {
    resource.offered.for_client().split(' ').collect()
}
