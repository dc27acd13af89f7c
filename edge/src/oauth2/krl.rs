//! The key revocation list for sshd's `RevokedKeys`.

use axum::{body::Bytes, extract::State};
use gatepass_proto::transactions::{ListRevokedSerialsRequest, ListRevokedSerialsResponse};
use gatepass_ssh::krl;
use tokio::{sync::Mutex, time::Instant};

use super::Error;
use crate::{Edge, Shared};

/// Every server fetches the list each minute, so all replies share one copy until it changes.
#[derive(Default)]
pub struct LastList(Mutex<Option<List>>);

struct List {
    digest: Vec<u8>,
    asked_at: Instant,
    body: Bytes,
}

/// A failure is a 503, never an empty list.
pub async fn krl(State(edge): Shared) -> Result<Bytes, Error> {
    let began = Instant::now();
    let digest = ask(&edge, true).await?.digest;
    let mut last = edge.krl.0.lock().await;
    // While the list keeps changing, one copy serves all who were waiting for it.
    let is_current =
        |list: &&List| list.asked_at >= began || !digest.is_empty() && list.digest == digest;
    if let Some(list) = last.as_ref().filter(is_current) {
        return Ok(list.body.clone());
    }
    let asked_at = Instant::now();
    let ListRevokedSerialsResponse { serials, digest } = ask(&edge, false).await?;
    // With no CA named, it also covers certificates from before a change of CA key.
    let body = Bytes::from([krl::header(edge.clock.now()), krl::section(b"", &serials)].concat());
    *last = Some(List { digest, asked_at, body: body.clone() });
    Ok(body)
}

async fn ask(edge: &Edge, omit_serials: bool) -> Result<ListRevokedSerialsResponse, Error> {
    Ok(edge
        .access()
        .list_revoked_serials(ListRevokedSerialsRequest { omit_serials })
        .await?
        .into_inner())
}
