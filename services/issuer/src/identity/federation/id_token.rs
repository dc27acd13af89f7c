//! The checks on the claims of a provider's ID token (OpenID Connect Core §3.1.3.7), and on a
//! userinfo response that goes with it (§5.3.2).

use gatepass_model::{request::Freshness, time::MINUTE};
use gatepass_secrets::token;

use super::claims::Claims;

/// How far a provider's clock may be from ours.
const SKEW: i64 = MINUTE;
/// The seconds that a provider's own pages and the way back may take, after it has judged `max_age`.
const TRANSIT: i64 = 30;

/// Why a provider's answer is not accepted. The user is shown these words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum IdTokenRefused {
    #[error("it came from another provider")]
    MixUp,
    #[error("its code has expired or has been used")]
    Code,
    #[error("it is not a signed token that can be read")]
    Malformed,
    #[error("it is not signed with a public-key algorithm")]
    Algorithm,
    #[error("its signature does not match the provider's keys")]
    Signature,
    #[error("it names another issuer")]
    Issuer,
    #[error("it has no audience")]
    NoAudience,
    #[error("it is meant for another audience")]
    Audience,
    #[error("it has no expiry")]
    NoExpiry,
    #[error("it has expired")]
    Expired,
    #[error("it is not valid yet")]
    NotYetValid,
    #[error("its time of issue is missing or in the future")]
    IssuedAt,
    #[error("its nonce belongs to another sign-in")]
    Nonce,
    #[error("it names no subject")]
    NoSubject,
    #[error("its acr is not one that this site demands")]
    Acr,
    #[error("the provider did not ask you to sign in again, as this site demands")]
    AuthTime,
    #[error("the provider did not ask you to sign in again, as the gateway demands")]
    NotFresh,
    #[error("its access token belongs to another sign-in")]
    Seal,
    #[error("its userinfo is about another subject")]
    UserinfoSubject,
}

pub(super) struct Expected<'a> {
    pub issuer: &'a str,
    pub client_id: &'a str,
    pub nonce: &'a str,
    /// If this is empty, any `acr` will do.
    pub acr: &'a [String],
    /// The most seconds between the user's sign-in at the provider and the token's issue.
    pub max_age: Option<u32>,
}

/// An ID token that has passed every check.
#[derive(Debug)]
pub(super) struct IdToken {
    pub subject: String,
    pub acr: Option<String>,
    pub auth_time: Option<i64>,
    pub claims: Claims,
}

impl Expected<'_> {
    /// The caller has verified the signature on `claims`.
    pub fn check_id_token(&self, claims: Claims, now: i64) -> Result<IdToken, IdTokenRefused> {
        self.check_issuer(&claims)?;
        self.check_audience(&claims)?;
        // A token for several audiences must say that it was issued to us.
        let needs_azp = claims.list("aud").len() > 1 || claims.get("azp").is_some();
        require(
            !needs_azp || claims.text("azp") == Some(self.client_id),
            IdTokenRefused::Audience,
        )?;
        check_times(&claims, now)?;
        // The user may take their time to approve, and the nonce already ties the token to one request.
        let age = claims
            .time("iat")
            .zip(claims.time("auth_time"))
            .map(|(issued, signed_in)| issued.saturating_sub(signed_in));
        let is_recent = |max_age: u32| {
            age.is_some_and(|age| (-SKEW..=i64::from(max_age) + TRANSIT).contains(&age))
        };
        require(self.max_age.is_none_or(is_recent), IdTokenRefused::AuthTime)?;
        let nonce = claims.text("nonce");
        require(nonce.is_some_and(|nonce| token::same(nonce, self.nonce)), IdTokenRefused::Nonce)?;
        let subject = claims.subject().ok_or(IdTokenRefused::NoSubject)?;
        let acr = <[String; 1]>::try_from(claims.identifiers("acr")).ok().map(|[only]| only);
        let strong_enough = acr.as_ref().is_some_and(|acr| self.acr.contains(acr));
        require(self.acr.is_empty() || strong_enough, IdTokenRefused::Acr)?;
        Ok(IdToken {
            subject,
            acr,
            auth_time: claims.time("auth_time").map(|time| time.min(now)),
            claims,
        })
    }

    /// Only a signed response has to name its issuer and audience, so they are checked if present.
    pub fn check_userinfo(
        &self,
        userinfo: &Claims,
        id_token: &IdToken,
    ) -> Result<(), IdTokenRefused> {
        if userinfo.get("iss").is_some() {
            self.check_issuer(userinfo)?;
        }
        if userinfo.get("aud").is_some() {
            self.check_audience(userinfo)?;
        }
        require(
            userinfo.subject().as_ref() == Some(&id_token.subject),
            IdTokenRefused::UserinfoSubject,
        )
    }

    fn check_issuer(&self, claims: &Claims) -> Result<(), IdTokenRefused> {
        require(claims.text("iss") == Some(self.issuer), IdTokenRefused::Issuer)
    }

    fn check_audience(&self, claims: &Claims) -> Result<(), IdTokenRefused> {
        let audiences = claims.list("aud");
        require(!audiences.is_empty(), IdTokenRefused::NoAudience)?;
        require(
            audiences.iter().any(|audience| audience == self.client_id),
            IdTokenRefused::Audience,
        )
    }
}

