//! OpenSSH user certificates.

mod ca_key;

use std::sync::Arc;

use anyhow::{Result, ensure};
pub use ca_key::{create, public_line, rotate};
use gatepass_config::SigningKeys;
use gatepass_model::{
    ClusterId, Username,
    gateway::{SshTerms, Terms},
    text,
};
use gatepass_proto::Fault;
use gatepass_secrets::token;
use gatepass_ssh::UserKey;
use ssh_key::{
    Certificate,
    certificate::{Builder, CertType},
};

use super::{Description, Kind, Recorded, Signer};
use crate::keys::{Key, KeyRing, PublicKey};

pub(super) struct SshCertificates;

/// Makes the certificate for one public key.
struct SshSigner {
    ca_key: Key,
    user_key: UserKey,
}

impl Kind for SshCertificates {
    fn open(&self, keys: &SigningKeys, _: &ClusterId) -> Result<KeyRing> {
        KeyRing::open(keys, |_| Ok(()))
    }

    fn publish(&self, keys: &[Arc<PublicKey>]) -> Result<String> {
        Ok(keys.iter().map(|key| public_line(key)).collect::<Result<Vec<_>>>()?.join("\n"))
    }

    fn signer(
        &self,
        ca_key: Key,
        _: &ClusterId,
        public_key: &str,
    ) -> Result<Box<dyn Signer>, Fault> {
        let user_key = UserKey::find(public_key)
            .map_err(|error| Fault::invalid("public_key", text::sentence(error)))?;
        Ok(Box::new(SshSigner { ca_key, user_key }))
    }
}

#[tonic::async_trait]
impl Signer for SshSigner {
    fn certified_key(&self) -> Option<String> {
        Some(self.user_key.fingerprint())
    }

    fn describe(&self, _: &Username, Terms { ssh, .. }: &Terms) -> Description {
        let options = options(ssh).map(|(name, value)| format!("{name} {value:?}"));
        let detail = match options.chain(extensions(ssh).map(str::to_owned)).collect::<Vec<_>>() {
            none if none.is_empty() => "With no options or extensions.".to_owned(),
            some => format!("With {}.", some.join(", ")),
        };
        Description {
            subject: self.user_key.fingerprint(),
            ca: self.ca_key.public.fingerprint.clone(),
            detail,
        }
    }

    async fn sign(
        &self,
        Recorded { user, gateway, terms, entry, .. }: &Recorded,
    ) -> Result<String> {
        let (user, key) = (user.name(), self.user_key.data().clone());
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
        Ok(ca_key::sign(builder, &self.ca_key).await?.to_openssh()?)
    }

    fn check(&self, line: &str, Recorded { user, terms, entry, .. }: &Recorded) -> Result<()> {
        let signed = Certificate::from_openssh(line)?;
        let as_recorded = [
            signed.cert_type() == CertType::User,
            signed.public_key() == self.user_key.data(),
            signed.valid_principals() == [&**user.name()],
            signed.serial() == entry.serial,
            signed.valid_after().try_into() == Ok(entry.not_before),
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

/// These and the extensions are in a certificate's own order, which is by name.
fn options(terms: &SshTerms) -> impl Iterator<Item = (&'static str, &str)> {
    let all = [("force-command", &terms.force_command), ("source-address", &terms.source_address)];
    all.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?)))
}

fn extensions(terms: &SshTerms) -> impl Iterator<Item = &'static str> {
    let all = [
        ("permit-X11-forwarding", terms.permit_forwarding),
        ("permit-agent-forwarding", terms.permit_forwarding),
        ("permit-port-forwarding", terms.forwards_ports()),
        ("permit-pty", terms.permit_pty),
    ];
    all.into_iter().filter_map(|(name, is_permitted)| is_permitted.then_some(name))
}

#[cfg(test)]
mod tests;
