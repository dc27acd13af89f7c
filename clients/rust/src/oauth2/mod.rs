//! OAuth 2: one approval, then certificates that can be renewed with no user.

mod exchange;

use std::{fmt, sync::Arc, time::Duration};

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::exchange::ResourceToken;
use crate::{
    Cluster, Credential, Error, Options, SlurmToken, SshCredential, SshKey, UserKey,
    gateway::{Gateway, random_text},
    oauth1::{seconds, unix_time},
    ssh::PublicKey,
};
pub use crate::{endpoints::Endpoints, http::Reply};

/// The scope for X.509 certificates.
pub const GETCERT: &str = "edu.uiuc.ncsa.myproxy.getcert";
/// The scope for SSH certificates for the cluster `default`.
pub const SSH: &str = "ssh";
/// The scope for renewal.
pub const OFFLINE_ACCESS: &str = "offline_access";

/// The scope for SSH certificates for one cluster.
pub fn ssh_scope(cluster: &str) -> String {
    format!("ssh:{cluster}")
}

/// The scope for Slurm tokens for one cluster.
pub fn slurm_scope(cluster: &str) -> String {
    format!("slurm:{cluster}")
}

/// Authenticates by `private_key_jwt`, with the gateway's registered key.
pub struct Client {
    gateway: Arc<Gateway>,
    endpoints: Endpoints,
}

/// The state while the user is away. Store it as a secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct PendingAuthorization {
    /// Where to send the user's browser.
    pub url: String,
    pub state: String,
    pub(crate) nonce: String,
    pub(crate) code_verifier: String,
    pub(crate) redirect_uri: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) run_as: Option<String>,
}

/// What the user approved. Store it as a secret, and again after each [`Client::renew`].
#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    /// The person who approved it.
    pub username: String,
    /// The project's account that its credentials are for, unless they are for the person's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run_as: Option<String>,
    /// What was granted, which may be less than was asked.
    pub scope: Vec<String>,
    access_token: String,
    refresh_token: Option<String>,
    /// The private key of all its SSH certificates, in OpenSSH's format.
    #[serde(default)]
    ssh_key: Option<String>,
}

impl Grant {
    pub fn is_renewable(&self) -> bool {
        self.refresh_token.is_some()
    }

    /// The grant's SSH certificates are for this key from now on. Store the grant again.
    pub fn set_ssh_key(&mut self, key: &SshKey) {
        self.ssh_key = Some(key.expose_pem().to_owned());
    }

    fn lacks_ssh_key(&self) -> bool {
        self.ssh_key.is_none() && self.scope.iter().any(|name| name.split(':').next() == Some(SSH))
    }

    fn longest_lived_token(&self) -> &str {
        self.refresh_token.as_ref().unwrap_or(&self.access_token)
    }
}

impl Client {
    /// `url` is the issuer's, such as `https://portal.example.org/oauth2`.
    #[expect(clippy::needless_pass_by_value, reason = "callers build it in place")]
    pub fn new(
        url: &str,
        consumer_key: &str,
        private_key: &[u8],
        options: Options,
    ) -> Result<Self, Error> {
        let gateway = Arc::new(Gateway::new(url, consumer_key, private_key, &options)?);
        Ok(Self { endpoints: Endpoints::of(Arc::clone(&gateway)), gateway })
    }

    /// `redirect_uri` must be exactly one that staff have registered.
    pub fn request_authorization(
        &self,
        redirect_uri: &str,
        scopes: &[&str],
    ) -> Result<PendingAuthorization, Error> {
        self.request_authorization_for(redirect_uri, scopes, &[])
    }

    /// The same, and also for storage or APIs. Each of `resources` is an audience.
    pub fn request_authorization_for(
        &self,
        redirect_uri: &str,
        scopes: &[&str],
        resources: &[&str],
    ) -> Result<PendingAuthorization, Error> {
        self.request_authorization_as(redirect_uri, scopes, resources, None)
    }

    /// The same, to act as a project's shared account. The user must be one of its members.
    pub fn request_authorization_as(
        &self,
        redirect_uri: &str,
        scopes: &[&str],
        resources: &[&str],
        project: Option<&str>,
    ) -> Result<PendingAuthorization, Error> {
        let (scope, nonce) = ([&["openid"], scopes].concat().join(" "), random_text()?);
        let mut request = vec![("scope", &*scope), ("nonce", &nonce)];
        request.extend(resources.iter().map(|audience| ("resource", *audience)));
        request.extend(project.map(|name| ("run_as", name.trim())));
        self.endpoints.request_authorization(redirect_uri, &request)
    }

