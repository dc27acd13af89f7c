//! The site's clusters, and the credentials for them that an access token buys.

use axum::{extract::State, response::Response};
use gatepass_model::{ClusterId, Interface, text, time::parse_seconds};
use gatepass_proto::issuer::{
    GetCredentialRequest, GetCredentialResponse, ListClustersRequest,
    key_service_client::KeyServiceClient,
};
use serde_json::{Value, json};

use super::{Error, client::authenticate, json_reply, request::Call};
use crate::{Edge, Shared};

pub async fn list(State(edge): Shared) -> Result<Response, Error> {
    let found =
        KeyServiceClient::new(edge.issuer.clone()).list_clusters(ListClustersRequest {}).await?;
    let clusters = found.get_ref().clusters.iter().map(|cluster| {
        let scopes = cluster.public_keys.iter().map(|key| format!("{}:{}", key.kind, cluster.id));
        json!({
            "id": cluster.id,
            "name": text::non_empty(&cluster.name).unwrap_or(&edge.site.name),
            "hosts": cluster.hosts,
            "known_hosts": cluster.known_hosts,
            "scopes": scopes.collect::<Value>(),
        })
    });
    Ok(json_reply(&clusters.collect::<Value>()))
}

pub async fn sshcert(State(edge): Shared, call: Call) -> Result<String, Error> {
    let mut request = request(&edge, &call, "/sshcert", Interface::Ssh).await?;
    request.public_key = call.require("public_key")?;
    Ok(buy(&edge, request).await?.credential + "\n")
}

pub async fn slurmtoken(State(edge): Shared, call: Call) -> Result<Response, Error> {
    let bought = buy(&edge, request(&edge, &call, "/slurmtoken", Interface::Slurm).await?).await?;
    let cluster = edge.features.clusters.get(&bought.cluster.parse::<ClusterId>()?);
    Ok(json_reply(&json!({
        "token": bought.credential,
        "username": bought.username,
        "expires_at": bought.expires_at,
        "cluster": bought.cluster,
        "url": cluster.and_then(|cluster| cluster.slurm.as_ref()?.url.as_ref()),
    })))
}

async fn request(
    edge: &Edge,
    call: &Call,
    route: &str,
    interface: Interface,
) -> Result<GetCredentialRequest, Error> {
    Ok(GetCredentialRequest {
        client: Some(authenticate(edge, call, route).await?.0.into()),
        access_token: call.access_token()?,
        kind: interface.to_string(),
        cluster: text::trim(call.fields.get("cluster")).to_owned(),
        public_key: String::new(),
        lifetime_seconds: parse_seconds("lifetime", call.fields.get("lifetime"))?,
    })
}

async fn buy(edge: &Edge, request: GetCredentialRequest) -> Result<GetCredentialResponse, Error> {
    Ok(edge.tokens().get_credential(request).await.map_err(Error::bearer)?.into_inner())
}
