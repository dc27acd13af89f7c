//! The key revocation list for sshd's `RevokedKeys`, in the format of OpenSSH's `PROTOCOL.krl`.

use axum::{body::Bytes, extract::State};
use gatepass_proto::transactions::{ListRevokedSerialsRequest, ListRevokedSerialsResponse};
use tokio::{sync::Mutex, time::Instant};

use super::Error;
use crate::{Edge, Shared};

const CERTIFICATES: u8 = 1;
const SERIAL_LIST: u8 = 0x20;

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
    let body = Bytes::from(encode(serials, edge.clock.now()));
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

fn encode(serials: Vec<u64>, now: i64) -> Vec<u8> {
    let now = now.to_be_bytes();
    let (format, flags, reserved) = (1_u32.to_be_bytes(), 0_u64.to_be_bytes(), string(b""));
    // The list's version and its date are both the time.
    let mut list =
        [b"SSHKRL\n\0", &format[..], &now, &now, &flags, &reserved, &string(b"Gatepass")].concat();
    if !serials.is_empty() {
        let serials: Vec<_> = serials.into_iter().flat_map(u64::to_be_bytes).collect();
        // With no CA named, it also covers certificates from before a change of CA key.
        let section = [&string(b"")[..], &reserved, &[SERIAL_LIST], &string(&serials)].concat();
        list.push(CERTIFICATES);
        list.extend(string(&section));
    }
    list
}

/// RFC 4251 §5.
fn string(bytes: &[u8]) -> Vec<u8> {
    [&u32::try_from(bytes.len()).unwrap_or(u32::MAX).to_be_bytes(), bytes].concat()
}
