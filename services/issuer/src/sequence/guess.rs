//! Secrets that can be guessed. One can be read only through a [`Guess`], and only an open attempt
//! makes those. So no way to check a secret can get round the limits on guesses.

use gatepass_model::{Invalid, Username};
use gatepass_secrets::{password::MAX_BYTES, token};
use secrecy::{ExposeSecret, SecretString};

/// It is never empty, and it cannot add a line to a MyProxy request.
pub struct Secret(SecretString);

impl Secret {
    /// A password is never trimmed.
    pub fn password(typed: String) -> Result<Self, Invalid> {
        let secret = SecretString::from(typed);
        let problem = match secret.expose_secret() {
            "" => "Enter your password.",
            long if long.len() > MAX_BYTES => "A password can have at most 1023 bytes.",
            odd if odd.contains(char::is_control) => {
                "A password cannot hold a line break or another control character."
            }
            _ => return Ok(Self(secret)),
        };
        Err(Invalid::new("password", problem))
    }
}

/// A secret, with the name against which the transactions service is counting it.
#[derive(Clone)]
pub struct Guess {
    username: Username,
    secret: SecretString,
}

impl Guess {
    pub(super) fn counted(username: &Username, secret: &Secret) -> Self {
        Self { username: username.clone(), secret: secret.0.clone() }
    }

    /// This guess is not counted, since nobody can choose its secret.
    pub fn at_random(username: Username) -> Self {
        Self { username, secret: token::secret().into() }
    }

    pub fn username(&self) -> &Username {
        &self.username
    }

    pub fn secret(&self) -> &SecretString {
        &self.secret
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_kept_as_typed_unless_it_is_empty_long_or_has_a_control_character() {
        for good in [" spaces ", &"a".repeat(1023)] {
            assert_eq!(Secret::password(good.to_owned()).unwrap().0.expose_secret(), good);
        }
        for bad in ["", "a\nLIFETIME=1", "a\0", &"a".repeat(1024)] {
            assert!(Secret::password(bad.to_owned()).is_err());
        }
    }
}
