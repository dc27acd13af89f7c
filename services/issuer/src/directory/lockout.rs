//! The server's own lock after wrong passwords, which our limit on guesses must stay below.

use std::time::Duration;

use anyhow::Result;
use gatepass_model::time::MINUTE;

use super::{
    Directory,
    attributes::Attributes,
    product::Product,
    session::{Session, unless_hidden},
    time::TICKS_PER_SECOND,
};

const MAX_POLICIES: i32 = 100;

/// How many wrong passwords lock an account, and when the server forgets them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lockout {
    pub failures: i64,
    pub forgets: Forgets,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forgets {
    /// Each failure counts for this many seconds.
    After(i64),
    /// The count starts again only when there has been no failure for this many seconds.
    AfterQuiet(i64),
    AtNextSuccess,
}

impl Lockout {
    /// The fewest minutes over which this many guesses can be allowed, however they are spread.
    /// Returns `None` if the server never forgets.
    pub fn safe_minutes(&self, guesses: i64) -> Option<i64> {
        let seconds = match self.forgets {
            Forgets::After(seconds) => seconds,
            // Then one of any so many gaps between guesses is long enough to start the count again.
            Forgets::AfterQuiet(seconds) => seconds.saturating_mul(guesses).saturating_add(1),
            Forgets::AtNextSuccess => return None,
        };
        Some(seconds.saturating_add(MINUTE - 1) / MINUTE)
    }

    /// Returns `None` for a policy that never locks.
    fn read(policy: &Attributes) -> Option<Self> {
        let number = |name| policy.number(name);
        let is_on = |name| policy.all(name).any(|it| ["true", "on"].contains(&&*it.to_lowercase()));
        // Active Directory writes a duration as a negative count of ticks.
        let ticks = |name| number(name).map(|ticks| ticks / -TICKS_PER_SECOND);
        let (failures, seconds, forgets): (_, _, fn(i64) -> Forgets) = if is_on("pwdLockout") {
            (number("pwdMaxFailure"), number("pwdFailureCountInterval"), Forgets::After)
        } else if is_on("passwordLockout") {
            // A policy that leaves these out has 389's defaults.
            let seconds = number("passwordResetFailureCount").or(Some(600));
            (number("passwordMaxFailure").or(Some(3)), seconds, Forgets::After)
        } else {
            let failures = ["lockoutThreshold", "msDS-LockoutThreshold", "krbPwdMaxFailure"];
            let seconds = ticks("lockOutObservationWindow")
                .or(ticks("msDS-LockoutObservationWindow"))
                .or(number("krbPwdFailureCountInterval"));
            (failures.into_iter().find_map(number), seconds, Forgets::AfterQuiet)
        };
        Some(Self {
            failures: failures.filter(|count| *count > 0)?,
            forgets: seconds.filter(|it| *it > 0).map_or(Forgets::AtNextSuccess, forgets),
        })
    }
}

impl Directory {
    /// Gives each policy that locks accounts. Returns `None` if the server may have one that the
    /// service account cannot read.
    pub async fn lockouts(&self) -> Result<Option<Vec<Lockout>>> {
        let policies = self.search(async |session| read_policies(&session).await).await?;
        Ok(policies.map(|policies| policies.iter().filter_map(Lockout::read).collect()))
    }
}

async fn read_policies(session: &Session) -> Result<Option<Vec<Attributes>>> {
    #[rustfmt::skip]
    const WANTED: &[&str] = &[
        "pwdLockout", "pwdMaxFailure", "pwdFailureCountInterval",
        "passwordLockout", "passwordMaxFailure", "passwordResetFailureCount",
        "krbPwdMaxFailure", "krbPwdFailureCountInterval",
        "lockoutThreshold", "lockOutObservationWindow",
        "msDS-LockoutThreshold", "msDS-LockoutObservationWindow",
    ];
    let (general, others) = match &session.server.product {
        Product::Other { has_password_policy: false } => return Ok(Some(Vec::new())),
        Product::Other { .. } => (None, "(objectClass=pwdPolicy)"),
        Product::Ds389 { .. } => {
            let own = "(&(objectClass=ldapSubEntry)(objectClass=passwordPolicy))";
            let is_ipa = session.server.knows("ipaUniqueID");
            if is_ipa { (None, "(objectClass=krbPwdPolicy)") } else { (Some("cn=config"), own) }
        }
        Product::ActiveDirectory(_) => {
            (Some(&*session.server.naming_context), "(objectClass=msDS-PasswordSettings)")
        }
    };
    let search = session.in_whole_tree(others, WANTED, MAX_POLICIES);
    let mut policies =
        session.if_quick(Duration::from_millis(500), search).await?.unwrap_or_default();
    if let Some(dn) = general {
        policies.extend(unless_hidden(session.read(dn, WANTED).await)?);
    }
    let is_shown = |it: &Attributes| WANTED.iter().any(|name| it.first(name).is_some());
    Ok(policies.iter().any(is_shown).then_some(policies))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_that_needs_quiet_to_start_again_needs_a_longer_period() {
        let minutes = |forgets| Lockout { failures: 5, forgets }.safe_minutes(4);
        assert_eq!(minutes(Forgets::After(300)), Some(5));
        assert_eq!(minutes(Forgets::After(301)), Some(6));
        assert_eq!(minutes(Forgets::AfterQuiet(300)), Some(21));
        assert_eq!(minutes(Forgets::AtNextSuccess), None);
    }
}
