//! The methods that earlier releases call. Each is an adapter over the one that has taken its place.

use gatepass_model::CredentialKind;
use gatepass_proto::{Fault, issuer as pb};

use super::Tokens;

impl Tokens {
    pub(super) async fn get_ssh_certificate(
        &self,
        old: pb::GetSshCertificateRequest,
    ) -> Result<pb::GetSshCertificateResponse, Fault> {
        let pb::GetSshCertificateRequest { client, access_token, public_key, lifetime_seconds } =
            old;
        let (kind, cluster) = (CredentialKind::Ssh.to_string(), String::new());
        let request = pb::GetCredentialRequest {
            client,
            access_token,
            kind,
            cluster,
            public_key,
            lifetime_seconds,
        };
        Ok(pb::GetSshCertificateResponse {
            certificate: self.get_credential(request).await?.credential,
        })
    }
}
