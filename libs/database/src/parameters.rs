//! The parameters of a database's URL. The drivers pass over one that they do not know, so a
//! typing error could turn TLS off.

use anyhow::{Result, bail, ensure};
use url::form_urlencoded;

/// What a parameter's value may be.
#[derive(Clone, Copy)]
pub enum Accepts {
    Text,
    Number,
    OneOf(&'static [&'static str]),
    /// The parameter exists elsewhere, but asks for something that is not done here.
    Nothing,
}

/// Checks the part of a URL after its `?`, and gives its names and values in order.
///
/// An error never quotes a value, nor a name that may be the rest of a password.
pub fn parse(query: &str, known: &[(&'static str, Accepts)]) -> Result<Vec<(String, String)>> {
    let parameters: Vec<_> = form_urlencoded::parse(query.as_bytes()).into_owned().collect();
    // A `?` that was not encoded puts the end of a password here, and an `&` splits one in two.
    let mut may_be_password = query.contains('@');
    for (name, value) in &parameters {
        let family = name.strip_suffix(']').and_then(|name| name.split_once('['));
        let listed = family.map_or_else(|| name.clone(), |(family, _)| format!("{family}[]"));
        let Some((listed, accepts)) = known.iter().find(|(known, _)| *known == listed) else {
            let usable = known.iter().filter(|(_, accepts)| !matches!(accepts, Accepts::Nothing));
            let nearest = nearest(name, usable.map(|(name, _)| *name));
            let quoted = if may_be_password { String::new() } else { format!(" `{name}`") };
            bail!("the URL has an unknown parameter{quoted}; the nearest valid one is `{nearest}`");
        };
        accepts.check(listed, value)?;
        may_be_password |= name == "password";
    }
    Ok(parameters)
}

impl Accepts {
    pub(crate) fn check(self, name: &str, value: &str) -> Result<()> {
        match self {
            Self::Text => {}
            Self::Number => ensure!(value.parse::<u32>().is_ok(), "`{name}` takes a whole number"),
            Self::OneOf(valid) => ensure!(
                valid.iter().any(|valid| valid.eq_ignore_ascii_case(value)),
                "`{name}` can only be {}; the nearest valid value is `{}`",
                valid.join(", "),
                nearest(value, valid.iter().copied())
            ),
            Self::Nothing => bail!("the URL's parameter `{name}` is not supported"),
        }
        Ok(())
    }
}

fn nearest(text: &str, valid: impl Iterator<Item = &'static str>) -> &'static str {
    let text = text.to_lowercase();
    let likeness = |valid: &str| strsim::normalized_damerau_levenshtein(valid, &text);
    valid.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or("none")
}
