//! A user's entry, as `OpenLDAP`, 389 or `FreeIPA`, and Active Directory each write it.

use gatepass_model::{Username, grant::Profile, text, time::DAY};
use jiff::{civil::DateTime, tz::Offset};

use super::{Refusal, attributes::Attributes};

/// Operational attributes come only if they are asked for by name.
#[rustfmt::skip]
pub(super) const ATTRIBUTES: &[&str] = &[
    "uid", "sAMAccountName", "uidNumber", "gidNumber", "memberOf", "displayName", "cn", "mail",
    "objectGUID", "nsUniqueId", "entryUUID",
    "pwdAccountLockedTime", "pwdStartTime", "pwdEndTime", "shadowExpire",
    "nsAccountLock", "krbPrincipalExpiration", "userAccountControl", "accountExpires",
];

/// The password policy's mark for a lock by staff. Any other value is the time of a lock by wrong
/// passwords, which anyone can cause.
pub(super) const LOCKED_BY_STAFF: &str = "000001010000Z";
/// The flag in `userAccountControl`.
const ACCOUNT_DISABLED: i64 = 2;
/// `accountExpires` counts tenths of a microsecond from 1601.
const SECONDS_FROM_1601: i64 = 11_644_473_600;

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(super) attributes: Attributes,
    name_attribute: &'static str,
}

