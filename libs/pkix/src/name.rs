use std::{fmt, str::FromStr};

use x509_parser::prelude::X509Name;

/// The attributes that grid subjects use, under OpenSSL's names and their common aliases.
const KINDS: [(&str, &str); 12] = [
    ("CN", "2.5.4.3"),
    ("serialNumber", "2.5.4.5"),
    ("C", "2.5.4.6"),
    ("L", "2.5.4.7"),
    ("ST", "2.5.4.8"),
    ("O", "2.5.4.10"),
    ("OU", "2.5.4.11"),
    ("DC", "0.9.2342.19200300.100.1.25"),
    ("UID", "0.9.2342.19200300.100.1.1"),
    ("emailAddress", "1.2.840.113549.1.9.1"),
    ("Email", "1.2.840.113549.1.9.1"),
    ("E", "1.2.840.113549.1.9.1"),
];

/// An X.500 name, most general attribute first. It prints in the grid's form, `/DC=org/CN=x`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DistinguishedName(pub Vec<Attribute>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    /// The OID is in dotted form.
    pub oid: String,
    pub value: String,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is not part of a subject; write one as /DC=org/CN=name or as CN=name,DC=org")]
pub struct NameError(String);

impl DistinguishedName {
    /// The most specific `CN`.
    pub fn common_name(&self) -> Option<&str> {
        let attribute = self.0.iter().rfind(|attribute| attribute.kind() == "CN")?;
        Some(&attribute.value)
    }
}

impl Attribute {
    /// Such as `CN`, or the dotted form if it has no short name.
    pub fn kind(&self) -> &str {
        KINDS.iter().find(|(_, oid)| *oid == self.oid).map_or(&self.oid, |(kind, _)| kind)
    }
}

impl FromStr for DistinguishedName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let text = text.trim();
        if let Some(grid_form) = text.strip_prefix('/') {
            return parse(grid_form, '/').map(Self);
        }
        let mut attributes = parse(text, ',')?;
        // RFC 4514 puts the most specific attribute first, but `openssl x509 -subject` puts it last.
        if !attributes.first().is_some_and(|first| matches!(first.kind(), "DC" | "C" | "O")) {
            attributes.reverse();
        }
        Ok(Self(attributes))
    }
}

impl From<&X509Name<'_>> for DistinguishedName {
    fn from(name: &X509Name<'_>) -> Self {
        let attributes = name.iter_attributes().map(|attribute| Attribute {
            oid: attribute.attr_type().to_id_string(),
            value: String::from_utf8_lossy(attribute.as_slice()).into_owned(),
        });
        Self(attributes.collect())
    }
}

impl fmt::Display for DistinguishedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for attribute in &self.0 {
            write!(f, "/{}=", attribute.kind())?;
            for c in attribute.value.chars() {
                if c.is_control() {
                    write!(f, "{}", c.escape_default())?;
                } else {
                    write!(f, "{c}")?;
                }
            }
        }
        Ok(())
    }
}

/// A piece with no `=` continues the value before it, as in `/CN=host/example.org`.
fn parse(text: &str, separator: char) -> Result<Vec<Attribute>, NameError> {
    let mut attributes: Vec<Attribute> = Vec::new();
    for piece in text.split(separator) {
        let bad = || NameError(piece.to_owned());
        if let Some((kind, value)) = piece.split_once('=') {
            let known = KINDS.iter().find(|(known, _)| known.eq_ignore_ascii_case(kind.trim()));
            let oid = known.ok_or_else(bad)?.1.to_owned();
            attributes.push(Attribute { oid, value: value.to_owned() });
        } else {
            let last = attributes.last_mut().ok_or_else(bad)?;
            last.value = format!("{}{separator}{piece}", last.value.trim_end_matches('\\'));
        }
    }
    for attribute in &mut attributes {
        attribute.value = attribute.value.trim().trim_matches('"').to_owned();
        if attribute.value.is_empty() {
            return Err(NameError(format!("{}=", attribute.kind())));
        }
    }
    Ok(attributes)
}
