//! The CA whose certificates give callers their roles.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gatepass_config::files;
use gatepass_model::time;
use gatepass_rpc::Role;

use super::{
    once,
    owner::Owner,
    pki::{self, Ca, Key},
};

pub const CERTIFICATE: &str = "identity.pem";
pub const DAYS: u16 = 365;
pub const REVOKED: &str = "revoked.txt";

/// The folder `authority`: the CA, a line for each certificate that it has issued, and the list
/// of those that are shut out.
pub struct InternalCa {
    dir: PathBuf,
    ca: Ca,
}

impl InternalCa {
    pub fn open_or_create(dir: &Path) -> Result<Self> {
        let own = dir.join("authority");
        files::create_private_dir(&own)?;
        for list in ["issued.txt", REVOKED] {
            once(&own.join(list), |path| files::write_public(path, ""))?;
        }
        once(&own.join("ca.pem"), |path| Ca::new("Gatepass Internal CA", Key::Ecdsa)?.write(path))?;
        Self::open(dir)
    }

    pub fn open(dir: &Path) -> Result<Self> {
        let ca = Ca::read(&dir.join("authority/ca.pem"))
            .context("--dir must name the folder that `gatepass init` made")?;
        Ok(Self { dir: dir.to_owned(), ca })
    }

    pub fn folder(&self, owner: &Owner) -> PathBuf {
        self.dir.join(owner.folder())
    }

    pub fn issue(&self, owner: &Owner, days: u16) -> Result<()> {
        // Components check the role's name. `localhost` is for other gRPC tools on the same host.
        let hosts = match owner {
            Owner::Component(role @ (Role::Registry | Role::Transactions | Role::Issuer)) => {
                vec![role.server_name(), "localhost".to_owned(), "127.0.0.1".to_owned()]
            }
            _ => Vec::new(),
        };
        let folder = self.folder(owner);
        files::create_private_dir(&folder)?;
        self.ca
            .issue(&owner.to_string(), hosts.iter().map(String::as_str), days)?
            .write(&folder.join(CERTIFICATE))?;
        let issued = pki::summary(&folder.join(CERTIFICATE))?;
        self.append(
            "issued.txt",
            &format!("{} # {owner} until {}\n", issued.serial, time::rfc3339(issued.not_after)),
        )?;
        once(&folder.join("ca.pem"), |path| files::write_public(path, &self.ca.certificate))?;
        self.share_revocations(owner)
    }

    /// Gives the serial numbers.
    pub fn revoke(&self, owner: &Owner) -> Result<Vec<String>> {
        let issued = files::read_text(&self.own("issued.txt"))?;
        let lines: Vec<_> =
            issued.lines().filter(|line| line.contains(&format!(" # {owner} until "))).collect();
        ensure!(!lines.is_empty(), "there is no identity {owner}");
        let already = files::read_text(&self.own(REVOKED))?;
        self.append(
            REVOKED,
            &lines
                .iter()
                .filter(|line| !already.contains(**line))
                .flat_map(|line| [*line, "\n"])
                .collect::<String>(),
        )?;
        self.owners()?.iter().try_for_each(|each| self.share_revocations(each))?;
        Ok(lines.iter().filter_map(|line| line.split(' ').next()).map(str::to_owned).collect())
    }

    pub fn is_revoked(&self, owner: &Owner) -> Result<bool> {
        let certificate = pki::summary(&self.folder(owner).join(CERTIFICATE))?;
        Ok(gatepass_rpc::access::Revoked::read(&self.own(REVOKED))?.contains(&certificate))
    }

    /// Lists the owners whose folders are here.
    pub fn owners(&self) -> Result<Vec<Owner>> {
        let mut owners = Vec::new();
        for line in files::read_text(&self.own("issued.txt"))?.lines() {
            let owner = line.split(' ').nth(2).and_then(|name| name.parse().ok());
            owners.extend(owner.filter(|owner| {
                !owners.contains(owner) && self.folder(owner).join(CERTIFICATE).exists()
            }));
        }
        Ok(owners)
    }

    fn share_revocations(&self, owner: &Owner) -> Result<()> {
        files::write_public(&self.folder(owner).join(REVOKED), files::read(&self.own(REVOKED))?)
    }

    fn append(&self, list: &str, lines: &str) -> Result<()> {
        let old = files::read_text(&self.own(list))?;
        let joint = if old.is_empty() || old.ends_with('\n') { "" } else { "\n" };
        files::write_public(&self.own(list), [&old, joint, lines].concat())
    }

    pub fn own(&self, name: &str) -> PathBuf {
        self.dir.join("authority").join(name)
    }
}
