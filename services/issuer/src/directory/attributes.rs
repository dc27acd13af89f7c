use std::collections::HashMap;

use ldap3::{ResultEntry, SearchEntry};

/// What a search gave for one entry. Attributes' names are matched in any case.
#[derive(Clone, Debug, Default)]
pub(super) struct Attributes {
    pub dn: String,
    values: Vec<(String, Vec<Vec<u8>>)>,
}

impl Attributes {
    pub fn bytes(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let found = self.values.iter().filter(move |(each, _)| each.eq_ignore_ascii_case(name));
        found.flat_map(|(_, values)| values).map(Vec::as_slice)
    }

    /// A value that is not text is given as empty, so that it is not taken for an absent one.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.bytes(name).map(|value| str::from_utf8(value).unwrap_or(""))
    }

    pub fn first<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.all(name).next()
    }

    pub fn number(&self, name: &str) -> Option<i64> {
        self.all(name).next()?.trim().parse().ok()
    }

    pub fn has_class(&self, class: &str) -> bool {
        self.all("objectClass").any(|each| each.eq_ignore_ascii_case(class))
    }

    pub fn new(
        dn: String,
        text: HashMap<String, Vec<String>>,
        binary: HashMap<String, Vec<Vec<u8>>>,
    ) -> Self {
        let text = text
            .into_iter()
            .map(|(name, values)| (name, values.into_iter().map(String::into_bytes).collect()));
        Self { dn, values: text.chain(binary).collect() }
    }
}

impl From<ResultEntry> for Attributes {
    fn from(entry: ResultEntry) -> Self {
        let SearchEntry { dn, attrs, bin_attrs } = SearchEntry::construct(entry);
        Self::new(dn, attrs, bin_attrs)
    }
}
