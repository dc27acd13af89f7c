//! Where a key that signs credentials is: in a file, or in a PKCS#11 token.

use std::{fmt, path::PathBuf};

use anyhow::Context;
use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::{ConfigPath, Secret};

/// One source or several. The first key of the first signs, and the others are only trusted.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "OneOrMore")]
pub struct SigningKeys(Vec<KeySource>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a path or a pkcs11: URI, or a list of them")]
enum OneOrMore {
    One(String),
    More(Vec<String>),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub enum KeySource {
    File(ConfigPath),
    Token(Box<Pkcs11Uri>),
}

/// RFC 7512. An attribute that is absent matches anything.
#[derive(Clone, Debug, Default)]
pub struct Pkcs11Uri {
    pub module: PathBuf,
    pub token: Option<String>,
    pub manufacturer: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    pub slot_id: Option<u64>,
    pub object: Option<String>,
    pub id: Option<Vec<u8>>,
    pub pin: Option<Secret>,
}

impl SigningKeys {
    /// Returns at least one source.
    pub fn sources(&self) -> &[KeySource] {
        &self.0
    }

    /// The file, if there is no other source.
    pub fn only_file(&self) -> Option<&ConfigPath> {
        match &self.0[..] {
            [KeySource::File(path)] => Some(path),
            _ => None,
        }
    }
}

impl From<KeySource> for SigningKeys {
    fn from(source: KeySource) -> Self {
        Self(vec![source])
    }
}

impl TryFrom<OneOrMore> for SigningKeys {
    type Error = String;

    fn try_from(given: OneOrMore) -> Result<Self, String> {
        match given {
            OneOrMore::One(one) => KeySource::try_from(one).map(Self::from),
            OneOrMore::More(more) if more.is_empty() => Err("the list names no key".to_owned()),
            OneOrMore::More(more) => {
                more.into_iter().map(KeySource::try_from).collect::<Result<_, _>>().map(Self)
            }
        }
    }
}

impl TryFrom<String> for KeySource {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.trim().split_once(':') {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("pkcs11") => {
                Pkcs11Uri::parse(rest).map(Box::new).map(Self::Token)
            }
            // An error about a file would quote its name.
            _ if text.contains("pin-value=") || text.contains("module-path=") => {
                Err("a token's URI must begin with pkcs11:".to_owned())
            }
            _ => Ok(Self::File(PathBuf::from(text).into())),
        }
    }
}

impl Pkcs11Uri {
    /// A token allows few tries, so none is spent on a blank line.
    pub fn read_pin(&self) -> anyhow::Result<Option<SecretString>> {
        let Some(text) = self.pin.as_ref().map(Secret::read).transpose()? else { return Ok(None) };
        let line = text.expose_secret().split(['\r', '\n']).find(|line| !line.trim().is_empty());
        line.map(|pin| Some(pin.into())).with_context(|| format!("the PIN of {self} is empty"))
    }

    /// No error quotes the URI, which may hold a PIN.
    fn parse(after_scheme: &str) -> Result<Self, String> {
        let (path, query) = after_scheme.split_once('?').unwrap_or((after_scheme, ""));
        let (mut uri, mut seen) = (Self::default(), Vec::new());
        // People break a long URI over lines.
        for attribute in
            path.split(';').chain(query.split('&')).map(str::trim).filter(|each| !each.is_empty())
        {
            let (name, value) =
                attribute.split_once('=').ok_or("each part of a pkcs11: URI is NAME=VALUE")?;
            if ["pin-value=", "pin-source=", "module-path="]
                .iter()
                .any(|other| value.contains(other))
            {
                return Err("in a pkcs11: URI, separate the parts before ? with ; and those after it with &".to_owned());
            }
            let bytes: Vec<u8> = percent_decode_str(value).collect();
            let text = String::from_utf8_lossy(&bytes).into_owned();
            match name {
                "token" => uri.token = Some(text),
                "manufacturer" => uri.manufacturer = Some(text),
                "model" => uri.model = Some(text),
                "serial" => uri.serial = Some(text),
                "slot-id" => uri.slot_id = Some(text.parse().map_err(|_| "slot-id must be a number")?),
                "object" => uri.object = Some(text),
                "id" => uri.id = Some(bytes),
                // Both halves of the key are looked for, whichever a tool has printed.
                "type" if ["private", "public"].contains(&&*text) => {}
                "type" => return Err("type must be private".to_owned()),
                "module-path" => uri.module = local_path(&text).to_path_buf(),
                "module-name" => return Err("give module-path, the library's file, in place of module-name".to_owned()),
                "pin-source" | "pin-value" if uri.pin.is_some() => return Err("give one pin-source or pin-value".to_owned()),
                "pin-source" => uri.pin = Some(Secret::File { file: local_path(&text) }),
                "pin-value" => uri.pin = Some(Secret::Text(text.into())),
                _ => return Err("a pkcs11: URI may have only token, manufacturer, model, serial, slot-id, object, id, type, module-path, pin-source and pin-value".to_owned()),
            }
            if seen.contains(&name) {
                return Err(format!("the pkcs11: URI has {name} twice"));
            }
            seen.push(name);
        }
        if !seen.contains(&"module-path") {
            return Err("a pkcs11: URI needs ?module-path=, the token's library".to_owned());
        }
        Ok(uri)
    }
}

fn local_path(text: &str) -> ConfigPath {
    let path =
        text.strip_prefix("file:").map_or(text, |rest| rest.strip_prefix("//").unwrap_or(rest));
    PathBuf::from(path).into()
}

/// Names the key, and never its PIN.
impl fmt::Display for Pkcs11Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = self.id.as_ref().map(|id| {
            percent_encoding::percent_encode(id, percent_encoding::NON_ALPHANUMERIC).to_string()
        });
        let parts = [
            ("token", &self.token),
            ("serial", &self.serial),
            ("object", &self.object),
            ("id", &id),
        ];
        let parts = parts
            .into_iter()
            .filter_map(|(name, value)| Some(format!("{name}={}", value.as_ref()?)));
        write!(f, "pkcs11:{}", parts.collect::<Vec<_>>().join(";"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Pkcs11Uri, String> {
        match KeySource::try_from(text.to_owned())? {
            KeySource::Token(uri) => Ok(*uri),
            KeySource::File(_) => Err("a file".to_owned()),
        }
    }

    #[test]
    fn a_uri_reads_as_tools_print_it_and_never_shows_its_pin() {
        let uri = read(" PKCS11:model=SoftHSM%20v2;token=My%20CA;\n  id=%01%ff;object=ssh;type=private?module-path=/m.so&pin-value=12%2634").unwrap();
        assert_eq!(
            (uri.model.as_deref(), uri.id.as_deref()),
            (Some("SoftHSM v2"), Some(&[1, 255][..]))
        );
        assert_eq!(uri.pin.as_ref().unwrap().read().unwrap().expose_secret(), "12&34");
        assert_eq!(uri.to_string(), "pkcs11:token=My CA;object=ssh;id=%01%FF");
        assert!(!format!("{uri:?}").contains("34"));
        for source in ["/pin", "file:/pin", "file:///pin"] {
            let pin = read(&format!("pkcs11:?module-path=/m.so&pin-source={source}")).unwrap().pin;
            assert!(matches!(pin, Some(Secret::File { file }) if file.as_os_str() == "/pin"));
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, words) in [
            ("ca.key", "a file"),
            ("pkcs11:token=a", "needs ?module-path"),
            ("pkcs11:tokn=a?module-path=m", "may have only"),
            ("pkcs11:token=a;token=b?module-path=m", "token twice"),
            ("pkcs11:?module-path=m&pin-value=1&pin-source=f", "give one"),
            ("pkcs11:?module-path=m&pin-value=12&34", "NAME=VALUE"),
        ] {
            assert!(read(text).unwrap_err().contains(words), "{text}");
        }
    }
}
