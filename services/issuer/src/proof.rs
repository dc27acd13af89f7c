//! The two grounds on which a CA is asked for a user's certificate.

use gatepass_model::text;
use gatepass_proto::{Fault, transactions::OpenIssueResponse};
use gatepass_secrets::password::MAX_BYTES;
use secrecy::{ExposeSecret, SecretString};

use crate::federation::Identity;

pub enum Proof {
    /// Nobody has checked it yet: the CA must.
    Password(Password),
    /// The issuer has checked it, and the CA takes the issuer's word.
    Verified(VerifiedUser),
}

impl Proof {
    pub fn username(&self) -> &str {
        match self {
            Self::Password(password) => password.username(),
            Self::Verified(user) => user.name(),
        }
    }
}

/// A name and a password that cannot add lines to a MyProxy request.
pub struct Password {
    username: String,
    secret: SecretString,
}

impl Password {
    /// The name is trimmed. The password never is.
    pub fn new(username: &str, secret: SecretString) -> Result<Self, Fault> {
        let username = text::username(username)?.to_owned();
        let problem = match secret.expose_secret() {
            "" => "Enter your password.",
            long if long.len() > MAX_BYTES => "A password can have at most 1023 bytes.",
            odd if odd.contains(char::is_control) => {
                "A password cannot hold a line break or another control character."
            }
            _ => return Ok(Self { username, secret }),
        };
        Err(Fault::invalid("password", problem))
    }

    pub fn username(&self) -> &str {
        &self.username
    }

    pub(crate) fn secret(&self) -> &SecretString {
        &self.secret
    }
}

/// A user whose access token or ID token the issuer has checked. There is no other way to make
/// one, and nothing else unlocks the credential for which MyProxy accepts any password.
pub struct VerifiedUser(String);

impl VerifiedUser {
    pub(crate) fn by_access_token(opened: &OpenIssueResponse) -> Result<Self, Fault> {
        Self::named(opened.grant.as_ref().map_or("", |grant| &grant.username))
    }

    pub(crate) fn by_id_token(identity: &Identity) -> Result<Self, Fault> {
        Self::named(identity.username())
    }

    fn named(name: &str) -> Result<Self, Fault> {
        Ok(Self(text::username(name)?.to_owned()))
    }

    pub fn name(&self) -> &str {
        &self.0
    }
}
