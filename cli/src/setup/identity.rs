//! `gatepass identity`: the internal CA, and the certificates that give callers their roles.

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use gatepass_config::files;
use gatepass_model::{text, time};
use gatepass_rpc::Role;
use serde_json::json;

use super::{
    CONFIG, once,
    pki::{self, Ca, Key},
};
use crate::output::{Output, time};

pub const CERTIFICATE: &str = "identity.pem";
pub const DAYS: u16 = 365;
const REVOKED: &str = "revoked.txt";

#[derive(Args)]
pub struct Arguments {
    /// The folder that `init` made
    #[arg(long, global = true, default_value = "gatepass")]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// List the identities, with their expiry
    List,
    /// Make an identity and a config for one more administrator
    AddAdmin { name: String },
    /// Make new keys and certificates: for all but those shut out, or for those named
    Renew {
        /// A component, or admin:NAME
        names: Vec<Holder>,
        #[arg(long, default_value_t = DAYS, value_parser = clap::value_parser!(u16).range(1..=3650))]
        days: u16,
    },
    /// Shut out every certificate that a component or admin:NAME has had
    Revoke { name: Holder },
}

pub fn run(Arguments { dir, command }: Arguments, output: Output) -> Result<()> {
    let authority = Authority::open(&dir)?;
    match command {
        Command::List => {
            let records = authority.holders()?.into_iter().map(|holder| {
                let certificate = pki::summary(&authority.folder(&holder).join(CERTIFICATE))?;
                let revoked = authority.is_revoked(&holder)?;
                Ok(json!({ "name": holder.to_string(), "serial": certificate.serial, "not_after": time(certificate.not_after), "revoked": revoked }))
            });
            output.list(
                records.collect::<Result<_>>()?,
                &["name", "serial", "not_after", "revoked"],
                "There are no identities.",
            )
        }
        Command::AddAdmin { name } => {
            let holder = Holder::admin(&name)?;
            let folder = authority.folder(&holder);
            ensure!(!folder.exists(), "{holder} exists; use `gatepass identity renew {holder}`");
            let config = super::template::for_new_admin(&files::read_text(&dir.join(CONFIG))?)?;
            authority.issue(&holder, DAYS)?;
            files::write_public(&folder.join(CONFIG), config)?;
            output.done(
                &json!({ "name": holder.to_string(), "folder": folder }),
                &format!("Give the folder {} to {name}.", folder.display()),
            )
        }
        Command::Renew { mut names, days } => {
            let known = authority.holders()?;
            if let Some(unknown) = names.iter().find(|name| !known.contains(name)) {
                bail!("there is no identity {unknown}");
            }
            if names.is_empty() {
                names = known
                    .into_iter()
                    .filter(|holder| authority.is_revoked(holder).is_ok_and(|revoked| !revoked))
                    .collect();
            }
            names.iter().try_for_each(|holder| authority.issue(holder, days))?;
            let names: Vec<_> = names.iter().map(Holder::to_string).collect();
            let advice = "Copy identity.pem and identity.key to each host. No restart is needed.";
            output.done(
                &json!({ "renewed": names }),
                &format!("Renewed {}. {advice}", names.join(", ")),
            )
        }
        Command::Revoke { name } => {
            let serials = authority.revoke(&name)?;
            let advice = "to every host. No restart is needed.";
            output.done(
                &json!({ "revoked": serials }),
                &format!("Shut out {name}. Copy {} {advice}", authority.own(REVOKED).display()),
            )
        }
    }
}

/// Whom an identity is for. It prints as the certificate's common name.
#[derive(Clone, PartialEq, Eq)]
pub enum Holder {
    Component(Role),
    Admin(String),
}

impl Holder {
    pub fn admin(name: &str) -> Result<Self> {
        ensure!(
            text::is_account_name(name) && !name.starts_with('.') && name.len() <= 58,
            "an administrator's name is up to 58 letters, digits and . _ - @ +"
        );
        Ok(Self::Admin(name.to_owned()))
    }

    /// Its folder, from the top of the set-up.
    pub fn folder(&self) -> String {
        match self {
            Self::Component(role) => role.name().to_owned(),
            Self::Admin(name) => format!("admins/{name}"),
        }
    }
}

