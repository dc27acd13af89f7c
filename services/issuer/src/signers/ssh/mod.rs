//! OpenSSH user certificates.

mod ca_key;
mod public_key;
mod user_key;

use std::sync::Arc;

use anyhow::{Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
pub use ca_key::CaKey;
use gatepass_config::{Reloading, Ssh};
use gatepass_model::{
    CredentialKind, Username,
    gateway::{SshTerms, Terms},
    text,
};
use gatepass_proto::{Fault, Reason};
use gatepass_secrets::token;
use ssh_key::{
    Certificate,
    certificate::{Builder, CertType},
};
pub use user_key::{UserKey, UserKeyError};

use super::{Offer, Recorded, Signer};

pub(crate) struct SshCa {
    config: Ssh,
    key: Reloading<CaKey>,
}

/// Makes the certificate for one public key.
pub(crate) struct SshSigner<'a> {
    config: &'a Ssh,
    /// The same for the ledger and for the signature, even if the file changes between them.
    ca_key: Arc<CaKey>,
    user_key: UserKey,
}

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

    pub fn signer_for(&self, user_key: UserKey) -> SshSigner<'_> {
        SshSigner { config: &self.config, ca_key: self.key.get(), user_key }
    }
}

#[tonic::async_trait]
impl Signer for SshSigner<'_> {
    const KIND: CredentialKind = CredentialKind::Ssh;

    fn offer(&self, Terms { ssh, .. }: &Terms) -> Result<Offer, Fault> {
        if !ssh.enabled {
            return Err(Fault::new(
                Reason::ScopeMissing,
                "Staff have not allowed this gateway SSH certificates.",
            ));
        }
        let options = options(ssh).map(|(name, value)| format!("{name} {value:?}"));
        let detail = match options.chain(extensions(ssh).map(str::to_owned)).collect::<Vec<_>>() {
            none if none.is_empty() => "With no options or extensions.".to_owned(),
            some => format!("With {}.", some.join(", ")),
        };
        Ok(Offer {
            lifetimes: self.config.lifetimes(),
            subject: self.user_key.fingerprint(),
            ca: self.ca_key.fingerprint.clone(),
            detail,
        })
    }

    fn check_user(&self, username: &Username) -> Result<(), Fault> {
        let mut refused = self.config.refuse.iter().map(|name| name.trim()).chain(["root"]);
        // OpenSSH reads commas and wildcards in a principal as more than one name.
        if !text::is_account_name(username)
            || refused.any(|name| name.to_lowercase() == username.folded())
        {
            return Err(Fault::new(
                Reason::NotOffered,
                "This account cannot have SSH certificates.",
            ));
        }
        Ok(())
    }

    async fn sign(
        &self,
        Recorded { user, gateway, terms, entry, .. }: &Recorded,
    ) -> Result<String> {
        let (user, key) = (user.name(), self.user_key.data.clone());
        let mut builder = Builder::new(
            token::random::<32>(),
            key,
            entry.not_before.try_into()?,
            entry.not_after.try_into()?,
        )?;
        builder.cert_type(CertType::User)?.serial(entry.serial)?.valid_principal(&**user)?;
        builder.key_id(format!("user={user} gateway={gateway} ledger={}", entry.entry_id))?;
        for (name, value) in options(&terms.ssh) {
            builder.critical_option(name, value)?;
        }
        for name in extensions(&terms.ssh) {
            builder.extension(name, "")?;
        }
        // A long RSA key takes milliseconds to sign with.
        let ca_key = Arc::clone(&self.ca_key);
        Ok(tokio::task::spawn_blocking(move || builder.sign(&*ca_key)).await??.to_openssh()?)
    }

    fn check(&self, line: &str, Recorded { user, terms, entry, .. }: &Recorded) -> Result<()> {
        let signed = Certificate::from_openssh(line)?;
        let as_recorded = [
            signed.cert_type() == CertType::User,
            *signed.public_key() == self.user_key.data,
            signed.valid_principals() == [&**user.name()],
            signed.serial() == entry.serial,
            signed.valid_before().try_into() == Ok(entry.not_after),
            signed.critical_options().0
                == options(&terms.ssh)
                    .map(|(name, value)| (name.to_owned(), value.to_owned()))
                    .collect(),
            signed.extensions().keys().eq(extensions(&terms.ssh)),
        ];
        ensure!(!as_recorded.contains(&false), "an SSH certificate differs from its ledger entry");
        Ok(())
    }
}

/// Of a key in its wire form, as `ssh-keygen -l` prints it.
fn fingerprint(blob: &[u8]) -> String {
    format!("SHA256:{}", BASE64_STANDARD_NO_PAD.encode(token::hash(blob)))
}

/// These and the extensions are in a certificate's own order, which is by name.
fn options(terms: &SshTerms) -> impl Iterator<Item = (&'static str, &str)> {
    let all = [("force-command", &terms.force_command), ("source-address", &terms.source_address)];
    all.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?)))
}

fn extensions(terms: &SshTerms) -> impl Iterator<Item = &'static str> {
    let forwarding = ["permit-X11-forwarding", "permit-agent-forwarding", "permit-port-forwarding"];
    let forwarding = terms.permit_forwarding.then_some(forwarding).into_iter().flatten();
    forwarding.chain(terms.permit_pty.then_some("permit-pty"))
}

#[cfg(test)]
mod tests;
