//! From a provider's identity to a user name.

use std::{
    collections::{BTreeSet, HashMap},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use gatepass_config::{Provider, Reloading, Rule, files};
use gatepass_model::{Username, text};

use super::{claims::Claims, id_token::IdToken};

pub(super) struct Mapping {
    file: Option<Reloading<HashMap<String, String>>>,
    rule: Option<Rule>,
}

/// Why an identity has no user name. The user is shown these words.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Unmapped {
    #[error("it is not on this site's list")]
    NotListed,
    #[error("the provider did not say enough about you: it sent no {0} claim")]
    ClaimMissing(String),
    #[error("the provider sent no email_verified claim, so your address has not been verified")]
    EmailVerifiedMissing,
    #[error("your email address there has not been verified (email_verified is not true)")]
    EmailUnverified,
    #[error("its {0} claim gives no user name for this site")]
    NoName(String),
    #[error("its {0} claim gives more than one user name")]
    SeveralNames(String),
}

impl Unmapped {
    /// Whether a claim is missing that the userinfo endpoint might have.
    pub fn lacks_a_claim(&self) -> bool {
        matches!(self, Self::ClaimMissing(_) | Self::EmailVerifiedMissing)
    }
}

impl Mapping {
    pub fn new(config: &Provider) -> Result<Self> {
        ensure!(
            config.map_file.is_some() || config.rule.is_some(),
            "it needs `map_file` or `rule`"
        );
        let file = config
            .map_file
            .clone()
            .map(|path| Reloading::new(vec![path.to_path_buf()], move || read(&path)));
        Ok(Self { file: file.transpose()?, rule: config.rule.clone() })
    }

    pub fn username(&self, token: &IdToken, userinfo: Option<&Claims>) -> Result<String, Unmapped> {
        let listed = self.file.as_ref().and_then(|file| file.get().get(&token.subject).cloned());
        if let Some(name) = listed {
            return Ok(name);
        }
        let rule = self.rule.as_ref().ok_or(Unmapped::NotListed)?;
        let sources = || userinfo.into_iter().chain([&token.claims]);
        let (source, values) = sources()
            .map(|claims| (claims, claims.identifiers(&rule.claim)))
            .find(|(_, values)| !values.is_empty())
            .ok_or_else(|| Unmapped::ClaimMissing(rule.claim.clone()))?;
        if rule.claim == "email" {
            // A no counts wherever it is. A yes speaks only of the address that it came with.
            if sources().any(|claims| claims.flag("email_verified") == Some(false)) {
                return Err(Unmapped::EmailUnverified);
            }
            if source.flag("email_verified").is_none() && !rule.trust_unverified {
                return Err(Unmapped::EmailVerifiedMissing);
            }
        }
        let mut names: BTreeSet<_> = values.iter().filter_map(|value| apply(rule, value)).collect();
        match names.pop_first() {
            Some(name) if names.is_empty() => Ok(name),
            Some(_) => Err(Unmapped::SeveralNames(rule.claim.clone())),
            None => Err(Unmapped::NoName(rule.claim.clone())),
        }
    }
}

/// The user name that one value of the rule's claim gives.
fn apply(rule: &Rule, value: &str) -> Option<String> {
    let name = match &rule.domain {
        None => value.to_owned(),
        Some(domain) => {
            let (name, _) = value
                .split_once('@')
                .filter(|(_, rest)| rest.eq_ignore_ascii_case(domain.trim_start_matches('@')))?;
            if rule.keep_case { name.to_owned() } else { name.chars().map(lower_case).collect() }
        }
    };
    // Trimming would let "alice " at the provider become alice here.
    name.parse::<Username>().is_ok_and(|trimmed| *trimmed == name).then_some(name)
}

/// Changes only a letter that is the capital of its lower case. Unicode also lowers the Kelvin sign
/// to `k`, which would let one address stand for another.
fn lower_case(letter: char) -> char {
    letter.to_lowercase().find(|lower| lower.to_uppercase().eq([letter])).unwrap_or(letter)
}

/// Each line is a subject, in quotes if need be, and then a user name. `#` begins a comment.
fn read(path: &Path) -> Result<HashMap<String, String>> {
    let mut names = HashMap::new();
    for (index, line) in files::read_text(path)?.lines().map(text::trim).enumerate() {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let at = || format!("{}, line {}", path.display(), index + 1);
        let fields = match line.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"'),
            None => line.split_once(char::is_whitespace),
        };
        let fields = fields.map(|(subject, rest)| (subject, without_comment(rest).trim()));
        let Some((subject, name)) = fields.filter(|(_, name)| !name.contains(char::is_whitespace))
        else {
            bail!("{}: expected a subject and then one user name", at());
        };
        let name = &*name.parse::<Username>().with_context(at)?;
        let earlier = names.insert(subject.to_owned(), name.to_owned());
        ensure!(
            earlier.is_none_or(|earlier| earlier == name),
            "{}: this subject already has another user name",
            at()
        );
    }
    Ok(names)
}

/// A `#` begins a comment only after white space.
fn without_comment(text: &str) -> &str {
    let start = text.match_indices('#').find(|&(at, _)| text[..at].ends_with(char::is_whitespace));
    start.map_or(text, |(at, _)| &text[..at])
}

#[cfg(test)]
mod tests;