impl FromStr for Holder {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.strip_prefix("admin:") {
            Some(name) => Self::admin(name),
            None => Role::COMPONENTS
                .into_iter()
                .find(|role| role.name() == name)
                .map(Self::Component)
                .context("expected a component's name, or admin:NAME"),
        }
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Component(role) => role.fmt(f),
            Self::Admin(name) => write!(f, "admin:{name}"),
        }
    }
}

/// The folder `authority`: the CA, a line for each certificate that it has issued, and the list
/// of those that are shut out.
pub struct Authority {
    dir: PathBuf,
    ca: Ca,
}

impl Authority {
    pub fn open_or_create(dir: &Path) -> Result<Self> {
        let own = dir.join("authority");
        files::create_private_dir(&own)?;
        for list in ["issued.txt", REVOKED] {
            once(&own.join(list), |path| files::write_public(path, ""))?;
        }
        once(&own.join("ca.pem"), |path| Ca::new("Gatepass Internal CA", Key::Ecdsa)?.write(path))?;
        Self::open(dir)
    }

    fn open(dir: &Path) -> Result<Self> {
        let ca = Ca::read(&dir.join("authority/ca.pem"))
            .context("--dir must name the folder that `gatepass init` made")?;
        Ok(Self { dir: dir.to_owned(), ca })
    }

    pub fn folder(&self, holder: &Holder) -> PathBuf {
        self.dir.join(holder.folder())
    }

    pub fn issue(&self, holder: &Holder, days: u16) -> Result<()> {
        // Components check the role's name. `localhost` is for other gRPC tools on the same host.
        let hosts = match holder {
            Holder::Component(role @ (Role::Registry | Role::Transactions | Role::Issuer)) => {
                vec![role.server_name(), "localhost".to_owned(), "127.0.0.1".to_owned()]
            }
            _ => Vec::new(),
        };
        let folder = self.folder(holder);
        files::create_private_dir(&folder)?;
        self.ca
            .issue(&holder.to_string(), hosts.iter().map(String::as_str), days)?
            .write(&folder.join(CERTIFICATE))?;
        let issued = pki::summary(&folder.join(CERTIFICATE))?;
        self.append(
            "issued.txt",
            &format!("{} # {holder} until {}\n", issued.serial, time::rfc3339(issued.not_after)),
        )?;
        once(&folder.join("ca.pem"), |path| files::write_public(path, &self.ca.certificate))?;
        self.share_revocations(holder)
    }

    /// Gives the serial numbers.
    fn revoke(&self, holder: &Holder) -> Result<Vec<String>> {
        let issued = files::read_text(&self.own("issued.txt"))?;
        let lines: Vec<_> =
            issued.lines().filter(|line| line.contains(&format!(" # {holder} until "))).collect();
        ensure!(!lines.is_empty(), "there is no identity {holder}");
        let already = files::read_text(&self.own(REVOKED))?;
        self.append(
            REVOKED,
            &lines
                .iter()
                .filter(|line| !already.contains(**line))
                .flat_map(|line| [*line, "\n"])
                .collect::<String>(),
        )?;
        self.holders()?.iter().try_for_each(|each| self.share_revocations(each))?;
        Ok(lines.iter().filter_map(|line| line.split(' ').next()).map(str::to_owned).collect())
    }

    fn is_revoked(&self, holder: &Holder) -> Result<bool> {
        let certificate = pki::summary(&self.folder(holder).join(CERTIFICATE))?;
        Ok(gatepass_rpc::access::Revoked::read(&self.own(REVOKED))?.contains(&certificate))
    }

    /// Those whose folders are here.
    fn holders(&self) -> Result<Vec<Holder>> {
        let mut holders = Vec::new();
        for line in files::read_text(&self.own("issued.txt"))?.lines() {
            let holder = line.split(' ').nth(2).and_then(|name| name.parse().ok());
            holders.extend(holder.filter(|holder| {
                !holders.contains(holder) && self.folder(holder).join(CERTIFICATE).exists()
            }));
        }
        Ok(holders)
    }

    fn share_revocations(&self, holder: &Holder) -> Result<()> {
        files::write_public(&self.folder(holder).join(REVOKED), files::read(&self.own(REVOKED))?)
    }

    fn append(&self, list: &str, lines: &str) -> Result<()> {
        let old = files::read_text(&self.own(list))?;
        let joint = if old.is_empty() || old.ends_with('\n') { "" } else { "\n" };
        files::write_public(&self.own(list), [&old, joint, lines].concat())
    }

    fn own(&self, name: &str) -> PathBuf {
        self.dir.join("authority").join(name)
    }
}
