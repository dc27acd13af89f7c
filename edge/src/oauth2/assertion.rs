//! A JWT with which a gateway proves who it is (RFC 7523 §3).

use std::time::Duration;

use gatepass_model::{
    client::Assertion,
    time::{HOUR, MINUTE},
};
use gatepass_pkix::Curve;
use jsonwebtoken::{Algorithm, DecodingKey, Validation, errors::ErrorKind};
use serde_json::Value;

pub const ALGORITHMS: [Algorithm; 9] = {
    use Algorithm::{ES256, ES384, EdDSA, PS256, PS384, PS512, RS256, RS384, RS512};
    [RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, EdDSA]
};
/// Each `jti` is kept until its assertion expires. Libraries default to as much as an hour.
const MAX_LIFE: i64 = HOUR + 5 * MINUTE;
/// How far a gateway's clock may be from ours.
const LEEWAY: i64 = MINUTE;

/// Each message follows the words "The client assertion".
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AssertionRefused {
    #[error("is not a signed JWT")]
    Malformed,
    #[error("must have the consumer key as both iss and sub")]
    Subject,
    #[error("must be signed with the gateway's key, by RS256, PS256, ES256, EdDSA or the like")]
    Algorithm,
    #[error("is not signed by the gateway's key")]
    Signature,
    #[error("must have the audience {0}")]
    Audience(String),
    #[error("needs exp and aud")]
    Incomplete,
    #[error("is not valid at the server's time, which is {0}")]
    Time(i64),
    #[error("must expire within an hour")]
    TooLong,
    #[error("needs a jti")]
    NoId,
}

pub struct Unverified<'a> {
    /// Whose assertion it says it is.
    pub gateway: String,
    jwt: &'a str,
    algorithm: Algorithm,
}

impl<'a> Unverified<'a> {
    pub fn parse(jwt: &'a str) -> Result<Self, AssertionRefused> {
        let read = jsonwebtoken::dangerous::insecure_decode::<Value>(jwt)
            .map_err(|_| AssertionRefused::Malformed)?;
        let gateway = read.claims["sub"]
            .as_str()
            .filter(|&sub| read.claims["iss"] == sub)
            .ok_or(AssertionRefused::Subject)?;
        if !ALGORITHMS.contains(&read.header.alg) {
            return Err(AssertionRefused::Algorithm);
        }
        Ok(Self { gateway: gateway.to_owned(), jwt, algorithm: read.header.alg })
    }

    /// An error names the first of `audiences`.
    pub fn verify(
        &self,
        keys: &[Vec<u8>],
        audiences: &[String; 3],
        now: i64,
    ) -> Result<Assertion, AssertionRefused> {
        let mut validation = Validation::new(self.algorithm);
        validation.set_required_spec_claims(&["aud"]);
        validation.set_audience(audiences);
        // The library would read the system's clock.
        validation.validate_exp = false;
        let mut results = keys.iter().filter_map(|der| self.key_for(der)).map(|key| {
            jsonwebtoken::decode::<Value>(self.jwt, &key, &validation)
                .map_err(jsonwebtoken::errors::Error::into_kind)
        });
        let claims =
            match results.find(|result| !matches!(result, Err(ErrorKind::InvalidSignature))) {
                Some(Ok(verified)) => verified.claims,
                Some(Err(ErrorKind::InvalidAudience)) => {
                    return Err(AssertionRefused::Audience(audiences[0].clone()));
                }
                Some(Err(_)) => return Err(AssertionRefused::Incomplete),
                None => return Err(AssertionRefused::Signature),
            };
        let expires_at = seconds(&claims["exp"]).ok_or(AssertionRefused::Incomplete)?;
        let starts_at =
            claims.get("nbf").map_or(Some(now), seconds).ok_or(AssertionRefused::Malformed)?;
        if expires_at < now - LEEWAY || starts_at > now + LEEWAY {
            return Err(AssertionRefused::Time(now));
        }
        if expires_at > now + MAX_LIFE {
            return Err(AssertionRefused::TooLong);
        }
        let id =
            claims["jti"].as_str().filter(|id| !id.is_empty()).ok_or(AssertionRefused::NoId)?;
        Ok(Assertion { id: id.to_owned(), expires_at })
    }