/// A provider that does not say when the user signed in has not shown that it was lately.
pub(super) fn check_fresh(
    auth_time: Option<i64>,
    freshness: Freshness,
) -> Result<(), IdTokenRefused> {
    let is_after =
        |earliest: i64| auth_time.is_some_and(|time| time >= earliest.saturating_sub(SKEW));
    require(freshness.earliest().is_none_or(is_after), IdTokenRefused::NotFresh)
}

fn check_times(claims: &Claims, now: i64) -> Result<(), IdTokenRefused> {
    let has_come = |name| claims.time(name).is_some_and(|time| time <= now + SKEW);
    require(
        claims.time("exp").ok_or(IdTokenRefused::NoExpiry)? >= now - SKEW,
        IdTokenRefused::Expired,
    )?;
    require(claims.get("nbf").is_none() || has_come("nbf"), IdTokenRefused::NotYetValid)?;
    require(has_come("iat"), IdTokenRefused::IssuedAt)
}

fn require(condition: bool, otherwise: IdTokenRefused) -> Result<(), IdTokenRefused> {
    if condition { Ok(()) } else { Err(otherwise) }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const NOW: i64 = 1000;
    const EXPECTED: Expected =
        Expected { issuer: "campus", client_id: "us", nonce: "n", acr: &[], max_age: None };

    fn check(expected: &Expected, changes: &Value) -> Result<IdToken, IdTokenRefused> {
        let mut claims = json!({
            "iss": "campus", "aud": "us", "sub": "7", "nonce": "n", "iat": NOW, "exp": NOW + 600,
        });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        expected.check_id_token(claims.into(), NOW)
    }

    #[test]
    fn a_token_is_accepted_in_each_shape_that_providers_give_it() {
        for changes in [
            json!({}),
            json!({ "aud": ["us"] }),
            json!({ "aud": ["another", "us"], "azp": "us" }),
            json!({ "iat": 1000.25, "nbf": 999.5, "exp": 1600.75, "auth_time": "990.5" }),
            json!({ "iat": NOW + 60, "nbf": NOW + 60, "exp": NOW - 60 }),
            json!({ "sub": 7 }),
            json!({ "amr": "pwd", "email": ["a@b"], "azp": null, "nbf": null }),
        ] {
            assert_eq!(check(&EXPECTED, &changes).unwrap().subject, "7", "{changes}");
        }
    }

    #[test]
    fn max_age_demands_a_recent_sign_in_at_the_provider() {
        let recent = |auth_time: Value| {
            check(&Expected { max_age: Some(100), ..EXPECTED }, &json!({ "auth_time": auth_time }))
                .err()
        };
        assert_eq!([json!(NOW - 130), json!(NOW + 60)].map(recent), [None, None]);
        assert_eq!(
            [json!(NOW - 131), json!(NOW + 61), Value::Null].map(recent),
            [Some(IdTokenRefused::AuthTime); 3]
        );
    }

    #[test]
    fn a_gateways_demand_is_counted_from_its_request() {
        let any = Freshness { asked_at: NOW, ..Freshness::default() };
        let recent = Freshness { max_age: Some(100), ..any };
        let anew = Freshness { prompt_login: true, ..recent };
        let meets = |time| [any, recent, anew].map(|demand| check_fresh(time, demand).is_ok());
        assert_eq!(meets(Some(NOW - 60)), [true, true, true]);
        assert_eq!([Some(NOW - 61), Some(NOW - 160)].map(meets), [[true, true, false]; 2]);
        assert_eq!([Some(NOW - 161), None].map(meets), [[true, false, false]; 2]);
    }

    #[test]
    fn each_fault_in_a_token_is_refused_for_its_own_reason() {
        for (changes, refusal) in [
            (json!({ "iss": "campus/" }), IdTokenRefused::Issuer),
            (json!({ "iss": ["campus"] }), IdTokenRefused::Issuer),
            (json!({ "iss": null }), IdTokenRefused::Issuer),
            (json!({ "aud": null }), IdTokenRefused::NoAudience),
            (json!({ "aud": [] }), IdTokenRefused::NoAudience),
            (json!({ "aud": "another", "azp": "us" }), IdTokenRefused::Audience),
            (json!({ "aud": ["us", "another"] }), IdTokenRefused::Audience),
            (json!({ "azp": "another" }), IdTokenRefused::Audience),
            (json!({ "azp": 1 }), IdTokenRefused::Audience),
            (json!({ "exp": null }), IdTokenRefused::NoExpiry),
            (json!({ "exp": "never" }), IdTokenRefused::NoExpiry),
            (json!({ "exp": NOW - 61 }), IdTokenRefused::Expired),
            (json!({ "exp": -1e300 }), IdTokenRefused::Expired),
            (json!({ "nbf": NOW + 61 }), IdTokenRefused::NotYetValid),
            (json!({ "nbf": "soon" }), IdTokenRefused::NotYetValid),
            (json!({ "iat": NOW + 61 }), IdTokenRefused::IssuedAt),
            (json!({ "iat": 1e300 }), IdTokenRefused::IssuedAt),
            (json!({ "iat": null }), IdTokenRefused::IssuedAt),
            (json!({ "nonce": "m" }), IdTokenRefused::Nonce),
            (json!({ "nonce": null }), IdTokenRefused::Nonce),
            (json!({ "sub": "" }), IdTokenRefused::NoSubject),
            (json!({ "sub": 1e30 }), IdTokenRefused::NoSubject),
            (json!({ "sub": null }), IdTokenRefused::NoSubject),
        ] {
            assert_eq!(check(&EXPECTED, &changes).unwrap_err(), refusal, "{changes}");
        }
    }

    #[test]
    fn a_demanded_acr_must_be_the_only_one_in_the_token() {
        let strict = Expected { acr: &["mfa".to_owned()], ..EXPECTED };
        let acr = |acr| check(&strict, &json!({ "acr": acr })).map(|token| token.acr);
        for strong in [json!("mfa"), json!(["mfa"])] {
            assert_eq!(acr(strong), Ok(Some("mfa".to_owned())));
        }
        for weak in [json!(null), json!("password"), json!(["mfa", "password"])] {
            assert_eq!(acr(weak), Err(IdTokenRefused::Acr));
        }
    }

    #[test]
    fn userinfo_must_be_about_the_same_subject_and_meant_for_us() {
        let id_token = check(&EXPECTED, &json!({})).unwrap();
        for (userinfo, verdict) in [
            (json!({ "sub": "7" }), Ok(())),
            (json!({ "sub": 7, "iss": "campus", "aud": ["us"] }), Ok(())),
            (json!({ "sub": "8" }), Err(IdTokenRefused::UserinfoSubject)),
            (json!({}), Err(IdTokenRefused::UserinfoSubject)),
            (json!({ "sub": "7", "iss": "elsewhere" }), Err(IdTokenRefused::Issuer)),
            (json!({ "sub": "7", "aud": "another" }), Err(IdTokenRefused::Audience)),
        ] {
            assert_eq!(EXPECTED.check_userinfo(&userinfo.into(), &id_token), verdict);
        }
    }
}
