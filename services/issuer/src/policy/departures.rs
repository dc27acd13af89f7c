//! What one sweep has found, and how much of it can be believed.

use std::collections::{BTreeMap, HashMap};

use gatepass_model::ClusterId;
use gatepass_proto::transactions::GrantOwner;

use crate::directory::Refusal;

/// Up to this many may leave for one cause at any site, unless they are all of its users.
const FEW: usize = 4;
const ADVICE: &str = "If it is true, set issuer.ldap.sweep_max_percent to 100 for one sweep.";

#[derive(Default)]
pub struct Departures {
    pub users: usize,
    /// Those who have left the site, by cause.
    pub from_site: HashMap<Refusal, Vec<GrantOwner>>,
    pub clusters: BTreeMap<ClusterId, ClusterDepartures>,
}

#[derive(Default)]
pub struct ClusterDepartures {
    /// With grants for this cluster.
    pub users: usize,
    pub gone: Vec<GrantOwner>,
    pub group_is_hidden: bool,
}

impl Departures {
    /// Why no grant should be ended, in words for staff.
    pub fn doubt(&self, sees_nobody: bool, max_percent: u8) -> Option<String> {
        let users = self.users;
        let (why, gone) = self
            .from_site
            .iter()
            .find(|(_, gone)| is_doubtful(gone.len(), users, sees_nobody, max_percent))?;
        Some(format!(
            "For {} of the {users} users with grants, the directory says that {why}. That looks like a fault, so no grant was ended. {ADVICE}",
            gone.len()
        ))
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