    /// `callback` is the URL at which the browser came back, or just its query.
    pub async fn get_grant(
        &self,
        pending: &PendingAuthorization,
        callback: &str,
    ) -> Result<Grant, Error> {
        let tokens = self.endpoints.redeem_code(pending, callback).await?;
        let mut grant = self.read_grant(&tokens, Some(&pending.nonce))?;
        // A site of an earlier release ignores `run_as`, and gives the user's own account.
        let folded = |name: &Option<String>| name.as_deref().map(str::to_ascii_lowercase);
        if folded(&grant.run_as) != folded(&pending.run_as) {
            self.revoke(&grant).await.ok();
            return Err(Error::Protocol(
                "the grant is not for the account that was asked for".to_owned(),
            ));
        }
        if grant.lacks_ssh_key() {
            grant.set_ssh_key(&SshKey::random_ed25519()?);
        }
        Ok(grant)
    }

    /// Gets a new access token, which is good for one more credential of each kind for each cluster.
    /// The SSH key stays the same.
    ///
    /// A copy from before can be renewed again, after a lost reply or by another worker, until a
    /// minute after a newer one is renewed. Later, that ends the grant.
    pub async fn renew(&self, grant: &mut Grant) -> Result<(), Error> {
        let token = grant
            .refresh_token
            .as_deref()
            .ok_or_else(|| Error::Config("this grant is not renewable".to_owned()))?;
        let mut renewed = self.read_grant(&self.endpoints.renew(token).await?, None)?;
        renewed.ssh_key.clone_from(&grant.ssh_key);
        if renewed.lacks_ssh_key() {
            renewed.set_ssh_key(&self.ssh_key(grant)?);
        }
        *grant = renewed;
        Ok(())
    }

    pub async fn get_certificate(
        &self,
        grant: &Grant,
        lifetime: Option<Duration>,
    ) -> Result<Credential, Error> {
        self.get_certificate_for(UserKey::generate().await?, grant, lifetime).await
    }

    /// The same, for a key that was made ahead of time.
    pub async fn get_certificate_for(
        &self,
        key: UserKey,
        grant: &Grant,
        lifetime: Option<Duration>,
    ) -> Result<Credential, Error> {
        let form = [
            ("access_token", &*grant.access_token),
            ("certreq", &key.request),
            ("certlifetime", &seconds(lifetime)),
        ];
        Credential::new(&grant.username, &self.endpoints.post("/getcert", &form).await?.body, key)
    }

    /// Lists the site's clusters, with their hosts' keys. It needs no grant.
    pub async fn clusters(&self) -> Result<Vec<Cluster>, Error> {
        let list = self.endpoints.get("/clusters", None).await?;
        list.json().ok_or_else(|| Error::Protocol("it holds no list of clusters".to_owned()))
    }

    /// Gets a certificate for the grant's key, if the grant has one cluster. See [`Grant::set_ssh_key`].
    pub async fn get_ssh_certificate(
        &self,
        grant: &Grant,
        lifetime: Option<Duration>,
    ) -> Result<SshCredential, Error> {
        self.get_ssh_certificate_on(grant, "", lifetime).await
    }

    /// The same, for one of the grant's clusters.
    pub async fn get_ssh_certificate_on(
        &self,
        grant: &Grant,
        cluster: &str,
        lifetime: Option<Duration>,
    ) -> Result<SshCredential, Error> {
        let key = self.ssh_key(grant)?;
        let certificate =
            self.certify_ssh_key_on(grant, cluster, key.public_line(), lifetime).await?;
        let username = grant.run_as.as_ref().unwrap_or(&grant.username).clone();
        Ok(SshCredential { username, certificate, key })
    }

    /// Gives the certificate's line for a key that is kept elsewhere, such as in an agent.
    /// `public_key` is an OpenSSH line, as in a `.pub` file.
    pub async fn certify_ssh_key(
        &self,
        grant: &Grant,
        public_key: &str,
        lifetime: Option<Duration>,
    ) -> Result<String, Error> {
        self.certify_ssh_key_on(grant, "", public_key, lifetime).await
    }

