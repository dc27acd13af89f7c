//! A CA for sites with no MyProxy: a key on disk, or in a PKCS#11 token.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use der::{
    asn1::OctetString,
    oid::{AssociatedOid, db::rfc5280::ID_KP_CLIENT_AUTH},
};
use gatepass_config::{ConfigPath, Identity, KeySource, Reloading};
use gatepass_model::{ledger::Unfinished, time::MINUTE};
use gatepass_pkix::{CertificateSummary, DistinguishedName};
use gatepass_secrets::token;
use gatepass_server::Clock;
use gatepass_telemetry::metrics;
use gatepass_tls as tls;
use rustls::pki_types::CertificateDer;
use serde::Deserialize;
use x509_cert::ext::pkix::{AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage};
use x509_parser::prelude::{FromDer, ParsedExtension, X509Certificate};

use super::{
    Ca, CaRequest, Signed,
    draft::{self, Draft},
    trust::Trust,
};
use crate::{
    Accounts,
    error::BackendError,
    identity::{AccountsFile, VerifiedUser},
    keys::{Key, KeyRing},
};

/// Its name in the ledger's `ca` field and in metrics.
pub(crate) const ID: &str = "builtin";
pub(super) const NAME: &str = "the built-in CA";
const PLACEHOLDER: &str = "{username}";
/// A certificate starts this early, so that a server whose clock is behind accepts it.
const BACKDATE: i64 = 5 * MINUTE;

/// `[issuer.builtin]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub ca: CaFiles,
    /// Not used if the site has a directory.
    pub accounts: Option<ConfigPath>,
    /// Such as `/DC=org/DC=example/CN={username}`.
    pub subject: String,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CaFiles {
    /// The CA's certificate, followed by any above it.
    pub cert: ConfigPath,
    pub key: KeySource,
}

pub(crate) struct BuiltIn {
    ca: Reloading<SigningCa>,
    accounts: Option<AccountsFile>,
    subject: DistinguishedName,
    clock: Clock,
}

/// The CA's key and chain, and its certificate as the root that checks what it signs.
struct SigningCa {
    key: CaKey,
    chain: Vec<CertificateDer<'static>>,
    trust: Trust,
}

enum CaKey {
    /// It is read with its certificate, so that the two are replaced together.
    File(Key),
    Token(Arc<KeyRing>),
}

impl SigningCa {
    fn watch(CaFiles { cert, key }: CaFiles) -> Result<Reloading<Self>> {
        match key {
            KeySource::File(key) => {
                let identity = Identity { cert, key };
                Reloading::new(identity.paths(), move || {
                    tls::read_identity(&identity)?;
                    Self::read(
                        &identity.cert,
                        CaKey::File(Key::read_all(&identity.key)?.swap_remove(0)),
                    )
                })
            }
            KeySource::Token(_) => {
                let token =
                    Arc::new(KeyRing::open(&key.into(), |key| draft::algorithm_of(key).map(drop))?);
                Reloading::new(vec![cert.to_path_buf()], move || {
                    Self::read(&cert, CaKey::Token(Arc::clone(&token)))
                })
            }
        }
    }

    fn read(cert: &Path, key: CaKey) -> Result<Self> {
        let (chain, mut trust) = (tls::read_certificates(cert)?, Trust::default());
        ensure!(
            X509Certificate::from_der(&chain[0])?.1.is_ca(),
            "{} is not a CA certificate",
            cert.display()
        );
        trust.add_root(&chain[0])?;
        Ok(Self { key, chain, trust })
    }

    async fn key(&self) -> Result<Key> {
        let key = match &self.key {
            CaKey::File(key) => return Ok(key.clone()),
            CaKey::Token(token) => token.in_use().await?,
        };
        let (_, ca) = X509Certificate::from_der(&self.chain[0])?;
        ensure!(
            *ca.public_key().subject_public_key.data == *key.public.bytes,
            "the token's key is not the one in the CA's certificate"
        );
        Ok(key)
    }
}