    /// Returns `None` if the key is not of the algorithm's kind.
    fn key_for(&self, der: &[u8]) -> Option<DecodingKey> {
        match (Curve::split(der), self.algorithm) {
            (Some((Curve::Ed25519, point)), Algorithm::EdDSA) => {
                Some(DecodingKey::from_ed_der(point))
            }
            (Some((Curve::P256, point)), Algorithm::ES256)
            | (Some((Curve::P384, point)), Algorithm::ES384) => {
                Some(DecodingKey::from_ec_der(point))
            }
            (Some(_), _) | (None, Algorithm::EdDSA | Algorithm::ES256 | Algorithm::ES384) => None,
            (None, _) => Some(DecodingKey::from_rsa_der(der)),
        }
    }
}

/// RFC 7519 §2 allows a fraction, which is dropped.
fn seconds(time: &Value) -> Option<i64> {
    Duration::try_from_secs_f64(time.as_f64()?).ok()?.as_secs().try_into().ok()
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::{
        rand::SystemRandom,
        rsa::{KeyPair, KeySize},
        signature::{KeyPair as _, RSA_PKCS1_SHA256},
    };
    use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
    use serde_json::json;

    use super::*;

    const NOW: i64 = 1000;

    fn check(
        key_pair: &KeyPair,
        keys: &[&KeyPair],
        alg: &str,
        changes: &Value,
    ) -> Result<i64, AssertionRefused> {
        let mut claims =
            json!({ "iss": "portal", "sub": "portal", "aud": "b", "jti": "1", "exp": NOW + 9 });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let signed =
            [json!({ "alg": alg }), claims].map(|part| BASE64.encode(part.to_string())).join(".");
        let mut signature = vec![0; 256];
        key_pair
            .sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature)
            .unwrap();
        let keys: Vec<_> = keys.iter().map(|key| key.public_key().as_ref().to_vec()).collect();
        let jwt = format!("{signed}.{}", BASE64.encode(signature));
        Ok(Unverified::parse(&jwt)?
            .verify(&keys, &["a", "b", "c"].map(String::from), NOW)?
            .expires_at)
    }

    #[test]
    fn an_assertion_is_the_gateways_own_for_us_and_for_now() {
        let [ours, other] = [(); 2].map(|()| KeyPair::generate(KeySize::Rsa2048).unwrap());
        assert_eq!(check(&ours, &[&other], "RS256", &json!({})), Err(AssertionRefused::Signature));
        assert_eq!(check(&ours, &[&ours], "HS256", &json!({})), Err(AssertionRefused::Algorithm));
        for (changes, expected) in [
            (json!({ "nbf": NOW + 60 }), Ok(NOW + 9)),
            (json!({ "nbf": NOW + 61 }), Err(AssertionRefused::Time(NOW))),
            (json!({ "exp": 940.25 }), Ok(940)),
            (json!({ "exp": 939 }), Err(AssertionRefused::Time(NOW))),
            (json!({ "exp": NOW + 3900 }), Ok(NOW + 3900)),
            (json!({ "exp": NOW + 3901 }), Err(AssertionRefused::TooLong)),
            (json!({ "exp": null }), Err(AssertionRefused::Incomplete)),
            (json!({ "aud": null }), Err(AssertionRefused::Incomplete)),
            (json!({ "aud": "d" }), Err(AssertionRefused::Audience("a".to_owned()))),
            (json!({ "iss": "another" }), Err(AssertionRefused::Subject)),
            (json!({ "jti": "" }), Err(AssertionRefused::NoId)),
        ] {
            assert_eq!(check(&ours, &[&other, &ours], "RS256", &changes), expected, "{changes}");
        }
    }
}