    /// The same, for one of the grant's clusters.
    pub async fn certify_ssh_key_on(
        &self,
        grant: &Grant,
        cluster: &str,
        public_key: &str,
        lifetime: Option<Duration>,
    ) -> Result<String, Error> {
        let key = PublicKey::find(public_key)?;
        let (token, line) = (&grant.access_token, key.line()?);
        let reply = self.endpoints.certify_ssh_key(token, cluster, &line, lifetime).await?;
        key.checked_certificate(&reply.body)
    }

    /// `cluster` may be left out if the grant has Slurm for only one.
    pub async fn get_slurm_token(
        &self,
        grant: &Grant,
        cluster: Option<&str>,
        lifetime: Option<Duration>,
    ) -> Result<SlurmToken, Error> {
        let form = [
            ("access_token", &*grant.access_token),
            ("cluster", cluster.unwrap_or("")),
            ("lifetime", &seconds(lifetime)),
        ];
        let reply = self.endpoints.post("/slurmtoken", &form).await?;
        reply.json().ok_or_else(|| Error::Protocol("it holds no Slurm token".to_owned()))
    }

    /// Asks the site whether the grant's token would still work.
    pub async fn is_active(&self, grant: &Grant) -> Result<bool, Error> {
        let reply =
            self.endpoints.post("/introspect", &[("token", grant.longest_lived_token())]).await?;
        let is_active = reply.json::<Value>().and_then(|it| it["active"].as_bool());
        is_active.ok_or_else(|| {
            Error::Protocol("it does not say whether the token is active".to_owned())
        })
    }

    /// Ends the grant, and so revokes its SSH certificates.
    pub async fn revoke(&self, grant: &Grant) -> Result<(), Error> {
        self.endpoints.revoke(grant.longest_lived_token()).await
    }

    fn ssh_key(&self, grant: &Grant) -> Result<SshKey, Error> {
        if let Some(pem) = &grant.ssh_key {
            return SshKey::read(pem.as_bytes());
        }
        // Every worker that loads a grant with no key must come to the same one, in any of the
        // three libraries. This signature is repeatable, and only the gateway can make it.
        let text = format!("gatepass ssh key {}", grant.longest_lived_token());
        SshKey::from_seed(digest(&SHA256, &self.gateway.sign_sha256(&text)?).as_ref())
    }

    fn read_grant(&self, reply: &Reply, nonce: Option<&str>) -> Result<Grant, Error> {
        let tokens: Value = reply.json().unwrap_or_default();
        let text = |value: &Value, name| {
            value[name]
                .as_str()
                .map(str::to_owned)
                .ok_or_else(|| Error::Protocol(format!("it holds no {name}")))
        };
        // OpenID Connect Core §3.1.3.7: straight from the token endpoint, TLS vouches for it.
        let claims = text(&tokens, "id_token")?
            .split('.')
            .nth(1)
            .and_then(|claims| BASE64.decode(claims).ok());
        let claims: Value = serde_json::from_slice(&claims.unwrap_or_default()).unwrap_or_default();
        let ours = claims["iss"] == self.gateway.url
            && claims["aud"] == self.gateway.consumer_key
            && nonce.is_none_or(|nonce| claims["nonce"] == nonce);
        if !ours || claims["exp"].as_u64().is_none_or(|end| end <= unix_time()) {
            return Err(Error::Protocol(
                "the ID token has expired, or is not for this request".to_owned(),
            ));
        }
        Ok(Grant {
            username: text(&claims, "preferred_username").or_else(|_| text(&claims, "sub"))?,
            run_as: text(&tokens, "run_as").ok(),
            scope: text(&tokens, "scope")?.split(' ').map(str::to_owned).collect(),
            access_token: text(&tokens, "access_token")?,
            refresh_token: text(&tokens, "refresh_token").ok(),
            ssh_key: None,
        })
    }
}

impl fmt::Debug for PendingAuthorization {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingAuthorization").finish_non_exhaustive()
    }
}

impl fmt::Debug for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Grant")
            .field("username", &self.username)
            .field("scope", &self.scope)
            .finish_non_exhaustive()
    }
}
