//! The key revocation list for sshd's `RevokedKeys`, in the format of OpenSSH's `PROTOCOL.krl`.

use axum::extract::State;
use gatepass_proto::transactions::ListRevokedSerialsRequest;

use super::Error;
use crate::Shared;

const CERTIFICATES: u8 = 1;
const SERIAL_LIST: u8 = 0x20;

/// A failure is a 503, never an empty list.
pub async fn krl(State(edge): Shared) -> Result<Vec<u8>, Error> {
    let serials = edge
        .access()
        .list_revoked_serials(ListRevokedSerialsRequest {})
        .await?
        .into_inner()
        .serials;
    let now = edge.clock.now().to_be_bytes();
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
    Ok(list)
}

/// RFC 4251 §5.
fn string(bytes: &[u8]) -> Vec<u8> {
    [&u32::try_from(bytes.len()).unwrap_or(u32::MAX).to_be_bytes(), bytes].concat()
}
