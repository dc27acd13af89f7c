//! `[resources.ID]`: storage and APIs that take our tokens.

use std::{collections::BTreeMap, num::NonZeroU16, ops::Deref};

use anyhow::{Context, Result, ensure};
use gatepass_model::{
    ClusterId, Invalid, Lifetime, LifetimeLimits, Path, Permission, ResourceId, Scope, Storage,
    gateway::checks, text,
};
use serde::Deserialize;

use super::{Clusters, SigningKeys, clusters::number};

/// A token cannot be revoked, so no site may make one last longer.
pub const MAX_TOKEN_MINUTES: u16 = 60;
const MAX_LOGIN_MINUTES: u16 = 5;
/// In one request.
const MAX_NAMES: usize = 32;

#[derive(Clone, Debug, Default)]
pub struct Resources(BTreeMap<ResourceId, Resource>);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Resource {
    /// The name that people see.
    pub name: String,
    pub audience: String,
    pub profile: Profile,
    pub signing_keys: SigningKeys,
    #[serde(default)]
    paths: Vec<String>,
    #[serde(default)]
    read_paths: Vec<String>,
    /// An API's scopes, each with what the page says of it.
    #[serde(default)]
    pub scopes: BTreeMap<String, String>,
    #[serde(default = "number::<10>")]
    default_minutes: NonZeroU16,
    #[serde(default = "number::<MAX_TOKEN_MINUTES>")]
    max_minutes: NonZeroU16,
    /// People's own computers may have its tokens.
    #[serde(default = "super::features::yes")]
    pub personal: bool,
    pub sign: Option<Sign>,
    /// All that a grant could be given of it.
    #[serde(skip)]
    pub offered: Scope,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Profile {
    Wlcg,
    Api,
}

/// Lets the service trade a token for an SSH certificate.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sign {
    #[serde(default)]
    pub cluster: ClusterId,
    /// The networks from which it may ask, and from which the certificate works.
    pub from: Vec<String>,
    #[serde(default = "number::<2>")]
    pub minutes: NonZeroU16,
}

impl Resources {
    pub fn new(sections: BTreeMap<String, Resource>, clusters: &Clusters) -> Result<Self> {
        let mut all = Self::default();
        for (key, mut resource) in sections {
            let id = key.parse().ok().filter(|id: &ResourceId| **id == key).with_context(|| {
                format!("the resource `{key}` needs an id of up to 32 lower-case letters, digits, - and _")
            })?;
            resource.check(&id, clusters).with_context(|| format!("`[resources.{id}]`"))?;
            ensure!(
                all.find(&resource.audience).is_none() && all.find(&id).is_none(),
                "`[resources.{id}]` needs an `audience` of its own"
            );
            all.0.insert(id, resource);
        }
        Ok(all)
    }

    /// Finds one by its audience, or by its id.
    pub fn find(&self, name: &str) -> Option<(&ResourceId, &Resource)> {
        let name = text::trim(name).trim_end_matches('/');
        self.iter().find(|(id, it)| it.audience.trim_end_matches('/') == name || ***id == *name)
    }
}

