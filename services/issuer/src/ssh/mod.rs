//! OpenSSH user certificates.

mod ca_key;
mod public_key;
mod user_key;

use anyhow::Result;
pub use ca_key::CaKey;
use gatepass_config::{Lifetimes, Reloading, Ssh};
use gatepass_model::text;
use gatepass_proto::{
    Fault, Reason, registry::SshSettings, transactions::RecordSshCertificateResponse,
};
use gatepass_secrets::token;
use ssh_key::certificate::{Builder, CertType};
pub use user_key::{UserKey, UserKeyError};

pub(crate) struct SshCa {
    config: Ssh,
    key: Reloading<CaKey>,
}

/// An account that may be named in a certificate.
#[derive(Clone, Copy)]
pub(crate) struct Principal<'a>(&'a str);

impl SshCa {
    pub fn new(config: &Ssh) -> Result<Self> {
        let path = config.ca_key.to_path_buf();
        Ok(Self {
            config: config.clone(),
            key: Reloading::new(vec![path.clone()], move || CaKey::read(&path))?,
        })
    }

    pub fn public_line(&self) -> String {
        self.key.get().public_line.clone()
    }

    pub fn lifetimes(&self) -> Lifetimes {
        self.config.lifetimes()
    }

    pub fn principal<'a>(&self, username: &'a str) -> Result<Principal<'a>, Fault> {
        // OpenSSH reads commas and wildcards in a principal as more than one name.
        let plain = text::is_account_name(username);
        let mut refused = self.config.refuse.iter().map(|name| name.trim()).chain(["root"]);
        if !plain || refused.any(|name| name.to_lowercase() == username.to_lowercase()) {
            return Err(Fault::new(
                Reason::NotOffered,
                "This account cannot have SSH certificates.",
            ));
        }
        Ok(Principal(username))
    }

    /// This takes the ledger entry, so that nothing can be signed that is not on the ledger.
    pub async fn sign(
        &self,
        key: UserKey,
        Principal(user): Principal<'_>,
        consumer_key: &str,
        restrictions: &SshSettings,
        entry: RecordSshCertificateResponse,
    ) -> Result<String> {
        let mut builder = Builder::new(
            token::random::<32>(),
            key.data,
            entry.not_before.try_into()?,
            entry.not_after.try_into()?,
        )?;
        builder.cert_type(CertType::User)?.serial(entry.serial)?.valid_principal(user)?;
        builder.key_id(format!("user={user} gateway={consumer_key} ledger={}", entry.entry_id))?;
        for (name, value) in options(restrictions) {
            builder.critical_option(name, value)?;
        }
        for name in permissions(restrictions) {
            builder.extension(name, "")?;
        }
        // A long RSA key takes milliseconds to sign with.
        let ca_key = self.key.get();
        Ok(tokio::task::spawn_blocking(move || builder.sign(&*ca_key)).await??.to_openssh()?)
    }
}

/// A certificate's restrictions, for the ledger.
pub(crate) fn describe(restrictions: &SshSettings) -> String {
    let options = options(restrictions).map(|(name, value)| format!("{name} {value:?}"));
    match options.chain(permissions(restrictions).map(str::to_owned)).collect::<Vec<_>>() {
        none if none.is_empty() => "With no options or extensions.".to_owned(),
        some => format!("With {}.", some.join(", ")),
    }
}

fn options(restrictions: &SshSettings) -> impl Iterator<Item = (&'static str, &str)> {
    let all = [
        ("force-command", &*restrictions.force_command),
        ("source-address", &*restrictions.source_address),
    ];
    all.into_iter().filter(|(_, value)| !value.is_empty())
}

fn permissions(restrictions: &SshSettings) -> impl Iterator<Item = &'static str> {
    let forwarding = ["permit-X11-forwarding", "permit-agent-forwarding", "permit-port-forwarding"];
    let forwarding = restrictions.permit_forwarding.then_some(forwarding).into_iter().flatten();
    forwarding.chain(restrictions.permit_pty.then_some("permit-pty"))
}

#[cfg(test)]
mod tests;
