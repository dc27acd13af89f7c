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

/// When a password was changed, in Unix microseconds by the directory's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PasswordChange(pub i64);

impl PasswordChange {
    pub const PER_SECOND: i64 = 1_000_000;
    /// Staff have reset the password, and the directory gives no time until the user has changed it.
    pub const RESET: Self = Self(i64::MAX);

    pub fn at(seconds: i64) -> Self {
        Self(seconds.saturating_mul(Self::PER_SECOND).min(i64::MAX - 1))
    }

    /// The latest change that does not end a grant which is made now. It is the directory's own
    /// time, so that the two clocks need not agree. An old change that is only shown later, once an
    /// access rule allows it, is no news.
    pub fn known_to_new_grant(last: Option<Self>, now: i64) -> Self {
        let day_ago = Self::at(now - DAY);
        last.map_or(day_ago, |last| last.max(day_ago))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_grant_knows_of_the_last_change_and_of_none_since() {
        let (now, at) = (10 * DAY + 5, PasswordChange::at);
        let known = |last| PasswordChange::known_to_new_grant(last, now);
        assert_eq!(known(Some(at(now + 3600))), at(now + 3600));
        assert!(known(None) > at(8 * DAY) && known(Some(at(0))) < at(10 * DAY));
        assert!(at(i64::MAX) < PasswordChange::RESET);
    }
}
