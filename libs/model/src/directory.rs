//! What the site's directory says of a person, as far as more than the issuer needs it.

use crate::{Username, time::DAY};

/// The most other names that are kept for one entry.
pub const MAX_NAMES: usize = 16;

/// A user's entry. Their grants, history and suspension belong to it, whoever has a name later.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirectoryUser {
    /// As the cluster spells it.
    pub account: Username,
    /// Other spellings, under which staff or an earlier config may have known the user.
    pub other_names: Vec<Username>,
    pub id: String,
    /// A server may give an entry several, and an earlier grant may be tied to any of them.
    pub other_ids: Vec<String>,
    pub created_at: Option<i64>,
    /// It is set only at a site where a change of password ends grants.
    pub password_changed: Option<PasswordChange>,
}

impl DirectoryUser {
    pub fn names(&self) -> impl Iterator<Item = &Username> {
        [&self.account].into_iter().chain(&self.other_names)
    }

    pub fn ids(&self) -> impl Iterator<Item = &str> {
        [&self.id].into_iter().chain(&self.other_ids).map(String::as_str)
    }

    pub fn has_id(&self, id: &str) -> bool {
        self.ids().any(|own| own == id)
    }
}

/// What an entry says of the last change of its password.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PasswordChange {
    /// Unix microseconds by the directory's clock, or 0 if it gives no time.
    pub micros: i64,
    /// Staff have reset the password, and the user has yet to change it. That has no time of its own.
    pub is_reset: bool,
}

impl PasswordChange {
    pub const PER_SECOND: i64 = 1_000_000;

    pub fn at(seconds: i64) -> Self {
        Self { micros: seconds.saturating_mul(Self::PER_SECOND), is_reset: false }
    }

    /// What a grant that is made now knows of. It keeps the directory's own time, so that the two
    /// clocks need not agree. An old change that is only shown later, once an access rule allows it,
    /// is no news.
    #[must_use]
    pub fn known_at(self, now: i64) -> Self {
        Self { micros: self.micros.max(Self::at(now - DAY).micros), ..self }
    }

    pub fn is_since(self, known: Self) -> bool {
        self.micros > known.micros || self.is_reset && !known.is_reset
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_grant_knows_of_the_last_change_and_of_none_since() {
        let (now, at) = (10 * DAY + 5, PasswordChange::at);
        assert!(!at(now + 3600).is_since(at(now + 3600).known_at(now)));
        let none = PasswordChange::default().known_at(now);
        assert!(!at(8 * DAY).is_since(none) && at(10 * DAY).is_since(none));
    }

    #[test]
    fn a_reset_is_news_once_and_hides_no_later_change() {
        let reset = |at| PasswordChange { is_reset: true, ..PasswordChange::at(at) };
        assert!(reset(0).is_since(PasswordChange::at(9)));
        assert!(!reset(9).is_since(reset(9)) && reset(10).is_since(reset(9)));
    }
}
