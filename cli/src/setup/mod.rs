//! The folder that `init` and `dev` make: one subfolder for each host.

pub mod identity;
pub mod init;
mod internal_ca;
mod ldap;
pub mod owner;
pub mod pki;
mod template;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::Result;
use clap::Args;
use gatepass_config::{HostPort, PublicUrl, Secret, files};
use gatepass_database::DatabaseConfig;
use gatepass_issuer::keys::Algorithm;
use gatepass_issuer::{
    Accounts,
    seals::SealingKeys,
    signers::{jwt, ssh},
};
use gatepass_rpc::Role;
use gatepass_secrets::token;
use internal_ca::InternalCa;
use owner::Owner;
use secrecy::ExposeSecret;

pub const CONFIG: &str = "gatepass.toml";

/// The flags that `init` and `dev` share.
#[derive(Args)]
pub struct Backends {
    /// PostgreSQL's URL, in place of SQLite files
    #[arg(long, value_name = "URL")]
    pub database: Option<String>,
    /// A MyProxy server, in place of the built-in CA. Repeat it for fail-over
    #[arg(long, value_name = "HOST:PORT")]
    pub myproxy: Vec<HostPort<7512>>,
    /// MyProxy's trust roots [default: /etc/grid-security/certificates]
    #[arg(long, value_name = "FILE_OR_DIR", requires = "myproxy")]
    pub myproxy_trust: Option<PathBuf>,
    /// A credential that MyProxy trusts to retrieve without a password
    #[arg(long, value_name = "FILE", requires_all = ["myproxy", "myproxy_retriever_key"])]
    pub myproxy_retriever_cert: Option<PathBuf>,
    /// The private key of that certificate
    #[arg(long, value_name = "FILE", requires = "myproxy_retriever_cert")]
    pub myproxy_retriever_key: Option<PathBuf>,
    #[command(flatten)]
    pub ldap: ldap::Ldap,
    /// Have no X.509 CA, and so no OAuth 1.0a
    #[arg(long, requires = "ldap", conflicts_with = "myproxy")]
    pub no_x509: bool,
}

impl Backends {
    pub fn has_builtin_ca(&self) -> bool {
        self.myproxy.is_empty() && !self.no_x509
    }

    pub fn has_accounts_file(&self) -> bool {
        self.myproxy.is_empty() && !self.ldap.is_on()
    }

    pub fn myproxy_trust(&self) -> &Path {
        self.myproxy_trust.as_deref().unwrap_or(Path::new("/etc/grid-security/certificates"))
    }
}

/// Everything that the config files will say.
#[expect(clippy::struct_excessive_bools, reason = "each is a flag")]
pub struct Plan {
    pub dir: PathBuf,
    pub public_url: PublicUrl,
    pub admin_url: PublicUrl,
    pub listen: BTreeMap<Role, SocketAddr>,
    /// Where each service's replicas are.
    pub addresses: BTreeMap<Role, Vec<String>>,
    pub backends: Backends,
    /// There is always at least one administrator.
    pub admins: Vec<Owner>,
    pub oauth2: bool,
    pub ssh: bool,
    pub personal: bool,
    pub names_are_accounts: bool,
}

impl Plan {
    /// Makes each key and secret that is missing, and renews certificates that are about to expire.
    pub fn make_files(&self) -> Result<()> {
        if let Some(url) = &self.backends.database {
            DatabaseConfig::from(Secret::Text(url.as_str().into())).check()?;
        }
        self.backends.ldap.check()?;
        let internal_ca = InternalCa::open_or_create(&self.dir)?;
        for owner in Role::COMPONENTS.map(Owner::Component).iter().chain(&self.admins) {
            if pki::needs_renewal(&internal_ca.folder(owner).join(internal_ca::CERTIFICATE)) {
                internal_ca.issue(owner, internal_ca::DAYS)?;
            }
        }
        let file = |role: Role, name: &str| self.dir.join(role.name()).join(name);
        if [
            self.dir.join("ca.pem"),
            file(Role::Edge, "https.pem"),
            file(Role::AdminUi, "https.pem"),
        ]
        .iter()
        .any(|path| pki::needs_renewal(path))
        {
            self.make_https()?;
        }

        once(&file(Role::Transactions, "name.key"), |path| {
            files::write_private(path, token::secret())
        })?;
        if let Some(url) = &self.backends.database {
            // A config file finds `sqlite:PATH` from its own folder, and the flag from this one.
            let url = match url.strip_prefix("sqlite:") {
                Some(path) => format!(
                    "sqlite:{}",
                    std::path::absolute(path.strip_prefix("//").unwrap_or(path))?.display()
                ),
                None => url.clone(),
            };
            for role in [Role::Registry, Role::Transactions] {
                files::write_private(&file(role, "database.url"), &url)?;
            }
        }
        self.backends.ldap.copy_files(&self.dir.join(Role::Issuer.name()))?;
        if self.backends.has_accounts_file() {
            once(&file(Role::Issuer, "accounts"), |path| Accounts::edit(path, |_| Ok(())))?;
        }
        if self.backends.has_builtin_ca() {
            once(&file(Role::Issuer, "user-ca.pem"), |path| {
                pki::Ca::new("Gatepass User CA", pki::Key::Rsa)?.write(path)
            })?;
        }
        // An older set-up's config does not name this file, and `gatepass seal grants` makes its keys.
        if !self.dir.join(CONFIG).exists() {
            once(&file(Role::Issuer, "seal.key"), |path| {
                files::write_private(path, SealingKeys::generate()?.to_text().expose_secret())
            })?;
        }
        if self.oauth2 {
            once(&file(Role::Issuer, "id-token.key"), |path| {
                jwt::rotate(path, &[Algorithm::Rsa]).map(drop)
            })?;
        }
        if self.ssh {
            once(&file(Role::Issuer, "ssh-ca.key"), ssh::create)?;
        }
        Ok(())
    }

    /// The CA's key is thrown away, so a browser that is told to trust `ca.pem` trusts only these.
    fn make_https(&self) -> Result<()> {
        let ca = pki::Ca::new("Gatepass HTTPS CA", pki::Key::Ecdsa)?;
        for (role, url) in [(Role::Edge, &self.public_url), (Role::AdminUi, &self.admin_url)] {
            let host = url.host();
            let mut leaf = ca.issue(
                &host,
                [host.as_str()].into_iter().chain(pki::loopback_names(&host)),
                825,
            )?;
            leaf.certificate.push_str(&ca.certificate);
            leaf.write(&self.dir.join(role.name()).join("https.pem"))?;
        }
        files::write_public(&self.dir.join("ca.pem"), &ca.certificate)
    }
}

pub fn once(path: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    if path.exists() { Ok(()) } else { make(path) }
}
