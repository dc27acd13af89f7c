//! An RSA key as a self-signed certificate, for relying parties that read only `x5c`.

use anyhow::Result;
use rcgen::{Certificate, CertificateParams, DnType, KeyUsagePurpose, SignatureAlgorithm};
use tokio::runtime::Handle;

use super::{Key, RsaHash};

impl Key {
    /// Every replica makes the same certificate, since its dates are fixed, its serial is a hash of
    /// the key, and PKCS#1 v1.5 is not random.
    pub(crate) async fn self_signed(&self) -> Result<Certificate> {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, format!("Gatepass {}", self.public.id));
        params.not_before = rcgen::date_time_ymd(2000, 1, 1);
        params.not_after = rcgen::date_time_ymd(2200, 1, 1);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        let key = BlockingKey(self.clone());
        Ok(tokio::task::spawn_blocking(move || params.self_signed(&key)).await??)
    }
}

/// rcgen cannot await a signature, so it waits for one on a thread that may block.
struct BlockingKey(Key);

impl rcgen::PublicKeyData for BlockingKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0.public.bytes
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_RSA_SHA256
    }
}

impl rcgen::SigningKey for BlockingKey {
    /// A token logs its own failure, so the cause is not lost.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        let signed = Handle::current().block_on(self.0.sign(message.to_vec(), RsaHash::Sha256));
        signed.map_err(|_| rcgen::Error::RemoteKeyError)
    }
}

#[cfg(test)]
mod tests {
    use x509_parser::parse_x509_certificate;

    use super::*;
    use crate::signers::jwt;

    #[tokio::test]
    async fn each_key_has_its_own_certificate_and_every_replica_makes_the_same() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        jwt::rotate(&path, &[crate::keys::Algorithm::Rsa]).unwrap();
        let replica = || Key::read_all(&path).unwrap();
        for (key, twin) in replica().into_iter().zip(replica()) {
            let made = key.self_signed().await.unwrap();
            assert_eq!(made.der(), twin.self_signed().await.unwrap().der());
            let (_, certificate) = parse_x509_certificate(made.der()).unwrap();
            assert_eq!(*certificate.public_key().subject_public_key.data, *key.public.bytes);
            assert!(certificate.validity().is_valid());
            certificate.verify_signature(None).unwrap();
        }
    }
}
