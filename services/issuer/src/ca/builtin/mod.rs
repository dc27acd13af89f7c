//! A CA for sites with no MyProxy: a key on disk and a file of accounts.

mod accounts;

pub use accounts::Accounts;
use anyhow::{Context, Result, ensure};
use der::{
    asn1::OctetString,
    oid::{AssociatedOid, db::rfc5280::ID_KP_CLIENT_AUTH},
};
use gatepass_clock::Clock;
use gatepass_config::{ConfigPath, Identity, Reloading};
use gatepass_model::time::MINUTE;
use gatepass_pkix::{CertificateSummary, DistinguishedName};
use gatepass_secrets::{password, token};
use gatepass_telemetry::metrics;
use gatepass_tls as tls;
use rustls::sign::CertifiedKey;
use serde::Deserialize;
use x509_cert::ext::pkix::{AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage};
use x509_parser::prelude::{FromDer, ParsedExtension, X509Certificate};

use super::{
    Ca, CaError, Order, Signed, chain,
    trust::Trust,
    x509::{self, Draft},
};
use crate::{Password, Proof};

const NAME: &str = "the built-in CA";
const PLACEHOLDER: &str = "{username}";
/// A certificate starts this early, so that a server whose clock is behind accepts it.
const BACKDATE: i64 = 5 * MINUTE;

/// `[issuer.builtin]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The CA's certificate, followed by any above it, and its key.
    pub ca: Identity,
    pub accounts: ConfigPath,
    /// Such as `/DC=org/DC=example/CN={username}`.
    pub subject: String,
}

pub struct BuiltIn {
    ca: Reloading<SigningCa>,
    accounts: ConfigPath,
    subject: DistinguishedName,
    clock: Clock,
}

/// The CA's key and chain, and its certificate as the root that checks what it signs.
struct SigningCa {
    key: CertifiedKey,
    trust: Trust,
}

impl BuiltIn {
    pub fn new(config: &Config, clock: Clock) -> Result<Self> {
        ensure!(
            config.subject.contains(PLACEHOLDER),
            "`issuer.builtin.subject` must hold {PLACEHOLDER}"
        );
        let subject: DistinguishedName =
            config.subject.parse().context("`issuer.builtin.subject`")?;
        x509::name(None, &subject.0).context(
            "`issuer.builtin.subject` has a character that its attribute does not allow",
        )?;
        Accounts::read(&config.accounts)?;
        let identity = config.ca.clone();
        let ca = Reloading::new(identity.paths(), move || {
            let (key, mut trust) = (tls::read_identity(&identity)?, Trust::default());
            ensure!(
                X509Certificate::from_der(&key.cert[0])?.1.is_ca(),
                "{} is not a CA certificate",
                identity.cert.display()
            );
            trust.add_root(&key.cert[0])?;
            Ok(SigningCa { key, trust })
        })?;
        Ok(Self { ca, accounts: config.accounts.clone(), subject, clock })
    }

    /// Reads the file each time, so that a removed account is gone at once.
    async fn accounts(&self) -> Result<Accounts, CaError> {
        let path = self.accounts.clone();
        let read = tokio::task::spawn_blocking(move || Accounts::read(&path)).await;
        read.map_err(anyhow::Error::from).flatten().map_err(broken)
    }

    fn sign(&self, username: &str, order: &Order, lifetime: u32, now: i64) -> Result<Signed> {
        let SigningCa { key, trust } = &*self.ca.get();
        let (_, ca) = X509Certificate::from_der(&key.cert[0])?;
        // The name goes into the values after they are parsed, so it cannot add an attribute.
        let mut subject = self.subject.0.clone();
        for attribute in &mut subject {
            attribute.value = attribute.value.replace(PLACEHOLDER, username);
        }
        let mut extensions = vec![
            x509::extension(
                BasicConstraints::OID,
                true,
                &BasicConstraints { ca: false, path_len_constraint: None },
            )?,
            x509::key_usage()?,
            x509::extension(
                ExtendedKeyUsage::OID,
                false,
                &ExtendedKeyUsage(vec![ID_KP_CLIENT_AUTH]),
            )?,
        ];
        for extension in ca.extensions() {
            if let ParsedExtension::SubjectKeyIdentifier(id) = extension.parsed_extension() {
                let id = AuthorityKeyIdentifier {
                    key_identifier: Some(OctetString::new(id.0)?),
                    ..Default::default()
                };
                extensions.push(x509::extension(AuthorityKeyIdentifier::OID, false, &id)?);
            }
        }
        let draft = Draft {
            serial: &token::random::<16>(),
            issuer: ca.subject().as_raw(),
            subject: x509::name(None, &subject)?,
            not_before: now - BACKDATE,
            not_after: ca.validity().not_after.timestamp().min(now + i64::from(lifetime)),
            key: order.request.key(),
            extensions,
        };
        // Those who rely on the certificate have the root, but may lack the CAs below it.
        let below_root = key.cert.iter().filter(|der| {
            CertificateSummary::from_der(der).is_ok_and(|ca| ca.subject != ca.issuer)
        });
        let chain: Vec<_> =
            [draft.sign(&*key.key)?].into_iter().chain(below_root.cloned()).collect();
        Ok(Signed { leaf: chain::check(&chain, order, trust, now)?, chain, ca: NAME.to_owned() })
    }
}

#[tonic::async_trait]
impl Ca for BuiltIn {
    async fn check_password(&self, password: &Password) -> Result<(), CaError> {
        let hash = self.accounts().await?.hash(password.username());
        let right = password::verify(password.secret().clone(), hash).await;
        if right.map_err(|fault| broken(fault.into()))? {
            Ok(())
        } else {
            Err(CaError::WrongPassword)
        }
    }

    async fn issue(
        &self,
        proof: &Proof,
        order: &Order,
        _: &mut Vec<String>,
    ) -> Result<Signed, CaError> {
        match proof {
            Proof::Password(password) => self.check_password(password).await?,
            Proof::Verified(user) if self.accounts().await?.contains(user.name()) => {}
            Proof::Verified(user) => {
                return Err(CaError::Declined(format!(
                    "there is no account named {}",
                    user.name()
                )));
            }
        }
        let now = self.clock.now();
        self.sign(proof.username(), order, order.lifetime_at(now)?, now).map_err(broken)
    }

    async fn probe(&self) -> Result<()> {
        self.accounts().await?;
        let expired =
            CertificateSummary::from_der(&self.ca.get().key.cert[0])?.not_after <= self.clock.now();
        metrics::ca_up("builtin", !expired);
        ensure!(!expired, "the certificate of {NAME} has expired");
        Ok(())
    }
}

#[expect(clippy::needless_pass_by_value, reason = "for map_err")]
fn broken(error: anyhow::Error) -> CaError {
    let error = format!("{error:#}");
    tracing::error!(error, "{NAME} failed");
    metrics::ca_up("builtin", false);
    CaError::Misbehaved(error)
}
