//! OAuth 2 scopes as they are written in requests, replies and the database.

use std::fmt;

use crate::transactions::Scope;

impl Scope {
    /// Leaves out the names that it does not know, as RFC 6749 §3.3 allows.
    pub fn from_names(names: &str) -> Self {
        let mut scope = Self::default();
        for (name, flag) in scope.flags() {
            *flag = names.split_whitespace().any(|each| each == name);
        }
        scope
    }

    pub fn names(mut self) -> impl Iterator<Item = &'static str> {
        self.flags().map(|(name, flag)| flag.then_some(name)).into_iter().flatten()
    }

    pub fn covers(self, other: Self) -> bool {
        other.names().all(|name| self.names().any(|own| own == name))
    }

    fn flags(&mut self) -> [(&'static str, &mut bool); 4] {
        [
            ("openid", &mut self.openid),
            ("edu.uiuc.ncsa.myproxy.getcert", &mut self.getcert),
            ("ssh", &mut self.ssh),
            ("offline_access", &mut self.offline_access),
        ]
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names().collect::<Vec<_>>().join(" "))
    }
}
