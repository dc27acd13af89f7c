//! From a provider's identity to a user name.

use std::{collections::HashMap, path::Path};

use anyhow::{Context, Result, bail, ensure};
use gatepass_config::{Provider, Reloading, Rule, files};
use gatepass_model::text;
use serde_json::Value;

pub(super) struct Mapping {
    file: Option<Reloading<HashMap<String, String>>>,
    rule: Option<Rule>,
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

    /// The error continues the sentence "not linked to an account here".
    pub fn username(&self, claims: &Value) -> Result<String, &'static str> {
        let subject = claims["sub"].as_str().unwrap_or_default();
        if let Some(listed) = self.file.as_ref().and_then(|file| file.get().get(subject).cloned()) {
            return Ok(listed);
        }
        let Rule { claim, domain } = self.rule.as_ref().ok_or("")?;
        let value =
            claims[claim].as_str().ok_or(", because the provider did not say enough about you")?;
        // Some providers write the flag as text.
        if claim == "email"
            && claims["email_verified"] != true
            && claims["email_verified"] != "true"
        {
            return Err(", because your email address there has not been verified");
        }
        let name = match (domain, value.split_once('@')) {
            (None, _) => value,
            (Some(domain), Some((name, rest)))
                if rest.eq_ignore_ascii_case(domain.trim_start_matches('@')) =>
            {
                name
            }
            (Some(_), _) => return Err(""),
        };
        // Trimming would let "alice " at the provider become alice here.
        text::username(name).ok().filter(|checked| *checked == name).map(str::to_owned).ok_or("")
    }
}

/// Each line is a subject, in quotes if need be, and then a user name. `#` begins a comment line.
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
        let fields = fields
            .map(|(subject, rest)| (subject, rest.split(" #").next().unwrap_or_default().trim()));
        let Some((subject, name)) = fields.filter(|(_, name)| !name.contains(char::is_whitespace))
        else {
            bail!("{}: expected a subject and then one user name", at());
        };
        let name = text::username(name).with_context(at)?;
        let earlier = names.insert(subject.to_owned(), name.to_owned());
        ensure!(
            earlier.is_none_or(|earlier| earlier == name),
            "{}: this subject already has another user name",
            at()
        );
    }
    Ok(names)
}