impl Deref for Resources {
    type Target = BTreeMap<ResourceId, Resource>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Resource {
    pub fn lifetimes(&self) -> LifetimeLimits {
        let [default, max] = [self.default_minutes, self.max_minutes].map(Lifetime::from_minutes);
        LifetimeLimits { default, max }
    }

    pub fn knows(&self, name: &str) -> bool {
        match self.profile {
            Profile::Wlcg => name.starts_with("storage."),
            Profile::Api => self.scopes.contains_key(name),
        }
    }

    /// Reads those of a scope's names that are this service's. It allows `spare` more than the limit.
    pub fn read(
        &self,
        id: &ResourceId,
        scope: &str,
        spare: usize,
    ) -> Result<Vec<Permission>, Invalid> {
        let names: Vec<_> = scope.split_whitespace().filter(|name| self.knows(name)).collect();
        if names.len().saturating_sub(spare) > MAX_NAMES {
            let rule = format!("A scope can have at most {MAX_NAMES} names for one resource.");
            return Err(Invalid::new("scope", rule));
        }
        names.into_iter().map(|name| Permission::of_service(id, name)).collect()
    }

    /// Every grant for a service that logs in must have this.
    pub fn login(&self, id: &ResourceId) -> Option<Permission> {
        Some(Permission::to_log_in(id, &self.sign.as_ref()?.cluster))
    }

    /// The paths that `XRootD` before 5.6.9 would take for the start of another user's.
    pub fn prefix_paths(&self) -> Vec<&str> {
        let all = self.paths.iter().chain(&self.read_paths).map(String::as_str);
        all.filter(|path| path.parse().is_ok_and(|path: Path| path.ends_in_a_name())).collect()
    }

    fn check(&mut self, id: &ResourceId, clusters: &Clusters) -> Result<()> {
        self.name = text::line("name", "`name`", &self.name, 100)?;
        self.audience = text::trim(&self.audience).to_owned();
        ensure!(!self.name.is_empty(), "it needs a `name`");
        ensure!(is_word(&self.audience), "`audience` must be a URL, with no spaces");
        ensure!(
            self.default_minutes.max(self.max_minutes).get() <= MAX_TOKEN_MINUTES,
            "a token can last at most {MAX_TOKEN_MINUTES} minutes"
        );
        let has_paths = !self.paths.is_empty() || !self.read_paths.is_empty();
        match self.profile {
            Profile::Wlcg => ensure!(
                has_paths && self.scopes.is_empty(),
                "the profile wlcg needs `paths` or `read_paths`, and takes no `scopes`"
            ),
            Profile::Api => ensure!(
                !has_paths && !self.scopes.is_empty(),
                "the profile api takes no paths, and needs `scopes`, such as {{ jobs = \"Run jobs as you\" }}"
            ),
        }
        for (paths, actions) in [(&self.paths, Storage::ALL), (&self.read_paths, &[Storage::Read])]
        {
            for path in paths {
                let each = actions
                    .iter()
                    .map(|it| Permission::of_service(id, &format!("{it}:{}", text::trim(path))));
                let each = each.collect::<Result<Vec<_>, _>>();
                self.offered.extend(each.with_context(|| format!("the path `{path}`"))?);
            }
        }
        for (name, words) in &mut self.scopes {
            let is_taken = name.starts_with("storage.") || name.parse::<Permission>().is_ok();
            ensure!(is_word(name) && !is_taken, "`{name}` cannot be the name of an API's scope");
            *words = text::line("scopes", "A scope's description", words, 200)?;
            ensure!(!words.is_empty(), "the scope `{name}` needs words for the page");
            self.offered.extend([Permission::of_service(id, name)?]);
        }
        self.sign.as_mut().map_or(Ok(()), |sign| sign.check(clusters).context("`sign`"))
    }
}

impl Sign {
    fn check(&mut self, clusters: &Clusters) -> Result<()> {
        let takes_ssh = clusters.get(&self.cluster).is_some_and(|cluster| cluster.ssh.is_some());
        ensure!(takes_ssh, "`cluster` must be one that has `ssh`");
        ensure!(
            self.minutes.get() <= MAX_LOGIN_MINUTES,
            "`minutes` can be at most {MAX_LOGIN_MINUTES}"
        );
        let networks = checks::source_address("from", &self.from.join(","))?;
        self.from = networks
            .context("`from` must list its addresses")?
            .split(',')
            .map(str::to_owned)
            .collect();
        Ok(())
    }
}

/// RFC 6749 §3.3.
fn is_word(name: &str) -> bool {
    (1..=255).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(more: &str) -> Result<Resources, String> {
        let text =
            format!("[a]\nname = 'A'\naudience = 'https://a.example'\nsigning_keys = 'k'\n{more}");
        let clusters = Clusters::new(BTreeMap::new(), toml::from_str("ca_key = 'c'").ok()).unwrap();
        Resources::new(toml::from_str(&text).unwrap(), &clusters)
            .map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_read_path_is_offered_only_for_reading_and_a_name_at_its_end_is_noticed() {
        let all =
            read("profile = 'wlcg'\npaths = ['/{user}/f']\nread_paths = ['/old/{user}/']").unwrap();
        let (_, resource) = all.find("https://a.example/").unwrap();
        assert_eq!(
            resource.offered.for_client(),
            "storage.read:/old/{user} storage.read:/{user}/f storage.create:/{user}/f storage.modify:/{user}/f"
        );
        assert_eq!(resource.prefix_paths(), ["/old/{user}/"]);
    }

    #[test]
    fn a_mistake_is_named() {
        for (more, words) in [
            ("profile = 'wlcg'", "needs `paths`"),
            ("profile = 'wlcg'\npaths = ['/a/..']", "the path `/a/..`"),
            ("profile = 'api'", "needs `scopes`"),
            ("profile = 'api'\nscopes.openid = 'A'", "cannot be the name"),
            ("profile = 'api'\nscopes.a = ''", "needs words"),
            ("profile = 'api'\nscopes.a = 'A'\nmax_minutes = 61", "at most 60"),
            ("profile = 'api'\nscopes.a = 'A'\nsign.from = []", "must list"),
            (
                "profile = 'api'\nscopes.a = 'A'\nsign = { cluster = 'b', from = ['::1'] }",
                "has `ssh`",
            ),
        ] {
            let error = read(more).unwrap_err();
            assert!(error.contains(words), "{error}");
        }
    }
}
