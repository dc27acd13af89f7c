//! The checks on a provider's ID token (OpenID Connect Core §3.1.3.7).

use gatepass_clock::Clock;
use gatepass_model::{text, time::MINUTE};
use gatepass_proto::{Fault, Reason, transactions::close_attempt_request::Authenticated};
use gatepass_secrets::token;
use jsonwebtoken::{Algorithm, DecodingKey, Validation, errors::ErrorKind, jwk::PublicKeyUse};
use serde_json::Value;

use super::Provider;

/// Public-key algorithms only: anyone who knew the client secret could make an HMAC.
const ALGORITHMS: [Algorithm; 9] = {
    use Algorithm::{ES256, ES384, EdDSA, PS256, PS384, PS512, RS256, RS384, RS512};
    [RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, EdDSA]
};
const SKEW: i64 = MINUTE;

/// The account that a verified ID token maps to.
pub(crate) struct Identity {
    username: String,
    how: Authenticated,
}

impl Identity {
    pub fn username(&self) -> &str {
        &self.username
    }
}

impl From<Identity> for Authenticated {
    fn from(identity: Identity) -> Self {
        identity.how
    }
}

impl Provider {
    pub async fn identify(
        &self,
        id_token: &str,
        transaction_token: &str,
        page_secret: &str,
    ) -> Result<Identity, Fault> {
        let claims = self.signed_claims(id_token).await?;
        let claim = |name: &str| claims[name].as_str().unwrap_or_default();
        let config = &self.config;
        // The library would also take a list of issuers, or of audiences that include others.
        if claim("iss") != config.issuer {
            return Err(self.refused("it names another issuer"));
        }
        let shared = claims["aud"].as_array().is_some_and(|audiences| audiences.len() > 1);
        if (shared || !claims["azp"].is_null()) && claim("azp") != config.client_id {
            return Err(self.refused("it is meant for another audience"));
        }
        if !token::same(claim("nonce"), &super::nonce(transaction_token, page_secret)) {
            return Err(self.refused("its nonce belongs to another sign-in"));
        }
        if claims["iat"].as_i64().is_none_or(|at| at > Clock::system().now() + SKEW) {
            return Err(self.refused("its time of issue is missing or in the future"));
        }
        if claim("sub").is_empty() {
            return Err(self.refused("it names no subject"));
        }
        if !config.acr.is_empty() && !config.acr.iter().any(|acr| acr == claim("acr")) {
            let message = format!(
                "This site needs a stronger sign-in, such as multi-factor, than {} reported. Set that up there, then try again.",
                config.name
            );
            return Err(Fault::new(Reason::IdentityRefused, message));
        }

        let subject = text::printable(claim("sub"));
        let username = self.mapping.username(&claims).map_err(|why| {
            let message = format!(
                "You signed in at {}, but that identity is not linked to an account here{why}. If you need help, ask this site's support, and give them this identifier: {subject}",
                config.name
            );
            Fault::new(Reason::IdentityRefused, message)
        })?;
        let detail = format!("As {subject} at {}.", config.issuer);
        Ok(Identity { username, how: Authenticated { detail, acr: text::printable(claim("acr")) } })
    }

    async fn signed_claims(&self, id_token: &str) -> Result<Value, Fault> {
        let header = jsonwebtoken::decode_header(id_token)
            .ok()
            .filter(|header| ALGORITHMS.contains(&header.alg));
        let header =
            header.ok_or_else(|| self.refused("it is not signed with a public-key algorithm"))?;
        let metadata = self
            .remote
            .metadata(header.kid.as_deref())
            .await
            .map_err(|error| self.unreachable(&error))?;

        let mut validation = Validation::new(header.alg);
        validation.set_required_spec_claims(&["exp", "aud"]);
        validation.set_audience(&[&self.config.client_id]);
        validation.validate_nbf = true;
        validation.leeway = SKEW.unsigned_abs();
        let candidates = metadata.keys.iter().filter(|key| {
            let key = &key.common;
            key.public_key_use != Some(PublicKeyUse::Encryption)
                && (header.kid.is_none() || key.key_id == header.kid)
                && key.key_algorithm.is_none_or(|named| named.to_string().parse() == Ok(header.alg))
        });
        for key in candidates.filter_map(|key| DecodingKey::from_jwk(key).ok()) {
            return Err(self.refused(
                match jsonwebtoken::decode(id_token, &key, &validation)
                    .map_err(jsonwebtoken::errors::Error::into_kind)
                {
                    Ok(verified) => return Ok(verified.claims),
                    Err(ErrorKind::ExpiredSignature) => "it has expired",
                    Err(ErrorKind::ImmatureSignature) => "it is not valid yet",
                    Err(ErrorKind::InvalidAudience) => "it is meant for another audience",
                    Err(ErrorKind::MissingRequiredClaim(_) | ErrorKind::InvalidClaimFormat(_)) => {
                        "it has no expiry or no audience"
                    }
                    Err(_) => continue,
                },
            ));
        }
        Err(self.refused("its signature does not match the provider's keys"))
    }
}
