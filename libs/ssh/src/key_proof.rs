//! A JWT works for whoever holds it. So a computer that asks for one first proves that it has its grant's key.

/// With this, the proof can pass for nothing else that the key signs.
pub const NAMESPACE: &str = "gatepass-token";

/// What the key signs. `issuer` is the resource's issuer URL, and `time` is by the site's clock.
pub fn message(issuer: &str, token_secret: &str, time: i64, scope: &str, lifetime: u32) -> Vec<u8> {
    format!("{issuer}\n{token_secret}\n{time}\n{}\n{lifetime}\n", scope.trim()).into()
}
