use crate::{
    Fault, Reason,
    registry::{GatewayStatus, LookupResponse},
};

impl LookupResponse {
    pub fn check_approved(&self) -> Result<(), Fault> {
        let message = match self.status() {
            GatewayStatus::Approved => return Ok(()),
            GatewayStatus::Revoked => "This gateway's approval has been revoked.",
            GatewayStatus::Rejected => "This gateway's registration was rejected.",
            _ => "This gateway has not been approved yet.",
        };
        Err(Fault::new(Reason::GatewayNotApproved, message))
    }
}
