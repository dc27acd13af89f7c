//! OpenSSH user certificates.

mod user_key;

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use gatepass_config::{Lifetimes, Reloading, Ssh, files};
use gatepass_model::text;
use gatepass_proto::{
    Fault, Reason, registry::SshSettings, transactions::RecordSshCertificateResponse,
};
use gatepass_secrets::token;
use gatepass_tls as tls;
use ssh_key::{
    Algorithm, LineEnding, PrivateKey, PublicKey, Signature,
    certificate::{Builder, CertType},
    private::{Ed25519Keypair, Ed25519PrivateKey},
    public::{Ed25519PublicKey, KeyData},
};
pub use user_key::{UserKey, UserKeyError};

const COMMENT: &str = "gatepass-ssh-ca";

pub(crate) struct Authority {
    config: Ssh,
    key: Reloading<CaKey>,
}

/// An account that may be named in a certificate.
#[derive(Clone, Copy)]
pub(crate) struct Principal<'a>(&'a str);

impl Authority {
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

    pub fn lifetimes(&self) -> Lifetimes {
        self.config.lifetimes()
    }

    pub fn principal<'a>(&self, username: &'a str) -> Result<Principal<'a>, Fault> {
        // OpenSSH reads commas and wildcards in a principal as more than one name.
        let plain = text::is_account_name(username);
        let mut refused = self.config.refuse.iter().map(|name| name.trim()).chain(["root"]);
        if !plain || refused.any(|name| name.to_lowercase() == username.to_lowercase()) {
            return Err(Fault::new(
                Reason::NotOffered,
                "This account cannot have SSH certificates.",
            ));
        }
        Ok(Principal(username))
    }

    /// Takes the ledger entry, so nothing can be signed that is not on the ledger.
    pub fn sign(
        &self,
        key: UserKey,
        Principal(user): Principal<'_>,
        consumer_key: &str,
        restrictions: &SshSettings,
        entry: RecordSshCertificateResponse,
    ) -> Result<String> {
        let mut builder = Builder::new(
            token::random::<32>(),
            key.0,
            entry.not_before.try_into()?,
            entry.not_after.try_into()?,
        )?;
        builder.cert_type(CertType::User)?.serial(entry.serial)?.valid_principal(user)?;
        builder.key_id(format!("user={user} gateway={consumer_key} ledger={}", entry.entry_id))?;
        for (name, value) in options(restrictions) {
            builder.critical_option(name, value)?;
        }
        for name in permissions(restrictions) {
            builder.extension(name, "")?;
        }
        Ok(builder.sign(&*self.key.get())?.to_openssh()?)
    }
}

/// A certificate's restrictions, for the ledger.
pub(crate) fn describe(restrictions: &SshSettings) -> String {
    let options = options(restrictions).map(|(name, value)| format!("{name} {value:?}"));
    match options.chain(permissions(restrictions).map(str::to_owned)).collect::<Vec<_>>() {
        none if none.is_empty() => "With no options or extensions.".to_owned(),
        some => format!("With {}.", some.join(", ")),
    }
}

fn options(restrictions: &SshSettings) -> impl Iterator<Item = (&'static str, &str)> {
    let all = [
        ("force-command", &*restrictions.force_command),
        ("source-address", &*restrictions.source_address),
    ];
    all.into_iter().filter(|(_, value)| !value.is_empty())
}

fn permissions(restrictions: &SshSettings) -> impl Iterator<Item = &'static str> {
    let forwarding = ["permit-X11-forwarding", "permit-agent-forwarding", "permit-port-forwarding"];
    let forwarding = restrictions.permit_forwarding.then_some(forwarding).into_iter().flatten();
    forwarding.chain(restrictions.permit_pty.then_some("permit-pty"))
}

/// An Ed25519 key in OpenSSH's format, which signs through aws-lc.
pub struct CaKey {
    pair: Ed25519KeyPair,
    public: KeyData,
    /// For sshd's `TrustedUserCAKeys`.
    pub public_line: String,
}

impl CaKey {
    pub fn read(path: &Path) -> Result<Self> {
        let hint = || {
            format!(
                "{} must hold an Ed25519 key with no passphrase, as `ssh-keygen -t ed25519 -N ''` makes",
                path.display()
            )
        };
        let key =
            PrivateKey::from_openssh(tls::read_pem(path)?.trim()).map_err(|_| anyhow!(hint()))?;
        let pair = key.key_data().ed25519().with_context(hint)?;
        let public = KeyData::from(pair.public);
        Ok(Self {
            pair: Ed25519KeyPair::from_seed_and_public_key(
                pair.private.as_ref(),
                pair.public.as_ref(),
            )
            .with_context(hint)?,
            public_line: PublicKey::new(public.clone(), COMMENT).to_openssh()?,
            public,
        })
    }

    pub fn create(path: &Path) -> Result<()> {
        let seed = token::random::<32>();
        let public = Ed25519PublicKey::try_from(
            Ed25519KeyPair::from_seed_unchecked(&seed)?.public_key().as_ref(),
        )?;
        let pair = Ed25519Keypair { public, private: Ed25519PrivateKey::from_bytes(&seed) };
        files::write_private(
            path,
            PrivateKey::new(pair.into(), COMMENT)?.to_openssh(LineEnding::LF)?,
        )
    }
}

impl signature::Signer<Signature> for CaKey {
    fn try_sign(&self, message: &[u8]) -> signature::Result<Signature> {
        Ok(Signature::new(Algorithm::Ed25519, self.pair.sign(message).as_ref())?)
    }
}

impl From<&CaKey> for KeyData {
    fn from(key: &CaKey) -> Self {
        key.public.clone()
    }
}
