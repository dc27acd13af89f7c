//! Key revocation lists for sshd's `RevokedKeys`, in the format of OpenSSH's `PROTOCOL.krl`.

pub const MAGIC: &[u8] = b"SSHKRL\n\0";
const CERTIFICATES: u8 = 1;
const SERIAL_LIST: u8 = 0x20;

/// By itself it is a list that revokes nothing. Any number of sections may follow it.
pub fn header(now: i64) -> Vec<u8> {
    let now = now.to_be_bytes();
    let (format, flags, reserved) = (1_u32.to_be_bytes(), 0_u64.to_be_bytes(), string(b""));
    // The list's version and its date are both the time.
    [MAGIC, &format, &now, &now, &flags, &reserved, &string(b"Gatepass")].concat()
}

/// Revokes certificates of the CA with this key, in its wire form. An empty key stands for every CA.
pub fn section(ca: &[u8], serials: &[u64]) -> Vec<u8> {
    if serials.is_empty() {
        return Vec::new();
    }
    let serials: Vec<_> = serials.iter().flat_map(|serial| serial.to_be_bytes()).collect();
    let content = [&string(ca)[..], &string(b""), &[SERIAL_LIST], &string(&serials)].concat();
    [&[CERTIFICATES], &string(&content)[..]].concat()
}

/// RFC 4251 §5.
fn string(bytes: &[u8]) -> Vec<u8> {
    [&u32::try_from(bytes.len()).unwrap_or(u32::MAX).to_be_bytes(), bytes].concat()
}
