//! The authorization code flow with one provider, and what the user is told when it fails.

use std::sync::Arc;

use anyhow::{Context, Result};
use gatepass_config as config;
use gatepass_model::{
    request::Freshness,
    sign_in::{Authentication, SignInFacts, SignInMethod},
    text,
};
use gatepass_proto::{Fault, Reason};
use gatepass_secrets::token;
use gatepass_server::Clock;
use secrecy::SecretString;
use url::Url;

use super::{
    AuthenticationRequest, Identity, ProviderTokens,
    claims::Claims,
    id_token::{Expected, IdTokenRefused, check_fresh},
    mapping::{Mapping, Unmapped},
    remote::{Discovery, Redeemed, Remote},
    seal::Seal,
};
use crate::identity::VerifiedUser;

pub(crate) struct Provider {
    config: config::Provider,
    mapping: Mapping,
    remote: Remote,
    seal: Seal,
    clock: Clock,
}

impl Provider {
    pub(super) fn new(config: &config::Provider, clock: Clock) -> Result<Self> {
        let client_secret = config.client_secret.read()?;
        Ok(Self {
            config: config.clone(),
            mapping: Mapping::new(config)?,
            seal: Seal::new(&client_secret)?,
            remote: Remote::new(config, client_secret)?,
            clock,
        })
    }

    pub(super) async fn usable_keys(&self) -> Result<usize> {
        Ok(self.remote.discovery().await?.keys.count())
    }

    /// Says where to send the browser.
    pub async fn authorization_url(
        &self,
        request: &AuthenticationRequest,
        state: &str,
    ) -> Result<Url, Fault> {
        let config::Provider { client_id, scopes, acr, two_factor_acr, max_age, .. } = &self.config;
        let acr = if acr.is_empty() { two_factor_acr } else { acr };
        let scopes = scopes.iter().map(String::as_str).filter(|scope| *scope != "openid");
        let Freshness { prompt_login, max_age: asked, .. } = request.freshness;
        // OpenID Connect Core §2: only `max_age` obliges a provider to say when the user signed in.
        let max_age = max_age.iter().copied().chain(asked).min().or(prompt_login.then_some(0));
        let mut url = self.discovery().await?.metadata.authorization_endpoint.clone();
        url.query_pairs_mut()
            .append_pair("response_type", "code")
            .append_pair("client_id", client_id)
            .append_pair("redirect_uri", &request.redirect_uri)
            .append_pair(
                "scope",
                &["openid"].into_iter().chain(scopes).collect::<Vec<_>>().join(" "),
            )
            .append_pair("state", state)
            .append_pair("nonce", &request.nonce())
            .append_pair("code_challenge", &token::pkce_challenge(&request.code_verifier()))
            .append_pair("code_challenge_method", "S256")
            .extend_pairs((!acr.is_empty()).then(|| ("acr_values", acr.join(" "))))
            .extend_pairs(prompt_login.then_some(("prompt", "login")))
            .extend_pairs(max_age.map(|seconds| ("max_age", seconds.to_string())));
        Ok(url)
    }

    /// Trades the code with which the user came back, and finds out who they are.
    pub async fn redeem(
        &self,
        request: &AuthenticationRequest,
        code: &str,
        iss: Option<&str>,
    ) -> Result<(Identity, ProviderTokens), Fault> {
        let metadata = &self.discovery().await?.metadata;
        // RFC 9207 §2.4: otherwise one provider could get us to send it another's code.
        let promised = metadata.authorization_response_iss_parameter_supported == Some(true);
        if iss.map_or(promised, |iss| iss != self.config.issuer) {
            return Err(self.refused(IdTokenRefused::MixUp));
        }
        let redeemed = self.remote.redeem(metadata, request, code).await;
        let (id_token, access_token) = match redeemed.map_err(|error| self.failed(&error))? {
            Redeemed::Tokens { id_token, access_token } => (id_token, access_token),
            Redeemed::InvalidGrant(error) => {
                tracing::warn!(provider = self.config.issuer, error, "a provider refused a code");
                return Err(self.refused(IdTokenRefused::Code));
            }
        };
        let (identity, used) = self.verify(&id_token, access_token, &request.nonce()).await?;
        self.check_fresh(&identity.how, request.freshness).await?;
        let sealed = used.map(|access_token| self.seal.seal(&access_token, &id_token));
        let sealed_access_token = sealed.transpose().map_err(Fault::internal)?;
        Ok((identity, ProviderTokens { id_token, sealed_access_token }))
    }

    /// Verifies the tokens again when the user approves.
    pub async fn identify(
        &self,
        ProviderTokens { id_token, sealed_access_token }: &ProviderTokens,
        transaction_token: &str,
        page_secret: &str,
    ) -> Result<Identity, Fault> {
        let open = |sealed| self.seal.open(sealed, id_token).ok_or(IdTokenRefused::Seal);
        let access_token = sealed_access_token.as_deref().map(open).transpose();
        let access_token = access_token.map_err(|refusal| self.refused(refusal))?;
        let nonce = super::nonce(transaction_token, page_secret);
        Ok(self.verify(id_token, access_token, &nonce).await?.0)
    }

