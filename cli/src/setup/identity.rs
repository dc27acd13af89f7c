//! `gatepass identity`: lists, renews and revokes the certificates that give callers their roles.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::{Args, Subcommand};
use gatepass_config::files;
use gatepass_model::staff::StaffRole;
use serde_json::json;

use super::{
    CONFIG,
    internal_ca::{CERTIFICATE, DAYS, InternalCa, REVOKED},
    owner::Owner,
    pki,
};
use crate::output::{Output, time};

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
    AddAdmin {
        /// The administrator's name
        name: String,
        /// reader, helpdesk or admin. The identity is then called ROLE:NAME
        #[arg(long, default_value = "admin")]
        role: StaffRole,
    },
    /// Make new keys and certificates: for all but those shut out, or for those named
    Renew {
        /// A component, or admin:NAME
        names: Vec<Owner>,
        /// How long the new certificates are valid
        #[arg(long, default_value_t = DAYS, value_parser = clap::value_parser!(u16).range(1..=3650))]
        days: u16,
    },
    /// Shut out every certificate that a component or admin:NAME has had
    Revoke {
        /// A component, or admin:NAME
        name: Owner,
    },
}

pub fn run(Arguments { dir, command }: Arguments, output: Output) -> Result<()> {
    let internal_ca = InternalCa::open(&dir)?;
    match command {
        Command::List => {
            let records = internal_ca.owners()?.into_iter().map(|owner| {
                let certificate = pki::summary(&internal_ca.folder(&owner).join(CERTIFICATE))?;
                let revoked = internal_ca.is_revoked(&owner)?;
                Ok(json!({ "name": owner.to_string(), "serial": certificate.serial, "not_after": time(certificate.not_after), "revoked": revoked }))
            });
            output.list(
                records.collect::<Result<_>>()?,
                &["name", "serial", "not_after", "revoked"],
                "There are no identities.",
            )
        }
        Command::AddAdmin { name, role } => {
            let owner = Owner::staff(&name, role)?;
            let folder = internal_ca.folder(&owner);
            ensure!(!folder.exists(), "{owner} exists; use `gatepass identity renew {owner}`");
            let config = super::template::for_new_admin(&files::read_text(&dir.join(CONFIG))?)?;
            internal_ca.issue(&owner, DAYS)?;
            files::write_public(&folder.join(CONFIG), config)?;
            output.done(
                &json!({ "name": owner.to_string(), "folder": folder }),
                &format!("Give the folder {} to {name}.", folder.display()),
            )
        }
        Command::Renew { mut names, days } => {
            let known = internal_ca.owners()?;
            if let Some(unknown) = names.iter().find(|name| !known.contains(name)) {
                bail!("there is no identity {unknown}");
            }
            if names.is_empty() {
                names = known
                    .into_iter()
                    .filter(|owner| internal_ca.is_revoked(owner).is_ok_and(|revoked| !revoked))
                    .collect();
            }
            names.iter().try_for_each(|owner| internal_ca.issue(owner, days))?;
            let names: Vec<_> = names.iter().map(Owner::to_string).collect();
            let advice = "Copy identity.pem and identity.key to each host. No restart is needed.";
            output.done(
                &json!({ "renewed": names }),
                &format!("Renewed {}. {advice}", names.join(", ")),
            )
        }
        Command::Revoke { name } => {
            let serials = internal_ca.revoke(&name)?;
            let advice = "to every host. No restart is needed.";
            output.done(
                &json!({ "revoked": serials }),
                &format!("Shut out {name}. Copy {} {advice}", internal_ca.own(REVOKED).display()),
            )
        }
    }
}
