//! What one sweep has found, and how much of it can be believed.

use std::collections::BTreeMap;

use gatepass_model::{ClusterId, time::MINUTE};
use gatepass_proto::transactions::GrantOwner;

use super::project_departures::ProjectDepartures;
use crate::directory::{AccountRefused, ProjectRefused};

/// Up to this many may leave for one cause at any site, unless they are all of its users.
const FEW: usize = 4;
/// A clock that is wrong by less than this moves an end that was due anyway.
const HARMLESS: i64 = 5 * MINUTE;
const ADVICE: &str = "If it is true, set issuer.ldap.sweep_max_percent to 100 for one sweep.";

#[derive(Default)]
pub struct Departures {
    pub users: usize,
    /// Those who have left the site, by cause.
    pub from_site: BTreeMap<AccountRefused, Vec<GrantOwner>>,
    /// How many could not be checked, and the first of them with the fault that prevented it.
    pub unchecked: usize,
    pub first_unchecked: Option<(String, String)>,
    pub clusters: BTreeMap<ClusterId, ClusterDepartures>,
    pub projects: ProjectDepartures,
    clock_may_be_ahead: bool,
    clock_may_be_behind: bool,
}

#[derive(Default)]
pub struct ClusterDepartures {
    /// With grants for this cluster.
    pub users: usize,
    pub gone: Vec<GrantOwner>,
    pub group_is_hidden: bool,
}

impl Departures {
    /// Notes by how many seconds this issuer's clock may be ahead.
    pub fn note_clock(&mut self, ahead: i64) {
        self.clock_may_be_ahead |= ahead > HARMLESS;
        self.clock_may_be_behind |= ahead < -HARMLESS;
    }

    /// Why those who are gone for this cause should keep their grants, in words for staff.
    pub fn doubt(&self, why: AccountRefused, is_blind: bool, max_percent: u8) -> Option<String> {
        let (gone, users) = (self.from_site.get(&why)?.len(), self.users);
        if self.rests_on_wrong_clock(why) {
            return Some(format!(
                "For {gone} users with grants, {why} by a clock that is in doubt, so no grant was ended for that cause."
            ));
        }
        is_doubtful(gone, users, is_blind, max_percent).then(|| format!(
            "For {gone} of the {users} users with grants, the directory says that {why}. That looks like a fault, so no grant was ended for that cause. {ADVICE}"
        ))
    }

    /// Says so if too many could not be checked for the fault to be in their own entries.
    pub fn general_fault(&self, is_blind: bool) -> Option<String> {
        let (unchecked, users, (_, fault)) =
            (self.unchecked, self.users, self.first_unchecked.as_ref()?);
        (is_blind || is_implausible(unchecked, users, 25)).then(|| format!(
            "For {unchecked} of the {users} users with grants, the sweep cannot tell whether they have left, so their grants stand. For the first, {fault}."
        ))
    }

    /// The same as [`Self::doubt`], for those who have lost a project. A team is small, and may well
    /// leave together, so they are weighed against all the site's users.
    pub fn project_doubt(
        &self,
        name: &str,
        why: ProjectRefused,
        gone: usize,
        max_percent: u8,
    ) -> Option<String> {
        let users = self.users;
        match why {
            ProjectRefused::Account(cause) if self.rests_on_wrong_clock(cause) => Some(format!(
                "For the project {name}, {cause} by a clock that is in doubt, so no grant was ended for that cause."
            )),
            // No access rule can make one entry say this.
            ProjectRefused::Account(AccountRefused::Locked | AccountRefused::Expired) => None,
            _ => is_doubtful(gone, users, false, max_percent).then(|| format!(
                "For the project {name}, {why}, and {gone} of the {users} users with grants would lose a project so. That looks like a fault, so no grant was ended for that cause. {ADVICE}"
            )),
        }
    }

    fn rests_on_wrong_clock(&self, why: AccountRefused) -> bool {
        match why {
            AccountRefused::Expired | AccountRefused::Inactive => self.clock_may_be_ahead,
            // An account is locked until its start.
            AccountRefused::Locked => self.clock_may_be_behind,
            _ => false,
        }
    }
}

impl ClusterDepartures {
    /// Why no grant should lose this cluster, in words for staff.
    pub fn doubt(&self, id: &ClusterId, max_percent: u8) -> Option<String> {
        if self.group_is_hidden {
            return Some(format!(
                "The group of the cluster {id} does not exist, or the service account may not read its members. Nobody gets a credential for it, but no grant has lost that cluster."
            ));
        }
        let (gone, users) = (self.gone.len(), self.users);
        is_doubtful(gone, users, false, max_percent).then(|| format!(
            "The directory does not show {gone} of the {users} users with grants for the cluster {id} in its group. That looks like a fault, so no grant has lost that cluster. {ADVICE}"
        ))
    }
}

fn is_doubtful(gone: usize, users: usize, are_hidden: bool, max_percent: u8) -> bool {
    gone > 0 && max_percent < 100 && (are_hidden || is_implausible(gone, users, max_percent))
}

/// A fault gives many users the same cause, while people leave in different ways.
fn is_implausible(gone: usize, users: usize, max_percent: u8) -> bool {
    gone * 100 > users * usize::from(max_percent) && (gone > FEW || gone == users && users > 2)
}

#[cfg(test)]
mod tests {
    use super::is_implausible;

    #[test]
    fn a_few_may_leave_a_small_site_and_a_quarter_a_large_one() {
        for (gone, users, expected) in [
            (1, 1, false),
            (2, 2, false),
            (3, 3, true),
            (4, 5, false),
            (5, 19, true),
            (5, 20, false),
            (12_501, 50_000, true),
        ] {
            assert_eq!(is_implausible(gone, users, 25), expected, "{gone} of {users}");
        }
    }
}