impl BuiltIn {
    pub fn new(config: &Config, accounts: Option<AccountsFile>, clock: Clock) -> Result<Self> {
        ensure!(
            config.subject.contains(PLACEHOLDER),
            "`issuer.builtin.subject` must hold {PLACEHOLDER}"
        );
        let subject: DistinguishedName =
            config.subject.parse().context("`issuer.builtin.subject`")?;
        draft::name(None, &subject.0).context(
            "`issuer.builtin.subject` has a character that its attribute does not allow",
        )?;
        accounts.as_ref().map(|file| Accounts::read(&file.0)).transpose()?;
        let ca = SigningCa::watch(config.ca.clone())?;
        Ok(Self { ca, accounts, subject, clock })
    }

    async fn sign(
        &self,
        username: &str,
        order: &CaRequest,
        lifetime: u32,
        now: i64,
    ) -> Result<Signed> {
        let signing = self.ca.get();
        let (key, SigningCa { chain, trust, .. }) = (signing.key().await?, &*signing);
        let (_, ca) = X509Certificate::from_der(&chain[0])?;
        // The name goes into the values after they are parsed, so it cannot add an attribute.
        let mut subject = self.subject.0.clone();
        for attribute in &mut subject {
            attribute.value = attribute.value.replace(PLACEHOLDER, username);
        }
        let mut extensions = vec![
            draft::extension(
                BasicConstraints::OID,
                true,
                &BasicConstraints { ca: false, path_len_constraint: None },
            )?,
            draft::key_usage()?,
            draft::extension(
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
                extensions.push(draft::extension(AuthorityKeyIdentifier::OID, false, &id)?);
            }
        }
        let unsigned = Draft {
            serial: &token::random::<16>(),
            issuer: ca.subject().as_raw(),
            subject: draft::name(None, &subject)?,
            not_before: now - BACKDATE,
            not_after: ca.validity().not_after.timestamp().min(now + i64::from(lifetime)),
            key: order.request.key(),
            extensions,
        };
        // Those who rely on the certificate have the root, but may lack the CAs below it.
        let below_root = chain.iter().filter(|der| {
            CertificateSummary::from_der(der).is_ok_and(|ca| ca.subject != ca.issuer)
        });
        let chain: Vec<_> =
            [unsigned.sign_with(&key).await?].into_iter().chain(below_root.cloned()).collect();
        Ok(Signed::check(chain, ID, order, trust, now)?)
    }
}

#[tonic::async_trait]
impl Ca for BuiltIn {
    async fn issue(
        &self,
        user: &VerifiedUser,
        order: &CaRequest,
        _: &mut Vec<Unfinished>,
    ) -> Result<Signed, BackendError> {
        if let Some(file) = &self.accounts
            && !file.read().await?.contains(user.name())
        {
            return Err(BackendError::Declined(format!(
                "there is no account named {}",
                user.name()
            )));
        }
        let now = self.clock.now();
        self.sign(user.name(), order, order.lifetime_at(now)?, now).await.map_err(broken)
    }

    async fn probe(&self) -> Result<()> {
        if let Some(file) = &self.accounts {
            file.read().await?;
        }
        let expired =
            CertificateSummary::from_der(&self.ca.get().chain[0])?.not_after <= self.clock.now();
        metrics::ca_up(ID, !expired);
        ensure!(!expired, "the certificate of {NAME} has expired");
        Ok(())
    }

    async fn reach_token(&self) -> Result<()> {
        self.ca.get().key().await.map(drop)
    }
}

#[expect(clippy::needless_pass_by_value, reason = "for map_err")]
pub(crate) fn broken(error: anyhow::Error) -> BackendError {
    let error = format!("{error:#}");
    tracing::error!(error, "{NAME} failed");
    metrics::ca_up(ID, false);
    BackendError::Misbehaved(error)
}
