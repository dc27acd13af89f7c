//! The least role with which staff may call each method, by a session or by a certificate.

use gatepass_model::staff::StaffRole::{self, Admin, Helpdesk, Reader};
use gatepass_proto::{Fault, Reason};

/// A method that is not here is refused to all staff.
const LEAST: &[(&str, StaffRole)] = &[
    ("issuer.v1.KeyService/GetKeys", Reader),
    ("issuer.v1.KeyService/GetOffer", Reader),
    ("issuer.v1.KeyService/GetResourceKeys", Reader),
    ("issuer.v1.KeyService/ListClusters", Reader),
    ("registry.v1.AlertService/DismissAlert", Admin),
    ("registry.v1.AlertService/ListAlerts", Reader),
    ("registry.v1.GatewayAdminService/AddGateway", Admin),
    ("registry.v1.GatewayAdminService/Decide", Admin),
    ("registry.v1.GatewayAdminService/EditGateway", Admin),
    ("registry.v1.GatewayAdminService/GetGateway", Reader),
    ("registry.v1.GatewayAdminService/ListGateways", Reader),
    ("registry.v1.GatewayAdminService/ListTargets", Reader),
    ("registry.v1.GatewayAdminService/ResetSecret", Admin),
    ("registry.v1.GatewayAdminService/RotateKey", Admin),
    ("registry.v1.ImportService/ImportGateway", Admin),
    ("registry.v1.StaffAdminService/AddStaff", Admin),
    ("registry.v1.StaffAdminService/ListStaff", Reader),
    ("registry.v1.StaffAdminService/RemoveStaff", Admin),
    ("registry.v1.StaffAdminService/SetStaffPassword", Admin),
    ("registry.v1.StaffAdminService/SetStaffRole", Admin),
    ("registry.v1.UserAdminService/ActOnUser", Helpdesk),
    ("registry.v1.UserAdminService/ExplainUser", Helpdesk),
    ("registry.v1.UserAdminService/GetRevocationProgress", Reader),
    ("transactions.v1.AuditService/ListCheckpoints", Reader),
    ("transactions.v1.AuditService/ListEntryHashes", Reader),
    ("transactions.v1.LedgerService/CountByDay", Reader),
    ("transactions.v1.LedgerService/ListGrants", Reader),
    ("transactions.v1.LedgerService/ListSuspensions", Reader),
    ("transactions.v1.LedgerService/QueryLedger", Reader),
];

/// What a method needs. Each call that reaches a service carries it as an extension.
#[derive(Clone, Copy, Debug)]
pub struct LeastRole(Option<StaffRole>);

impl LeastRole {
    /// `method` is as `registry.v1.AlertService/ListAlerts`.
    pub fn of(method: &str) -> Self {
        let method = method.strip_prefix("/gatepass.").unwrap_or(method);
        Self(LEAST.iter().find(|row| row.0 == method).map(|row| row.1))
    }

    pub fn admit(self, role: StaffRole) -> Result<(), Fault> {
        match self.0 {
            Some(least) if role >= least => Ok(()),
            Some(least) => Err(Fault::new(
                Reason::Forbidden,
                format!("This needs the role {least}, and yours is {role}."),
            )),
            None => Err(Fault::new(Reason::Forbidden, "No role may do this.")),
        }
    }
}
