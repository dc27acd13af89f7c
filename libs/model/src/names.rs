//! Names that cannot hold a bad value. Parsing is the only way to make one.

use std::{fmt, ops::Deref, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Invalid, text};

/// A user's name, trimmed and in its own case.
///
/// It has no control character, since MyProxy would read a line break as the start of another
/// protocol line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Username(String);

impl Username {
    /// For suspensions and limits, which ignore case because directories do.
    pub fn folded(&self) -> String {
        self.0.to_lowercase()
    }
}

impl FromStr for Username {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        let problem = match text::trim(name) {
            "" => "Enter a user name.",
            name if name.len() > 255 => "A user name can have at most 255 bytes.",
            name if name.contains(text::is_unprintable) => {
                "A user name cannot hold a control character."
            }
            name => return Ok(Self(name.to_owned())),
        };
        Err(Invalid::new("username", problem))
    }
}

/// The name under which a gateway signs. An imported one may look like
/// `myproxy:oa4mp,2012:/client/5f3a`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConsumerKey(String);

impl ConsumerKey {
    /// The public client that all people's own computers are. No registered gateway can have it.
    pub const COMPUTERS: &str = "gatepass-login";

    /// The client that the staff pages are. No registered gateway can have it either.
    pub const STAFF_PAGES: &str = "gatepass-staff-pages";

    pub fn of_staff_pages() -> Self {
        Self(Self::STAFF_PAGES.to_owned())
    }

    pub fn is_of_staff_pages(&self) -> bool {
        self.0 == Self::STAFF_PAGES
    }

    pub fn of_computers() -> Self {
        Self(Self::COMPUTERS.to_owned())
    }

    pub fn is_of_computers(&self) -> bool {
        self.0 == Self::COMPUTERS
    }
}

impl FromStr for ConsumerKey {
    type Err = Invalid;

    fn from_str(key: &str) -> Result<Self, Invalid> {
        if !(1..=255).contains(&key.len()) || !key.bytes().all(|byte| byte.is_ascii_graphic()) {
            let rule = "A consumer key is 1 to 255 ASCII characters, with no spaces.";
            return Err(Invalid::new("consumer_key", rule));
        }
        Ok(Self(key.to_owned()))
    }
}

/// Names a grant. It is not a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GrantId(String);

impl From<[u8; 16]> for GrantId {
    fn from(random: [u8; 16]) -> Self {
        Self(format!("{:032x}", u128::from_be_bytes(random)))
    }
}

impl FromStr for GrantId {
    type Err = Invalid;

    fn from_str(id: &str) -> Result<Self, Invalid> {
        let id = text::trim(id);
        if id.len() != 32 || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(Invalid::new("grant", "A grant's id is 32 hexadecimal digits."));
        }
        Ok(Self(id.to_ascii_lowercase()))
    }
}

/// Names a cluster in the config and in scopes. It is safe in a file's name and in an ssh config.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ClusterId(String);

impl ClusterId {
    pub fn is_default(&self) -> bool {
        self.0 == "default"
    }

    /// A site with only the default cluster has never named it, so people are not shown its id.
    pub fn unless_default(&self) -> Option<&str> {
        (!self.is_default()).then_some(self)
    }
}

/// The cluster of the `[ssh]` section and of the scope `ssh`.
impl Default for ClusterId {
    fn default() -> Self {
        Self("default".to_owned())
    }
}

impl FromStr for ClusterId {
    type Err = Invalid;

    fn from_str(id: &str) -> Result<Self, Invalid> {
        plain_id(id, "cluster", "alpine").map(Self)
    }
}

/// Names a service that takes our tokens, such as the site's storage.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ResourceId(String);

impl FromStr for ResourceId {
    type Err = Invalid;

    fn from_str(id: &str) -> Result<Self, Invalid> {
        plain_id(id, "resource", "data").map(Self)
    }
}

impl TryFrom<String> for ResourceId {
    type Error = Invalid;

    fn try_from(id: String) -> Result<Self, Invalid> {
        id.parse()
    }
}

fn plain_id(id: &str, field: &str, example: &str) -> Result<String, Invalid> {
    let id = text::trim(id);
    let is_plain = id.starts_with(|c: char| c.is_ascii_alphanumeric())
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if !is_plain || id.len() > 32 {
        let rule =
            format!("A {field}'s id is up to 32 letters, digits, - and _, such as {example}.");
        return Err(Invalid::new(field, rule));
    }
    Ok(id.to_ascii_lowercase())
}

impl TryFrom<String> for ClusterId {
    type Error = Invalid;

    fn try_from(id: String) -> Result<Self, Invalid> {
        id.parse()
    }
}

macro_rules! reads_as_text {
    ($($name:ty),+) => {$(
        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }

        impl From<$name> for String {
            fn from(name: $name) -> Self {
                name.0
            }
        }
    )+};
}

reads_as_text!(Username, ConsumerKey, GrantId, ClusterId, ResourceId);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_name_is_trimmed_and_stays_on_one_line() {
        let name: Username = "\u{feff} Alice\n".parse().unwrap();
        assert_eq!((&*name, &*name.folded()), ("Alice", "alice"));
        assert!("a".repeat(255).parse::<Username>().is_ok());
        for bad in [" ", "a\nPASSPHRASE=b", "a\u{202e}b", &"a".repeat(256)] {
            assert_eq!(bad.parse::<Username>().unwrap_err().field, "username");
        }
    }

    #[test]
    fn a_consumer_key_is_visible_ascii() {
        assert!("myproxy:oa4mp,2012:/client/5f3a".parse::<ConsumerKey>().is_ok());
        for bad in ["", "a b", "é", "a\0", &"a".repeat(256)] {
            assert!(bad.parse::<ConsumerKey>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_grant_id_reads_back_as_it_is_pasted() {
        let id = GrantId::from([0x0a; 16]);
        assert_eq!(format!(" {}\n", id.to_uppercase()).parse(), Ok(id));
        assert!("0a".parse::<GrantId>().is_err() && "g".repeat(32).parse::<GrantId>().is_err());
    }
}
