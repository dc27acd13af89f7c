//! The sections that turn on what goes beyond OAuth 1.0a. The edge and the issuer both read them,
//! and only the issuer opens the files that they name.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use gatepass_model::{Permission, ResourceId, Scope, Terms, client::Client};
use serde::Deserialize;

use super::{
    Clusters, ConfigPath, Lifetimes, Personal, Projects, PublicUrl, Resources, Secret, SigningKeys,
    Staff,
};

#[derive(Clone, Debug, Default)]
pub struct Features {
    pub lifetimes: Lifetimes,
    pub oauth2: Option<Oauth2>,
    pub clusters: Clusters,
    pub resources: Resources,
    pub personal: Option<Personal>,
    pub projects: Projects,
    pub federation: Federation,
    pub staff: Option<Staff>,
}

impl Features {
    pub fn check(&self) -> Result<()> {
        ensure!(
            self.clusters.is_empty() || self.oauth2.is_some(),
            "`[ssh]` needs `[oauth2]`, and so does `[clusters]`"
        );
        ensure!(
            self.resources.is_empty() || self.oauth2.is_some(),
            "`[resources]` needs `[oauth2]`"
        );
        let Federation { passwords, providers } = &self.federation;
        ensure!(
            *passwords || !providers.is_empty(),
            "`federation.passwords = false` needs a provider"
        );
        for id in providers.keys() {
            let plain =
                id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            ensure!(
                plain && !id.is_empty(),
                "the provider `{id}` needs an id of letters, digits, - and _"
            );
        }
        Ok(())
    }

    /// All that a gateway could be allowed to ask for over OAuth 2.
    pub fn offered_scope(&self) -> Scope {
        let Some(oauth2) = &self.oauth2 else { return Scope::default() };
        let of_the_site = [Permission::OPENID, Permission::PROFILE, Permission::EMAIL]
            .into_iter()
            .chain(oauth2.getcert.then_some(Permission::X509))
            .chain(oauth2.renewal.then_some(Permission::RENEWAL));
        of_the_site.chain(self.clusters.accesses().map(Permission::from)).collect()
    }

    /// A client's limit on renewal, which is 0 when the site has turned renewal off for gateways.
    pub fn renewal_days(&self, client: &Client) -> u32 {
        match client {
            Client::Computer(terms) => terms.renewal_days,
            Client::Gateway(gateway)
                if gateway.consumer_key.is_of_staff_pages()
                    || self.oauth2.as_ref().is_some_and(|it| it.renewal) =>
            {
                gateway.settings.terms.renewal_days
            }
            Client::Gateway(_) => 0,
        }
    }

    /// Returns `None` if the site has no personal grants.
    pub fn computer(&self) -> Option<Client> {
        Some(Client::Computer(self.personal.as_ref()?.terms(&self.clusters, &self.resources)))
    }

    /// By id.
    pub fn cluster_names(&self) -> BTreeMap<String, String> {
        let name = |id| self.clusters.name_of(id).unwrap_or(id).to_owned();
        self.clusters.keys().map(|id| (id.to_string(), name(id))).collect()
    }

    pub fn resource_names(&self) -> BTreeMap<String, String> {
        self.resources.iter().map(|(id, it)| (id.to_string(), it.name.clone())).collect()
    }

    /// The issuer URL in a resource's tokens.
    pub fn issuer_of(&self, id: &ResourceId) -> String {
        self.oauth2.as_ref().map_or_else(String::new, |it| format!("{}/resources/{id}", it.url))
    }

    /// Says why a client with these terms cannot have a resource's tokens.
    pub fn check_resource(
        &self,
        id: &ResourceId,
        terms: &Terms,
        is_gateway: bool,
    ) -> Result<(), String> {
        let Some(resource) = self.resources.get(id).filter(|_| terms.resources.contains(id)) else {
            return Err(format!("Staff have not allowed this client the resource {id}."));
        };
        let Some(sign) = &resource.sign else { return Ok(()) };
        let is_required = self.clusters.get(&sign.cluster).is_some_and(|it| it.require_confinement);
        if terms.confined {
            Err(format!(
                "The resource {id} logs in as the user, so a confined grant gets no token for it."
            ))
        } else if is_gateway && is_required {
            Err(format!(
                "The resource {id} logs in to {}, which gives gateways only confined logins.",
                sign.cluster
            ))
        } else {
            Ok(())
        }
    }

    pub fn has_device_flow(&self) -> bool {
        self.personal.as_ref().is_some_and(|personal| personal.device_flow)
    }
}

/// `[oauth2]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Oauth2 {
    /// The issuer URL, such as `https://portal.example.org/oauth2`.
    pub url: PublicUrl,
    /// The keys that sign ID tokens.
    pub signing_keys: SigningKeys,
    /// Whether X.509 certificates are offered. They need a CA that issues without a password.
    #[serde(default = "yes")]
    pub getcert: bool,
    #[serde(default)]
    pub renewal: bool,
}

/// `[federation]`
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Federation {
    /// Whether users may still sign in with a password.
    pub passwords: bool,
    pub providers: BTreeMap<String, Provider>,
}

impl Default for Federation {
    fn default() -> Self {
        Self { passwords: true, providers: BTreeMap::new() }
    }
}

/// `[federation.providers.ID]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Provider {
    /// The name on the button: "Sign in with NAME".
    pub name: String,
    /// Exactly as the provider writes it in `iss`.
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Secret,
    /// Roots for the provider's HTTPS, in place of the system's.
    pub ca: Option<ConfigPath>,
    /// Asked for beside `openid`.
    #[serde(default)]
    pub scopes: Vec<String>,
    /// If any are given, the ID token's `acr` must be one of them.
    #[serde(default)]
    pub acr: Vec<String>,
    /// A sign-in with one of these counts as two factors.
    #[serde(default)]
    pub two_factor_acr: Vec<String>,
    /// The user must have signed in at the provider within this many seconds.
    pub max_age: Option<u32>,
    /// Without this, a gateway's `prompt=login` and `max_age` are passed on, and not enforced.
    #[serde(default = "yes")]
    pub reauthenticates: bool,
    /// Lines of subject and user name. It is consulted before `rule`.
    pub map_file: Option<ConfigPath>,
    pub rule: Option<Rule>,
}

/// Takes the user name from a claim.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub claim: String,
    /// The claim must end with `@` and this, which is cut off.
    pub domain: Option<String>,
    /// Without this, a name that is cut from an address is lower-cased.
    #[serde(default)]
    pub keep_case: bool,
    /// Whether `email` maps when there is no `email_verified`. It never maps when that is false.
    #[serde(default)]
    pub trust_unverified: bool,
}

pub(crate) fn yes() -> bool {
    true
}
