use anyhow::{Context, Result};
use gatepass_client::SshCredential;
use ssh_key::Certificate;

/// What the demo shows of an SSH certificate.
pub struct SshSummary {
    pub accounts: String,
    /// What sshd logs for each login.
    pub key_id: String,
    pub serial: u64,
    pub not_after: i64,
}

impl SshSummary {
    pub fn of(credential: &SshCredential) -> Result<Self> {
        let certificate = Certificate::from_openssh(&credential.certificate)
            .context("the SSH certificate cannot be read")?;
        Ok(Self {
            accounts: certificate.valid_principals().join(", "),
            key_id: certificate.key_id().to_owned(),
            serial: certificate.serial(),
            not_after: certificate.valid_before().try_into()?,
        })
    }
}
