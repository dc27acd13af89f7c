//! The rules that need only a user's entry, as each kind of server writes it. A value that cannot be
//! read counts against the entry.

use gatepass_model::{directory::PasswordChange, time::DAY};

use super::{
    AccountRefused, Entry,
    time::{from_ticks, generalized_time},
};

/// The password policy's mark for a lock by staff. Any other value is the time of a lock by wrong
/// passwords, which anyone can cause.
pub(super) const LOCKED_BY_STAFF: &str = "000001010000Z";
/// The flag in `userAccountControl`.
const ACCOUNT_DISABLED: i64 = 2;
/// The attributes that give the time of the last change of password, to the second or better.
pub(super) const CHANGE_TIMES: [&str; 3] = ["pwdChangedTime", "pwdUpdateTime", "krbLastPwdChange"];

impl Entry {
    /// The attributes that the server surely has for this entry, and that it does not show.
    pub(super) fn withheld(&self) -> Vec<&'static str> {
        let has_class = |class| self.attributes.has_class(class);
        // A proxy in front of Active Directory may have a root DSE of its own.
        let is_windows = self.server.domain().is_some()
            || has_class("user") && self.attributes.first("objectGUID").is_some();
        let needed = [
            ("userAccountControl", is_windows),
            ("accountExpires", is_windows),
            ("pwdLastSet", has_class("user") && self.config.end_grants_on_password_change),
            ("uidNumber", !is_windows && has_class("posixAccount") && self.config.min_uid > 0),
        ];
        let needed = needed.into_iter().filter(|(_, is_needed)| *is_needed).map(|(name, _)| name);
        needed.filter(|name| self.attributes.first(name).is_none()).collect()
    }

    pub(super) fn check(&self, now: i64) -> Result<(), AccountRefused> {
        self.broken_rules(now).next().map_or(Ok(()), Err)
    }

    /// For an account that has no password, and may have no shell for people.
    pub(super) fn check_shared(&self, now: i64) -> Result<(), AccountRefused> {
        let applies = |why: &_| !matches!(why, AccountRefused::Inactive | AccountRefused::Shell);
        self.broken_rules(now).find(applies).map_or(Ok(()), Err)
    }

    fn broken_rules(&self, now: i64) -> impl Iterator<Item = AccountRefused> {
        let (min_uid, uid) = (self.config.min_uid, self.attributes.number("uidNumber"));
        let broken = [
            (self.is_service_account(), AccountRefused::ServiceAccount),
            (self.is_locked(now), AccountRefused::Locked),
            (self.has_expired(now), AccountRefused::Expired),
            (self.is_aged_past(&["shadowMax", "shadowInactive"], now), AccountRefused::Inactive),
            (min_uid > 0 && uid.is_none_or(|uid| uid < min_uid.into()), AccountRefused::LowUid),
            (self.has_refused_shell(), AccountRefused::Shell),
        ];
        broken.into_iter().filter_map(|(is_broken, why)| is_broken.then_some(why))
    }

    /// Servers let such a password bind, and leave this check to their clients.
    pub(crate) fn password_has_expired(&self, now: i64) -> bool {
        self.any("krbPasswordExpiration", |time| has_passed(time, now))
            || self.config.shadow_ageing && self.attributes.number("shadowLastChange") == Some(0)
            || self.is_aged_past(&["shadowMax"], now)
    }

    /// It has the latest time that any attribute gives.
    pub fn password_changed(&self) -> PasswordChange {
        let (ticks, day) =
            (self.attributes.number("pwdLastSet"), self.attributes.number("shadowLastChange"));
        let times = CHANGE_TIMES.into_iter().flat_map(|name| self.attributes.all(name));
        let seconds =
            times.filter_map(generalized_time).chain(day.map(|day| day.saturating_mul(DAY)));
        let micros =
            seconds.map(|time| PasswordChange::at(time).micros).chain(ticks.map(from_ticks));
        PasswordChange {
            micros: micros.fold(0, i64::max),
            is_reset: ticks == Some(0) || self.config.shadow_ageing && day == Some(0),
        }
    }

    /// Returns `None` at a site where a change of password ends nothing.
    pub fn change_that_ends_grants(&self) -> Option<PasswordChange> {
        self.config.end_grants_on_password_change.then(|| self.password_changed())
    }

    fn is_locked(&self, now: i64) -> bool {
        self.any("pwdAccountLockedTime", |time| {
            time == LOCKED_BY_STAFF || time == "00000101000000Z"
        }) || self.any("nsAccountLock", |flag| !flag.trim().eq_ignore_ascii_case("false"))
            || !self.all_numbers("userAccountControl", |flags| flags & ACCOUNT_DISABLED == 0)
            || self.any("pwdStartTime", |time| generalized_time(time).is_none_or(|time| now < time))
    }

    fn has_expired(&self, now: i64) -> bool {
        let is_to_come = |ticks| ticks == 0 || now < from_ticks(ticks) / 1_000_000;
        !self.all_numbers("shadowExpire", |day| day < 0 || now / DAY < day)
            || !self.all_numbers("accountExpires", is_to_come)
            || self.any("krbPrincipalExpiration", |time| has_passed(time, now))
            || self.any("pwdEndTime", |time| has_passed(time, now))
    }

    /// Whether the password is as old as these periods together. By shadow(5), a field that is absent
    /// or negative turns the rule off, and so does a last change of 0.
    fn is_aged_past(&self, periods: &[&str], now: i64) -> bool {
        let days = |name: &&str| {
            // A period that is no number is over at once.
            let days = self.attributes.all(name).next()?.trim().parse().unwrap_or(0_i64);
            (days >= 0).then_some(i128::from(days))
        };
        let changed = self
            .attributes
            .first("shadowLastChange")
            .map(|day| day.trim().parse().unwrap_or(1_i64));
        let end =
            changed.filter(|day| *day > 0).zip(periods.iter().map(days).sum::<Option<i128>>());
        self.config.shadow_ageing
            && end.is_some_and(|(changed, days)| i128::from(changed) + days <= (now / DAY).into())
    }

    pub(super) fn has_refused_shell(&self) -> bool {
        self.any("loginShell", |shell| {
            let (path, program) = (shell.trim(), shell.trim().rsplit('/').next());
            self.config.refused_shells.iter().any(|it| it == path || Some(&**it) == program)
        })
    }

    fn any(&self, name: &str, is_bad: impl Fn(&str) -> bool) -> bool {
        self.attributes.all(name).any(is_bad)
    }

    fn all_numbers(&self, name: &str, is_good: impl Fn(i64) -> bool) -> bool {
        self.attributes.all(name).all(|value| value.parse().is_ok_and(&is_good))
    }
}

