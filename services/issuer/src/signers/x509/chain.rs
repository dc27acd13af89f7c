//! The checks on what a CA returns, before anyone can collect it.

use gatepass_model::time::{self, DAY, MINUTE};
use gatepass_pkix::{CertificateSummary, DistinguishedName, RsaKey};
use rustls::pki_types::CertificateDer;
use webpki::KeyUsage;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::{CaRequest, draft::PROXY_CERT_INFO, trust::Trust};

/// How far a CA's clock may be from ours.
const SKEW: i64 = 5 * MINUTE;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChainError {
    #[error("a certificate is missing or unreadable")]
    Unreadable,
    #[error("the certificate is for another key than the request's")]
    OtherKey,
    #[error("the certificate is a CA certificate")]
    IsCa,
    #[error("the certificate is valid from {} to {}, which is not what was asked; check the CA's clock", time::rfc3339(*.0), time::rfc3339(*.1))]
    Validity(i64, i64),
    #[error("a proxy certificate does not follow from the one after it")]
    BrokenProxy,
    #[error("the chain is not trusted: {0}")]
    Untrusted(String),
}

/// A chain that has passed its check. Outside this module there is no other way to make one.
#[derive(Debug)]
pub struct Signed {
    /// The leaf comes first.
    pub(super) chain: Vec<CertificateDer<'static>>,
    pub(super) leaf: CertificateSummary,
    pub(super) ca: String,
}

impl Signed {
    pub fn check(
        chain: Vec<CertificateDer<'static>>,
        ca: &str,
        order: &CaRequest,
        trust: &Trust,
        now: i64,
    ) -> Result<Self, ChainError> {
        Ok(Self { leaf: check(&chain, order, trust, now)?, chain, ca: ca.to_owned() })
    }
}

fn check(
    chain: &[CertificateDer<'_>],
    order: &CaRequest,
    trust: &Trust,
    now: i64,
) -> Result<CertificateSummary, ChainError> {
    let parsed =
        chain.iter().map(|der| X509Certificate::from_der(der).ok().map(|(_, parsed)| parsed));
    let parsed: Vec<_> = parsed.collect::<Option<_>>().ok_or(ChainError::Unreadable)?;
    // A credential store answers with RFC 3820 proxies in front of the user's own certificate.
    let user = parsed.iter().position(|each| !is_proxy(each)).ok_or(ChainError::Unreadable)?;

    let (signed, asked) = (parsed[0].public_key().raw, order.request.key());
    // Parsing is slow, and needed only when the CA has encoded the key in another way.
    if signed != asked.der() && RsaKey::from_der(signed).ok().as_ref() != Some(asked) {
        return Err(ChainError::OtherKey);
    }
    if parsed[..=user].iter().any(|each| each.is_ca()) {
        return Err(ChainError::IsCa);
    }
    let leaf = CertificateSummary::from_der(&chain[0]).map_err(|_| ChainError::Unreadable)?;
    let lifetime = i64::from(order.lifetime);
    // A certificate for a few seconds may expire on its way here. Any other must not have.
    let earliest = if lifetime > SKEW { now + 1 } else { now - SKEW };
    let latest = order.not_after.unwrap_or(i64::MAX).min(now + lifetime + SKEW);
    if !(now - DAY..=now + SKEW).contains(&leaf.not_before)
        || !(earliest.max(leaf.not_before)..=latest).contains(&leaf.not_after)
    {
        return Err(ChainError::Validity(leaf.not_before, leaf.not_after));
    }

    let at = now.clamp(leaf.not_before, leaf.not_after);
    if !parsed[..=user].windows(2).all(|pair| is_delegated(&pair[0], &pair[1], at)) {
        return Err(ChainError::BrokenProxy);
    }
    trust
        .verify(&chain[user], &chain[user + 1..], KeyUsage::client_auth(), at)
        .map_err(ChainError::Untrusted)?;
    Ok(leaf)
}

fn is_proxy(certificate: &X509Certificate<'_>) -> bool {
    certificate
        .extensions()
        .iter()
        .any(|extension| extension.oid.as_bytes() == PROXY_CERT_INFO.as_bytes())
}

/// RFC 3820 §3.4: a proxy's subject is its issuer's, with one more CN.
fn is_delegated(proxy: &X509Certificate<'_>, issuer: &X509Certificate<'_>, at: i64) -> bool {
    let [own, named, above] =
        [proxy.subject(), proxy.issuer(), issuer.subject()].map(DistinguishedName::from);
    named == above
        && own.0.split_last().is_some_and(|(last, rest)| last.kind() == "CN" && rest == above.0)
        && at <= proxy.validity().not_after.timestamp()
        && proxy.verify_signature(Some(issuer.public_key())).is_ok()
}

#[cfg(test)]
mod tests;
