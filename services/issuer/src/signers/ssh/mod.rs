//! OpenSSH user certificates.

mod ca_key;

use std::{fmt::Write, sync::Arc};

use anyhow::{Context, Result, ensure};
pub(crate) use ca_key::sign_message;
pub use ca_key::{create, public_line, rotate};
use gatepass_config::SigningKeys;
use gatepass_model::{
    ClusterId, SshTerms,
    confinement::Confinement,
    node::{Confined, Label, RunArguments},
};
use gatepass_proto::convert::or_empty;
use gatepass_secrets::token;
use gatepass_ssh::UserKey;
use ssh_key::{
    Certificate,
    certificate::{Builder, CertType},
};

use super::{ClusterSigner, Description, Recorded, Signer};
use crate::{
    keys::{Key, KeyRing, PublicKey},
    policy::{ClusterCredential, Order},
};

pub(super) struct SshCertificates;

impl ClusterSigner for SshCertificates {
    fn open(&self, keys: &SigningKeys, _: &ClusterId) -> Result<KeyRing> {
        KeyRing::open(keys, |_| Ok(()))
    }

    fn publish(&self, keys: &[Arc<PublicKey>]) -> Result<String> {
        Ok(keys.iter().map(|key| public_line(key)).collect::<Result<Vec<_>>>()?.join("\n"))
    }
}

#[tonic::async_trait]
impl Signer for SshCertificates {
    fn describe(&self, key: &Key, order: &Order<ClusterCredential>) -> Result<Description> {
        let (user_key, ssh) = subject(order)?;
        let options = options(ssh).map(|(name, value)| format!("{name} {value:?}"));
        let mut detail = match options.chain(extensions(ssh).map(str::to_owned)).collect::<Vec<_>>()
        {
            none if none.is_empty() => "With no options or extensions.".to_owned(),
            some => format!("With {}.", some.join(", ")),
        };
        if order.node.is_some() {
            detail += " Its commands start through gatepass-node.";
        }
        if ssh.confinement.is_confined() {
            write!(detail, " Confined: {}.", ssh.confinement)?;
        }
        Ok(Description {
            subject: user_key.fingerprint(),
            ca: key.public.fingerprint.clone(),
            detail,
        })
    }

    async fn sign(&self, recorded @ Recorded { order, key, entry }: &Recorded) -> Result<String> {
        let (user_key, terms) = (&subject(order)?.0, &certified_terms(recorded)?);
        let (user, gateway) = (order.account(), &order.client().consumer_key);
        let mut builder = Builder::new(
            token::random::<32>(),
            user_key.data().clone(),
            entry.not_before.try_into()?,
            entry.not_after.try_into()?,
        )?;
        builder.cert_type(CertType::User)?.serial(entry.serial)?.valid_principal(&**user)?;
        let person = or_empty(order.person().map(|name| format!(" person={name}")));
        builder
            .key_id(format!("user={user} gateway={gateway} ledger={}{person}", entry.entry_id))?;
        for (name, value) in options(terms) {
            builder.critical_option(name, value)?;
        }
        for name in extensions(terms) {
            builder.extension(name, "")?;
        }
        Ok(ca_key::sign(builder, key).await?.to_openssh()?)
    }

    fn check(&self, line: &str, recorded @ Recorded { order, entry, .. }: &Recorded) -> Result<()> {
        let (user_key, terms) = (&subject(order)?.0, &certified_terms(recorded)?);
        let signed = Certificate::from_openssh(line)?;
        let as_recorded = [
            signed.cert_type() == CertType::User,
            signed.public_key() == user_key.data(),
            signed.valid_principals() == [&**order.account()],
            signed.serial() == entry.serial,
            signed.valid_after().try_into() == Ok(entry.not_before),
            signed.valid_before().try_into() == Ok(entry.not_after),
            signed.critical_options().0
                == options(terms)
                    .map(|(name, value)| (name.to_owned(), value.to_owned()))
                    .collect(),
            signed.extensions().keys().eq(extensions(terms)),
        ];
        ensure!(!as_recorded.contains(&false), "an SSH certificate differs from its ledger entry");
        Ok(())
    }
}

fn subject(order: &ClusterCredential) -> Result<&(UserKey, SshTerms)> {
    order.ssh.as_ref().context("the order is not for an SSH certificate")
}

/// On a cluster with a node, the forced command is the node's, and carries the gateway's own.
fn certified_terms(Recorded { order, entry, .. }: &Recorded) -> Result<SshTerms> {
    let mut terms = subject(order)?.1.clone();
    let confinement = Some(terms.confinement.clone()).filter(Confinement::is_confined);
    ensure!(confinement.is_none() || order.node.is_some(), "only a node can confine a login");
    if let Some(program) = &order.node {
        let key = order.grant()?.client.binding().map_or("", |binding| &binding.fingerprint);
        let owner =
            hex::encode(&token::hash(format!("{} {key}", order.client().consumer_key))[..16]);
        let (gateway, grant) = (order.client().consumer_key.clone(), order.grant()?.id.clone());
        let arguments = RunArguments {
            label: Label { gateway, grant, entry: entry.entry_id, person: order.person().cloned() },
            // A grant that does not renew can be ended for as long as its certificate lasts.
            until: order.not_after.unwrap_or(entry.not_after),
            command: terms.force_command,
            confined: confinement.map(|confinement| Confined { confinement, owner }),
        };
        terms.force_command = Some(arguments.command_line(program));
    }
    Ok(terms)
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
