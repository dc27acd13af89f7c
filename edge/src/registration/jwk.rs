//! A gateway's public key as a JSON Web Key (RFC 7518 §6, and RFC 8037 §2).

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use gatepass_pkix::{Curve, GatewayKey, KeyError};
use serde_json::{Value, json};

pub(super) fn read(jwk: &Value) -> Result<GatewayKey, KeyError> {
    let part = |name: &str| {
        jwk[name]
            .as_str()
            .and_then(|it| BASE64.decode(it.trim_end_matches('=')).ok())
            .ok_or(KeyError::Unreadable)
    };
    let point = || Ok::<_, KeyError>([vec![4], part("x")?, part("y")?].concat());
    match (jwk["kty"].as_str(), jwk["crv"].as_str()) {
        (Some("RSA"), _) => GatewayKey::rsa(&part("n")?, &part("e")?),
        (Some("OKP"), Some("Ed25519")) => GatewayKey::on_curve(Curve::Ed25519, &part("x")?),
        (Some("EC"), Some("P-256")) => GatewayKey::on_curve(Curve::P256, &point()?),
        (Some("EC"), Some("P-384")) => GatewayKey::on_curve(Curve::P384, &point()?),
        _ => Err(KeyError::OtherKind),
    }
}

pub(super) fn of(key: &GatewayKey) -> Value {
    let (curve, point) = match key {
        GatewayKey::Rsa(key) => {
            let [n, e] = key.parts().map(|part| BASE64.encode(part));
            return json!({ "kty": "RSA", "n": n, "e": e });
        }
        GatewayKey::OnCurve(curve, der) => (curve, Curve::split(der).map_or(&[][..], |(_, it)| it)),
    };
    if *curve == Curve::Ed25519 {
        return json!({ "kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(point) });
    }
    let (x, y) = point.get(1..).unwrap_or_default().split_at(point.len() / 2);
    json!({ "kty": "EC", "crv": format!("P-{}", key.bits()), "x": BASE64.encode(x), "y": BASE64.encode(y) })
}