impl Entry {
    pub(super) fn new(attributes: Attributes, name_attributes: &[&'static str]) -> Self {
        let name_attribute =
            name_attributes.iter().copied().find(|name| attributes.first(name).is_some());
        Self { attributes, name_attribute: name_attribute.unwrap_or(name_attributes[0]) }
    }

    pub fn dn(&self) -> &str {
        &self.attributes.dn
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.attributes.all(self.name_attribute)
    }

    /// Of several names, it is the one in the DN, as for `nslcd` and `sssd`, or else the least.
    pub fn name(&self) -> Option<Username> {
        let in_dn = self
            .dn()
            .split(',')
            .next()
            .and_then(|first| first.split_once('='))
            .map(|(_, value)| value.trim());
        let name = self
            .names()
            .find(|name| in_dn.is_some_and(|it| it.eq_ignore_ascii_case(name)))
            .or_else(|| self.names().min())?;
        name.parse().ok().filter(|parsed: &Username| **parsed == *name)
    }

    /// A server's own matching is far looser, and takes a full-width letter for a plain one.
    pub fn is_called(&self, name: &str) -> bool {
        self.names().any(|each| each.eq_ignore_ascii_case(name))
    }

    /// Whether this is the account's name. Another of its names may be somebody else's account.
    pub fn goes_by(&self, name: &str) -> bool {
        self.name().is_some_and(|own| own.eq_ignore_ascii_case(name))
    }

    /// It stays the same for as long as the entry exists, and is never used again.
    pub fn id(&self) -> Option<String> {
        if let Some(guid) = self.attributes.bytes("objectGUID").next() {
            return Some(hex::encode(guid));
        }
        let id = self.attributes.first("nsUniqueId").or_else(|| self.attributes.first("entryUUID"));
        id.and_then(text::non_empty).map(|id| text::printable(id).to_ascii_lowercase())
    }

    pub fn profile(&self) -> Profile {
        let line = |name| {
            self.attributes
                .first(name)
                .and_then(|value| text::line(name, name, value, 255).ok())
                .and_then(text::non_empty)
        };
        Profile { name: line("displayName").or_else(|| line("cn")), email: line("mail") }
    }

    pub(super) fn uid_number(&self) -> Option<i64> {
        self.attributes.first("uidNumber")?.parse().ok()
    }

    pub(super) fn gid_number(&self) -> Option<i64> {
        self.attributes.first("gidNumber")?.parse().ok()
    }

    pub(super) fn says_it_is_in(&self, group: &str) -> bool {
        self.attributes.all("memberOf").any(|dn| dn.eq_ignore_ascii_case(group))
    }

    /// Applies the rules that need only the entry. A value that cannot be read counts against it.
    pub(super) fn check(&self, min_uid: u32, now: i64) -> Result<(), Refusal> {
        let any = |name, is_bad: &dyn Fn(&str) -> bool| self.attributes.all(name).any(is_bad);
        let unless_number =
            |value: &str, is_good: &dyn Fn(i64) -> bool| !value.parse().is_ok_and(is_good);
        let has_passed = |time: &str| generalized_time(time).is_none_or(|time| time <= now);

        if any("pwdAccountLockedTime", &|time| time == LOCKED_BY_STAFF || time == "00000101000000Z")
            || any("nsAccountLock", &|flag| !flag.trim().eq_ignore_ascii_case("false"))
            || any("userAccountControl", &|flags| {
                unless_number(flags, &|flags| flags & ACCOUNT_DISABLED == 0)
            })
            || any("pwdStartTime", &|time| generalized_time(time).is_none_or(|time| now < time))
        {
            return Err(Refusal::Locked);
        }
        if any("shadowExpire", &|day| unless_number(day, &|day| day < 0 || now / DAY < day))
            || any("accountExpires", &|ticks| {
                unless_number(ticks, &|ticks| {
                    ticks == 0 || now < ticks / 10_000_000 - SECONDS_FROM_1601
                })
            })
            || any("krbPrincipalExpiration", &has_passed)
            || any("pwdEndTime", &has_passed)
        {
            return Err(Refusal::Expired);
        }
        if min_uid > 0 && self.uid_number().is_none_or(|uid| uid < min_uid.into()) {
            return Err(Refusal::LowUid);
        }
        Ok(())
    }
}

/// RFC 4517 §3.3.13. A fraction is dropped.
fn generalized_time(text: &str) -> Option<i64> {
    let (clock, zone) = text.split_at(text.find(['Z', '+', '-'])?);
    let digits =
        clock.split(['.', ',']).next().filter(|digits| matches!(digits.len(), 10 | 12 | 14))?;
    let local = DateTime::strptime("%Y%m%d%H%M%S", format!("{digits:0<14}")).ok()?;
    let offset = match zone.split_at(1) {
        ("Z", "") => 0,
        (sign, digits) => {
            let hhmm: i64 =
                format!("{digits:0<4}").parse().ok().filter(|_| matches!(digits.len(), 2 | 4))?;
            (hhmm / 100 * 3600 + hhmm % 100 * 60) * if sign == "-" { -1 } else { 1 }
        }
    };
    // The last day of the year 9999, which stands for never, is beyond the library's range.
    Some(Offset::UTC.to_timestamp(local).map_or(i64::MAX / 2, jiff::Timestamp::as_second) - offset)
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    /// 2027-01-15 08:00 UTC, which is on day 20833.
    const NOW: i64 = 1_800_000_000;

    fn entry(dn: &str, pairs: &[(&str, &str)]) -> Entry {
        let mut values = HashMap::<_, Vec<_>>::new();
        for &(name, value) in pairs {
            values.entry(name.to_owned()).or_default().push(value.to_owned());
        }
        Entry::new(
            Attributes::new(dn.to_owned(), values, HashMap::new()),
            &["uid", "sAMAccountName"],
        )
    }

    #[test]
    fn each_servers_locks_and_ends_are_understood() {
        let (good, locked, expired) = (Ok(()), Err(Refusal::Locked), Err(Refusal::Expired));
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
        ] {
            assert_eq!(
                entry("", &[("uidNumber", "1000"), (name, value)]).check(1000, NOW),
                expected,
                "{name}: {value}"
            );
        }
    }

    #[test]
    fn an_account_needs_a_high_enough_number_unless_the_site_has_none() {
        assert_eq!(entry("", &[("uidNumber", "999")]).check(1000, NOW), Err(Refusal::LowUid));
        assert_eq!(entry("", &[]).check(1, NOW), Err(Refusal::LowUid));
        assert_eq!(entry("", &[]).check(0, NOW), Ok(()));
    }

    #[test]
    fn an_entry_has_one_name_however_many_it_lists() {
        let name = |dn, pairs: &[_]| entry(dn, pairs).name().map(String::from);
        let both = [("uid", "zed"), ("uid", "Ann")];
        assert_eq!(name("uid=ZED,dc=org", &both).unwrap(), "zed");
        assert_eq!(name("cn=Ann Example,dc=org", &both).unwrap(), "Ann");
        assert_eq!(name("cn=a", &[("sAMAccountName", "ann")]).unwrap(), "ann");
        assert_eq!(name("cn=a", &[("uid", "ann ")]), None);
        assert!(entry("", &both).is_called("ANN") && !entry("", &both).is_called("ａnn"));
        assert!(entry("", &both).goes_by("ann") && !entry("", &both).goes_by("zed"));
    }
}
