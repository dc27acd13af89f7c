//! Names of projects, whose members share an account.

use std::{ops::Deref, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Invalid, Username, text};

/// Reads the name of a project's account. It is in lower case, and needs no escaping in a DN.
pub fn name(typed: &str) -> Result<Username, Invalid> {
    let name = text::trim(typed).to_ascii_lowercase();
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-@".contains(&byte));
    // Many programs take a name such as `0` for a user's number.
    let has_letter = name.contains(|c: char| c.is_ascii_alphabetic());
    if !is_plain || !has_letter || name.starts_with(['-', '.']) || name.len() > 64 {
        let rule = "A project's name is up to 64 letters, digits and ._-@, such as tide.";
        return Err(Invalid::new("run_as", rule));
    }
    name.parse()
}

/// One project's name, or many with one `*`, such as `proj-*`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Pattern(String);

impl Pattern {
    pub fn is_rule(&self) -> bool {
        self.0.contains('*')
    }

    /// Gives what the `*` stands for, if the name matches.
    pub fn star_in<'a>(&self, name: &'a str) -> Option<&'a str> {
        star_in(&self.0, name)
    }
}

/// The part of `text` for which the `*` in `template` stands. It is empty if there is no `*`.
pub fn star_in<'a>(template: &str, text: &'a str) -> Option<&'a str> {
    match template.split_once('*') {
        Some((start, end)) => text.strip_prefix(start)?.strip_suffix(end).and_then(text::non_empty),
        None => (template == text).then_some(""),
    }
}

impl FromStr for Pattern {
    type Err = Invalid;

    fn from_str(typed: &str) -> Result<Self, Invalid> {
        let pattern = text::trim(typed).to_ascii_lowercase();
        if pattern.contains(char::is_whitespace) || name(&pattern.replacen('*', "a", 1)).is_err() {
            let rule = "A project's name is up to 64 letters, digits and ._-@, such as tide. One * stands for many, as in proj-*.";
            return Err(Invalid::new("run_as", rule));
        }
        Ok(Self(pattern))
    }
}

impl TryFrom<String> for Pattern {
    type Error = Invalid;

    fn try_from(typed: String) -> Result<Self, Invalid> {
        typed.parse()
    }
}

impl Deref for Pattern {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_taken_as_it_is_pasted_and_can_change_no_dn_or_principal() {
        assert_eq!(&*name("\u{feff} Tide@Lab\n").unwrap(), "tide@lab");
        for bad in ["", "0", "-o", "..", "a,ou=b", "a+b", "a*", "a b", "é", &"a".repeat(65)] {
            assert!(name(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_star_stands_for_one_or_more_characters() {
        let star = |pattern: &str, name| pattern.parse::<Pattern>().unwrap().star_in(name);
        assert_eq!([star("P-*", "p-tide"), star("tide", "tide")], [Some("tide"), Some("")]);
        assert_eq!([star("p-*", "p-"), star("a*a", "a"), star("tide", "tides")], [None; 3]);
        assert!("a*b*".parse::<Pattern>().is_err());
    }
}
