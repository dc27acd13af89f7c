//! The whole config file. A host's file has only the sections of what runs there.

use std::{collections::BTreeMap, net::SocketAddr, path::Path};

use anyhow::{Context, Result, ensure};
use gatepass_config as config;
use gatepass_config::{
    Cluster, Clusters, Features, Federation, Identity, Lifetimes, Oauth2, Personal, ProjectSection,
    Projects, PublicUrl, Resource, Resources, Services, Ssh, Staff,
};
use gatepass_pages::{SiteConfig, WebConfig};
use gatepass_rpc::{Dialer, Role};
use gatepass_server::Component;
use gatepass_telemetry as telemetry;
use gatepass_telemetry::logs::LogConfig;
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub services: Services,
    #[serde(default)]
    pub log: LogConfig,
    #[serde(default)]
    pub telemetry: telemetry::Config,
    #[serde(default)]
    site: SiteConfig,
    #[serde(default)]
    lifetime: Lifetimes,
    oauth2: Option<Oauth2>,
    ssh: Option<Ssh>,
    #[serde(default)]
    clusters: BTreeMap<String, Cluster>,
    #[serde(default)]
    resources: BTreeMap<String, Resource>,
    personal: Option<Personal>,
    #[serde(default)]
    projects: BTreeMap<String, ProjectSection>,
    #[serde(default)]
    federation: Federation,
    staff: Option<Staff>,
    /// The sections from `lifetime` on, checked and put together.
    #[serde(skip)]
    pub features: Features,
    pub edge: Option<WebConfig>,
    pub admin_ui: Option<WebConfig>,
    pub registry: Option<gatepass_registry::Config>,
    pub transactions: Option<gatepass_transactions::Config>,
    pub issuer: Option<gatepass_issuer::Config>,
    admin: Option<Admin>,
}

/// `[admin]`
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Admin {
    identity: Identity,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let environment = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        let mut config: Self = config::load(path, environment)?;
        config.features = config.read_features().with_context(|| path.display().to_string())?;
        if let (Some(edge), Some(admin_ui)) = (&config.edge, &config.admin_ui) {
            check_hosts_differ(&edge.public_url, &admin_ui.public_url)?;
        }
        Ok(config)
    }

    /// Each role that has a section, with its identity.
    pub fn roles(&self) -> impl Iterator<Item = (Role, &Identity)> {
        let components =
            Role::COMPONENTS.into_iter().filter_map(|role| Some((role, self.section(role)?.1)));
        components.chain(self.admin.as_ref().map(|admin| (Role::Admin, &admin.identity)))
    }

    pub fn listen(&self, role: Role) -> Result<SocketAddr> {
        Ok(self.section(role).with_context(|| missing(role))?.0)
    }

    pub fn dialer(&self, role: Role) -> Result<Dialer> {
        let (_, identity) =
            self.roles().find(|(each, _)| *each == role).with_context(|| missing(role))?;
        Dialer::new(role, &self.services, identity)
    }

    /// Loads what each role would load, but opens no connection. Names the roles.
    pub fn check(&self) -> Result<Vec<&'static str>> {
        ensure!(
            self.roles().next().is_some(),
            "the config has no component's section, and no `[admin]`"
        );
        let check = |role| match (role, &self.registry, &self.transactions) {
            (Role::Registry, Some(config), _) => {
                gatepass_registry::check(config, &self.services, &self.features)
            }
            (Role::Transactions, _, Some(config)) => {
                gatepass_transactions::check(config, &self.services)
            }
            (Role::Admin, ..) => self.dialer(role).map(drop),
            _ => self.prepare_stateless(role).map(drop),
        };
        self.roles().map(|(role, _)| check(role).context(role).map(|()| role.name())).collect()
    }

    pub async fn prepare(&self, role: Role) -> Result<Component> {
        let prepared = match (role, &self.registry, &self.transactions) {
            (Role::Registry, Some(config), _) => {
                gatepass_registry::prepare(config, &self.services, &self.features).await
            }
            (Role::Transactions, _, Some(config)) => {
                gatepass_transactions::prepare(config, &self.services, self.lifetime).await
            }
            _ => self.prepare_stateless(role),
        };
        prepared.context(role)
    }

    fn prepare_stateless(&self, role: Role) -> Result<Component> {
        let Self { services, site, .. } = self;
        let prepared = match role {
            Role::Edge => self
                .edge
                .as_ref()
                .map(|edge| gatepass_edge::prepare(edge, services, &self.features, site)),
            Role::AdminUi => {
                self.admin_ui.as_ref().map(|ui| gatepass_admin_ui::prepare(ui, services, site))
            }
            Role::Issuer => self
                .issuer
                .as_ref()
                .map(|issuer| gatepass_issuer::prepare(issuer, services, &self.features)),
            Role::Registry | Role::Transactions | Role::Admin => None,
        };
        prepared.with_context(|| missing(role))?
    }

    fn section(&self, role: Role) -> Option<(SocketAddr, &Identity)> {
        match role {
            Role::Edge => self.edge.as_ref().map(|section| (section.listen, &section.identity)),
            Role::AdminUi => {
                self.admin_ui.as_ref().map(|section| (section.listen, &section.identity))
            }
            Role::Registry => {
                self.registry.as_ref().map(|section| (section.listen, &section.identity))
            }
            Role::Transactions => {
                self.transactions.as_ref().map(|section| (section.listen, &section.identity))
            }
            Role::Issuer => self.issuer.as_ref().map(|section| (section.listen, &section.identity)),
            Role::Admin => None,
        }
    }

    fn read_features(&self) -> Result<Features> {
        let clusters = Clusters::new(self.clusters.clone(), self.ssh.clone())?;
        // With no cluster that takes SSH, a personal grant could buy nothing.
        let has_ssh = clusters.values().any(|cluster| cluster.ssh.is_some());
        let features = Features {
            lifetimes: self.lifetime,
            oauth2: self.oauth2.clone(),
            resources: Resources::new(self.resources.clone(), &clusters)?,
            projects: Projects::new(self.projects.clone(), &clusters)?,
            clusters,
            personal: self.personal.clone().map(Personal::checked).transpose()?.filter(|_| has_ssh),
            federation: self.federation.clone(),
            staff: self.staff.clone(),
        };
        features.check().map(|()| features)
    }
}

/// Cookies ignore ports and paths, so on one host name the edge would be sent staff's sessions.
pub fn check_hosts_differ(edge: &PublicUrl, admin_ui: &PublicUrl) -> Result<()> {
    let host = edge.host();
    ensure!(
        host != admin_ui.host() || crate::setup::pki::is_loopback(&host),
        "admin-ui needs a host name of its own, or browsers would send staff's cookies to the edge at {host}"
    );
    Ok(())
}

/// The name of a role's section.
pub fn section_name(role: Role) -> String {
    role.name().replace('-', "_")
}

fn missing(role: Role) -> String {
    format!("the config has no `[{}]` section", section_name(role))
}
