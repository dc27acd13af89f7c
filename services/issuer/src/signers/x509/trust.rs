//! Trust roots and their CRLs, from a PEM file or a grid folder.

use std::{
    collections::{HashMap, HashSet},
    fs,
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use gatepass_config::files;
use gatepass_model::time;
use gatepass_pkix::{DistinguishedName, TrustSetting, decode_text};
use gatepass_tls as tls;
use rustls::pki_types::{
    CertificateDer, TrustAnchor, UnixTime,
    pem::{PemObject, SectionKind},
};
use webpki::{EndEntityCert, KeyUsage};
use x509_parser::prelude::{CertificateRevocationList, FromDer, X509Certificate};

#[derive(Debug, Default)]
pub struct Trust {
    roots: Vec<TrustAnchor<'static>>,
    /// CAs whose own issuer is here too, and can revoke them.
    intermediates: Vec<CertificateDer<'static>>,
    /// The key is the name of the CA that issued the CRL.
    revocations: HashMap<String, Revocations>,
}

#[derive(Debug, Default)]
struct Revocations {
    serials: HashSet<Vec<u8>>,
    fresh_until: i64,
}

impl Trust {
    /// Tells certificates from CRLs by each file's content, and ignores its name.
    pub fn read(path: &Path) -> Result<Self> {
        let paths = match fs::read_dir(path) {
            Ok(entries) => {
                entries.flatten().map(|entry| entry.path()).filter(|path| path.is_file()).collect()
            }
            Err(_) => vec![path.to_owned()],
        };
        let (mut trust, mut certificates) = (Self::default(), HashSet::new());
        for path in paths {
            let damaged = || format!("{} holds a damaged certificate or CRL", path.display());
            for (kind, der) in blocks(files::read(&path)?).with_context(damaged)? {
                match kind {
                    SectionKind::Crl => trust.add_crl(&der).with_context(damaged)?,
                    SectionKind::Certificate => {
                        let names = Names::of(&der).with_context(damaged)?;
                        certificates.insert((der, names));
                    }
                    _ => {}
                }
            }
        }
        let subjects: HashSet<_> =
            certificates.iter().map(|(_, names)| names.subject.clone()).collect();
        for (der, Names { subject, issuer }) in certificates {
            let der = CertificateDer::from(der);
            if issuer != subject && subjects.contains(&issuer) {
                trust.intermediates.push(der);
            } else {
                trust.add_root(&der).with_context(|| {
                    format!("{subject} in {} cannot be a trust root", path.display())
                })?;
            }
        }
        ensure!(!trust.roots.is_empty(), "{} holds no CA certificate", path.display());
        Ok(trust)
    }

    /// A root's own signature is not checked, so one made with SHA-1 is as good as any.
    pub fn add_root(&mut self, der: &CertificateDer<'_>) -> Result<()> {
        self.roots.push(webpki::anchor_from_trusted_cert(der)?.to_owned());
        Ok(())
    }

    /// A CRL is trusted for being in the folder, as the roots are. webpki's own parser refuses the
    /// version 1 lists that grid CAs still publish.
    fn add_crl(&mut self, der: &[u8]) -> Result<()> {
        let (_, crl) =
            CertificateRevocationList::from_der(der).map_err(|_| anyhow!("not a CRL"))?;
        let known =
            self.revocations.entry(DistinguishedName::from(crl.issuer()).to_string()).or_default();
        known
            .serials
            .extend(crl.iter_revoked_certificates().map(|entry| entry.serial().to_bytes_be()));
        known.fresh_until =
            known.fresh_until.max(crl.next_update().map_or(i64::MAX, |time| time.timestamp()));
        Ok(())
    }

    pub fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        sent: &[CertificateDer<'_>],
        usage: KeyUsage,
        now: i64,
    ) -> Result<(), String> {
        let explain = |error: webpki::Error| {
            TrustSetting::Roots("`issuer.myproxy.trust`").advice(&error.to_string())
        };
        let parsed = EndEntityCert::try_from(leaf).map_err(explain)?;
        let helpers: Vec<_> = sent
            .iter()
            .chain(&self.intermediates)
            .map(|der| CertificateDer::from(der.as_ref()))
            .collect();
        let time = UnixTime::since_unix_epoch(Duration::from_secs(now.unsigned_abs()));
        let algorithms = tls::PROVIDER.signature_verification_algorithms.all;
        let path = parsed
            .verify_for_usage(algorithms, &self.roots, &helpers, time, usage, None, None)
            .map_err(explain)?;
        self.check_revocation(leaf, now)?;
        path.intermediate_certificates()
            .try_for_each(|each| self.check_revocation(&each.der(), now))
    }

    fn check_revocation(&self, der: &[u8], now: i64) -> Result<(), String> {
        if self.revocations.is_empty() {
            return Ok(());
        }
        let (_, certificate) = X509Certificate::from_der(der).map_err(|error| error.to_string())?;
        let issuer = DistinguishedName::from(certificate.issuer()).to_string();
        match self.revocations.get(&issuer) {
            Some(known) if known.serials.contains(&certificate.serial.to_bytes_be()) => {
                Err(format!("{} is revoked", DistinguishedName::from(certificate.subject())))
            }
            Some(known) if known.fresh_until < now => {
                Err(format!("the CRL of {issuer} expired at {}", time::rfc3339(known.fresh_until)))
            }
            _ => Ok(()),
        }
    }
}

#[derive(PartialEq, Eq, Hash)]
struct Names {
    subject: String,
    issuer: String,
}

impl Names {
    fn of(der: &[u8]) -> Result<Self> {
        let summary = gatepass_pkix::CertificateSummary::from_der(der)?;
        Ok(Self { subject: summary.subject.to_string(), issuer: summary.issuer.to_string() })
    }
}

/// A file's PEM blocks, or the file itself if it is DER.
fn blocks(content: Vec<u8>) -> Result<Vec<(SectionKind, Vec<u8>)>> {
    if X509Certificate::from_der(&content).is_ok() {
        return Ok(vec![(SectionKind::Certificate, content)]);
    }
    if CertificateRevocationList::from_der(&content).is_ok() {
        return Ok(vec![(SectionKind::Crl, content)]);
    }
    let text = tls::clean_pem(&decode_text(&content));
    // The parser's own error can quote the file, which might hold a key as well.
    PemObject::pem_slice_iter(text.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|_| anyhow!("bad PEM"))
}

#[cfg(test)]
mod tests;
