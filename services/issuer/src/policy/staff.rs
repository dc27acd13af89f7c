//! Which role a user has on the staff pages. The directory is asked each time.

use gatepass_model::staff::StaffRole;
use gatepass_proto::{Fault, Reason};

use super::{Approval, Policy, Request, not_offered};
use crate::error::BackendError;

pub(crate) struct StaffRequest {
    pub needs_two_factors: bool,
}

impl Request for StaffRequest {
    type Allowed = StaffRole;

    async fn limit(self, approval: &Approval, policy: &Policy) -> Result<StaffRole, Fault> {
        let (Some(staff), Some(directory), Some(entry)) =
            (&policy.features.staff, &policy.directory, approval.approver.entry())
        else {
            return Err(not_offered("staff's sign-in as users"));
        };
        if self.needs_two_factors && !approval.grant()?.sign_in.has_two_factors() {
            return Err(Fault::new(Reason::Forbidden, "Staff must sign in with two factors."));
        }
        let mut is_any_hidden = false;
        for (role, group) in staff.groups() {
            match directory.is_in(entry, group).await? {
                Some(true) => return Ok(role),
                answer => is_any_hidden |= answer.is_none(),
            }
        }
        if is_any_hidden {
            return Err(
                BackendError::SiteFault("a group of staff cannot be read".to_owned()).into()
            );
        }
        Err(Fault::new(Reason::Forbidden, "Your account is in none of the groups of staff."))
    }
}
