//! The site's clusters, and the credentials for them that an access token buys.

use std::mem;

use axum::{body::Bytes, extract::State, response::Response};
use gatepass_model::{ClusterId, CredentialKind, text, time::parse_seconds};
use gatepass_proto::issuer::{
    Cluster, GetCredentialRequest, GetCredentialResponse, ListClustersRequest,
    key_service_client::KeyServiceClient,
};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::{Error, client::authenticate, json_bytes, json_reply, request::Call};
use crate::{Edge, Shared};

/// The last list, and what it was made from. Anyone may ask for it, and host keys can make it many
/// megabytes long, so all replies share one copy until the issuer's clusters change.
#[derive(Default)]
pub struct ClusterList(Mutex<Option<(Vec<Cluster>, Bytes)>>);

pub async fn list(State(edge): Shared) -> Result<Response, Error> {
    let outline = ask_issuer(&edge, true).await?;
    let mut last = edge.cluster_list.0.lock().await;
    if let Some((_, body)) = last.as_ref().filter(|(made_from, _)| *made_from == outline) {
        return Ok(json_bytes(body.clone()));
    }
    let mut clusters = ask_issuer(&edge, false).await?;
    let listed = clusters.iter_mut().map(|cluster| {
        let scopes = cluster.public_keys.iter().map(|key| format!("{}:{}", key.kind, cluster.id));
        let mut listed = json!({
            "id": cluster.id,
            "name": text::non_empty(&cluster.name).unwrap_or(&edge.site.name),
            "hosts": cluster.hosts,
            "known_hosts": mem::take(&mut cluster.known_hosts),
            "scopes": scopes.collect::<Value>(),
        });
        if !cluster.jump.is_empty() {
            listed["jump"] = json!(cluster.jump);
        }
        listed
    });
    let body = Bytes::from(listed.collect::<Value>().to_string());
    *last = Some((clusters, body.clone()));
    Ok(json_bytes(body))
}

async fn ask_issuer(edge: &Edge, omit_known_hosts: bool) -> Result<Vec<Cluster>, Error> {
    // The issuer keeps the host keys within their limit.
    let mut issuer =
        KeyServiceClient::new(edge.issuer.clone()).max_decoding_message_size(usize::MAX);
    Ok(issuer.list_clusters(ListClustersRequest { omit_known_hosts }).await?.into_inner().clusters)
}

pub async fn sshcert(State(edge): Shared, call: Call) -> Result<String, Error> {
    let mut request = request(&edge, &call, "/sshcert", CredentialKind::Ssh).await?;
    request.public_key = call.require("public_key")?;
    Ok(buy(&edge, request).await?.credential + "\n")
}

pub async fn slurmtoken(State(edge): Shared, call: Call) -> Result<Response, Error> {
    let bought =
        buy(&edge, request(&edge, &call, "/slurmtoken", CredentialKind::Slurm).await?).await?;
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
    kind: CredentialKind,
) -> Result<GetCredentialRequest, Error> {
    Ok(GetCredentialRequest {
        client: Some(authenticate(edge, call, route).await?.0.into()),
        access_token: call.access_token()?,
        kind: kind.to_string(),
        cluster: text::trim(call.fields.get("cluster")).to_owned(),
        public_key: String::new(),
        lifetime_seconds: parse_seconds("lifetime", call.fields.get("lifetime"))?,
    })
}

async fn buy(edge: &Edge, request: GetCredentialRequest) -> Result<GetCredentialResponse, Error> {
    Ok(edge.tokens().get_credential(request).await.map_err(Error::bearer)?.into_inner())
}
