use std::collections::HashSet;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

use crate::header::{self, MalformedHeader};

/// A request's decoded parameters, in the order sent.
///
/// They are bytes, not text: a client that escapes Latin-1 has signed those very bytes.
/// There is no `Debug`, because tokens and verifiers are among them.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Parameters(Vec<(Vec<u8>, Vec<u8>)>);

impl Parameters {
    /// Reads a query or a form body (RFC 5849 §3.4.1.3.1).
    pub fn from_form(form: &[u8]) -> Self {
        form.split(|&byte| byte == b'&')
            .filter(|pair| !pair.is_empty())
            .map(|pair| {
                let mut parts = pair.splitn(2, |&byte| byte == b'=');
                let mut next = || decode_form(parts.next().unwrap_or_default());
                (next(), next())
            })
            .collect()
    }

    /// Reads an `Authorization` header (RFC 5849 §3.5.1). Another scheme has no parameters.
    pub fn from_header(value: &[u8]) -> Result<Self, MalformedHeader> {
        header::parse(value)
    }

    pub fn push(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.0.push((name.as_ref().to_vec(), value.as_ref().to_vec()));
    }

    pub fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    /// The first value under `name`.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.iter().find_map(|(key, value)| (key == name.as_bytes()).then_some(value))
    }

    /// The first value under `name`, unless it is empty or not UTF-8.
    pub fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.get(name)?).ok().filter(|text| !text.is_empty())
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(name, value)| (&name[..], &value[..]))
    }

    /// A name that occurs more than once.
    pub fn repeated_name(&self) -> Option<&[u8]> {
        let mut seen = HashSet::new();
        self.iter().map(|(name, _)| name).find(|name| !seen.insert(*name))
    }

    /// One line of `application/x-www-form-urlencoded`.
    pub fn to_form(&self) -> String {
        let pairs = self.iter().map(|(name, value)| format!("{}={}", encode(name), encode(value)));
        pairs.collect::<Vec<_>>().join("&")
    }
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> FromIterator<(N, V)> for Parameters {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        let mut parameters = Self::default();
        for (name, value) in pairs {
            parameters.push(name, value);
        }
        parameters
    }
}

/// Percent-encodes everything but the unreserved characters (RFC 5849 §3.6).
pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    percent_encode(bytes.as_ref(), RESERVED).to_string()
}

fn decode_form(part: &[u8]) -> Vec<u8> {
    let spaced: Vec<u8> = part.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    percent_decode(&spaced).collect()
}