    /// Holds a sign-in to what its gateway has demanded.
    pub async fn check_fresh(
        &self,
        how: &Authentication,
        freshness: Freshness,
    ) -> Result<(), Fault> {
        if !self.config.reauthenticates || freshness.earliest().is_none() {
            return Ok(());
        }
        // Some clients send `prompt=login` always, and must still work where it cannot be checked.
        let never_says = how.facts.auth_time.is_none()
            && !self.discovery().await?.metadata.lists_claim("auth_time");
        if never_says && freshness.max_age.is_none() {
            return Ok(());
        }
        check_fresh(how.facts.auth_time, freshness).map_err(|refusal| self.refused(refusal))
    }

    /// Gives the access token back only if it was needed.
    async fn verify(
        &self,
        id_token: &str,
        access_token: Option<SecretString>,
        nonce: &str,
    ) -> Result<(Identity, Option<SecretString>), Fault> {
        let config::Provider { issuer, client_id, acr, max_age, .. } = &self.config;
        let expected = Expected { issuer, client_id, nonce, acr, max_age: *max_age };
        let claims = self.signed_claims(id_token).await?;
        let id_token = expected.check_id_token(claims, self.clock.now());
        let id_token = id_token.map_err(|refusal| self.refused(refusal))?;

        let mut username = self.mapping.username(&id_token, None);
        let needed = access_token.filter(|_| username.as_ref().is_err_and(Unmapped::lacks_a_claim));
        if let (Err(why), Some(access_token)) = (&username, &needed)
            && let Some(userinfo) = self.userinfo(access_token, why).await?
        {
            expected
                .check_userinfo(&userinfo, &id_token)
                .map_err(|refusal| self.refused(refusal))?;
            username = self.mapping.username(&id_token, Some(&userinfo));
        }
        let subject = text::printable(&id_token.subject);
        let username = username.map_err(|why| self.unmapped(&subject, &why))?;
        let acr = id_token.acr.as_deref().map(text::printable);
        let has_two =
            id_token.acr.as_ref().is_some_and(|it| self.config.two_factor_acr.contains(it));
        let amr = has_two.then(|| SignInFacts::TWO_FACTORS.to_owned()).into_iter().collect();
        let how = Authentication {
            method: Some(SignInMethod::Provider(issuer.clone())),
            acr,
            facts: SignInFacts { auth_time: id_token.auth_time, amr, ..SignInFacts::default() },
            detail: format!(
                "As {subject} at {issuer}.{}",
                if has_two { " It reported two factors." } else { "" }
            ),
            ..Authentication::default()
        };
        Ok((Identity { user: VerifiedUser(username.parse()?), how }, needed))
    }

    /// Gives nothing if the provider has no userinfo endpoint.
    async fn userinfo(
        &self,
        access_token: &SecretString,
        why: &Unmapped,
    ) -> Result<Option<Claims>, Fault> {
        let discovery = self.discovery().await?;
        let Some(endpoint) = &discovery.metadata.userinfo_endpoint else { return Ok(None) };
        let body = self.remote.userinfo(endpoint, access_token).await;
        let body = body
            .with_context(|| format!("the ID token is not enough ({why}), and userinfo failed"))
            .map_err(|error| self.failed(&error))?;
        match serde_json::from_str(text::trim(&body)) {
            Ok(claims) => Ok(Some(claims)),
            Err(_) => self.signed_claims(text::trim(&body)).await.map(Some),
        }
    }

    async fn signed_claims(&self, jwt: &str) -> Result<Claims, Fault> {
        let mut claims = self.discovery().await?.keys.verify(jwt);
        if matches!(claims, Err(IdTokenRefused::Signature)) {
            let fresh = self.remote.fresh_discovery().await.map_err(|error| self.failed(&error))?;
            claims = fresh.keys.verify(jwt);
        }
        claims.map_err(|refusal| self.refused(refusal))
    }

    async fn discovery(&self) -> Result<Arc<Discovery>, Fault> {
        self.remote.discovery().await.map_err(|error| self.failed(&error))
    }

    fn refused(&self, cause: IdTokenRefused) -> Fault {
        let config::Provider { issuer, name, .. } = &self.config;
        tracing::warn!(provider = issuer, %cause, "a provider's answer was refused");
        let message = if cause == IdTokenRefused::Acr {
            format!(
                "This site needs a stronger sign-in, such as multi-factor, than {name} reported. Set that up there, then try again."
            )
        } else {
            format!("The answer from {name} was not accepted: {cause}. Please sign in again.")
        };
        Fault::new(Reason::IdentityRefused, message)
    }

    fn unmapped(&self, subject: &str, cause: &Unmapped) -> Fault {
        let config::Provider { issuer, name, .. } = &self.config;
        tracing::warn!(provider = issuer, subject = text::excerpt(subject), %cause, "an identity has no user name");
        let message = format!(
            "You signed in at {name}, but that identity is not linked to an account here, because {cause}. If you need help, ask this site's support, and give them this identifier: {subject}"
        );
        Fault::new(Reason::IdentityRefused, message)
    }

    fn failed(&self, error: &anyhow::Error) -> Fault {
        let config::Provider { issuer, name, .. } = &self.config;
        tracing::warn!(provider = issuer, error = format!("{error:#}"), "a provider failed");
        let message = format!("{name} is not answering just now. Please try again in a moment.");
        Fault::new(Reason::ProviderUnreachable, message)
    }
}