fn has_passed(time: &str, now: i64) -> bool {
    generalized_time(time).is_none_or(|time| time <= now)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::directory::entry::tests::entry;

    /// 2027-01-15 08:00 UTC, which is on day 20833.
    const NOW: i64 = 1_800_000_000;

    fn user(pairs: &[(&str, &str)]) -> Entry {
        entry("", pairs, json!({ "min_uid": 0 }))
    }

    #[test]
    fn each_servers_locks_and_ends_are_understood() {
        let (good, locked, expired) =
            (Ok(()), Err(AccountRefused::Locked), Err(AccountRefused::Expired));
        for (name, value, expected) in [
            ("pwdAccountLockedTime", "000001010000Z", locked),
            ("pwdAccountLockedTime", "20270115075900Z", good),
            ("pwdStartTime", "20270115080000Z", good),
            ("pwdStartTime", "20270115080001Z", locked),
            ("pwdEndTime", "202701150800Z", expired),
            ("shadowExpire", "-1", good),
            ("shadowExpire", "20834", good),
            ("shadowExpire", "20833", expired),
            ("shadowExpire", "0", expired),
            ("shadowExpire", "soon", expired),
            ("nsaccountlock", "TRUE", locked),
            ("nsAccountLock", "False", good),
            ("krbPrincipalExpiration", "20270115080001.5Z", good),
            ("krbPrincipalExpiration", "99991231235959Z", good),
            ("krbPrincipalExpiration", "20270115093000+0130", expired),
            ("krbPrincipalExpiration", "2027011504-05", good),
            ("krbPrincipalExpiration", "2028", expired),
            ("userAccountControl", "66048", good),
            ("userAccountControl", "528", good),
            ("userAccountControl", "514", locked),
            ("accountExpires", "0", good),
            ("accountExpires", "9223372036854775807", good),
            ("accountExpires", "134444736010000000", good),
            ("accountExpires", "134444736000000000", expired),
            ("loginShell", "/usr/sbin/nologin", Err(AccountRefused::Shell)),
            ("loginShell", "/bin/false ", Err(AccountRefused::Shell)),
            ("loginShell", "/dev/null", Err(AccountRefused::Shell)),
            ("loginShell", "/opt/nologin/bash", good),
        ] {
            assert_eq!(user(&[(name, value)]).check(NOW), expected, "{name}: {value}");
        }
    }

    #[test]
    fn an_account_needs_a_high_enough_number_unless_the_site_has_none() {
        let check = |pairs: &[_], min: u32| entry("", pairs, json!({ "min_uid": min })).check(NOW);
        assert_eq!(check(&[("uidNumber", "1000")], 1000), Ok(()));
        assert_eq!(check(&[("uidNumber", "999")], 1000), Err(AccountRefused::LowUid));
        assert_eq!(check(&[], 1), Err(AccountRefused::LowUid));
        assert_eq!(check(&[], 0), Ok(()));
    }

    #[test]
    fn a_password_ages_and_then_its_account_does() {
        for (changed, max, inactive, password_expired, is_inactive) in [
            ("20744", "90", "0", false, false),
            ("20743", "90", "1", true, false),
            ("20743", "90", "0", true, true),
            ("100", "90", "-1", true, false),
            ("100", "-1", "0", false, false),
            ("100", "9223372036854775807", "9223372036854775807", false, false),
            ("-1", "90", "0", false, false),
            ("0", "90", "0", true, false),
            ("lately", "90", "7", true, true),
        ] {
            let pairs =
                [("shadowLastChange", changed), ("shadowMax", max), ("shadowInactive", inactive)];
            let judge = |user: Entry| (user.password_has_expired(NOW), user.check(NOW).is_err());
            assert_eq!(judge(user(&pairs)), (password_expired, is_inactive), "{pairs:?}");
            let ignoring = json!({ "min_uid": 0, "shadow_ageing": false });
            assert_eq!(judge(entry("", &pairs, ignoring)), (false, false));
        }
    }

    #[test]
    fn the_last_change_of_password_is_the_latest_that_any_attribute_gives() {
        let changed = |pairs: &[_]| user(pairs).password_changed();
        let (day, now) = (("shadowLastChange", "20833"), PasswordChange::at(NOW));
        assert_eq!(changed(&[day]), PasswordChange::at(20833 * DAY));
        assert_eq!(changed(&[day, ("krbLastPwdChange", "20270115080000Z")]), now);
        assert_eq!(changed(&[("pwdLastSet", "134444736000000000")]), now);
        for reset in [("pwdLastSet", "0"), ("shadowLastChange", "0")] {
            let both = changed(&[reset, ("pwdChangedTime", "20270115080000Z")]);
            assert_eq!(both, PasswordChange { is_reset: true, ..now });
        }
        assert_eq!(changed(&[("shadowLastChange", "-1")]), PasswordChange::default());
    }
}
