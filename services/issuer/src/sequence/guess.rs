//! Secrets that can be guessed. One can be read only through a [`Guess`], and only an open attempt
//! makes those. So no way to check a secret can get round the limits on guesses.

use gatepass_model::{Invalid, Username, text};
use gatepass_secrets::{password::MAX_BYTES, token};
use secrecy::{ExposeSecret, SecretString};

/// A password is never empty, and cannot add a line to a MyProxy request.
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

    /// Gives `None` if the field was left empty.
    pub fn code(typed: &str) -> Result<Option<Self>, Invalid> {
        let code = clean_code(typed);
        if code.len() > gatepass_radius::MAX_CODE_BYTES || code.contains(char::is_control) {
            return Err(Invalid::new("code", "A code is one line of at most 128 bytes."));
        }
        Ok(text::non_empty(code).map(|code| Self(code.into())))
    }

    pub fn is_same_code(password: &str, typed: &str) -> bool {
        !password.is_empty() && clean_code(password) == clean_code(typed)
    }

    pub fn word(word: &str) -> Self {
        Self(word.into())
    }

    /// The code must look like one, or the end of a password alone could pass for it.
    pub fn password_and_code(password: String, typed: &str) -> Result<Self, Invalid> {
        let (password, code) = (Self::password(password)?, clean_code(typed));
        if !(6..=10).contains(&code.len()) || !code.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(Invalid::new("code", "Enter the digits that your app or token shows."));
        }
        Self::password(password.0.expose_secret().to_owned() + &code)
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

/// Apps show digits in groups, and some keyboards type wide ones.
fn clean_code(typed: &str) -> String {
    let typed = text::trim(typed);
    let digit = |c: char| match c {
        '0'..='9' => Some(c),
        '０'..='９' => char::from_digit(u32::from(c) - u32::from('０'), 10),
        _ => None,
    };
    let digits: Option<String> =
        typed.chars().filter(|&c| !c.is_whitespace() && c != '-').map(digit).collect();
    digits.unwrap_or_else(|| typed.to_owned())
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
