use crate::labels::labelled_enum;

labelled_enum! {
    pub enum GatewayStatus as "status" {
        Pending = "pending",
        Approved = "approved",
        Rejected = "rejected",
        Revoked = "revoked",
    }
}

labelled_enum! {
    pub enum Decision as "decision" {
        Approve = "approve",
        Reject = "reject",
        Revoke = "revoke",
        Reinstate = "reinstate",
    }
}

impl GatewayStatus {
    /// The decisions that staff can make about a gateway in this status.
    pub fn decisions(self) -> &'static [Decision] {
        match self {
            Self::Pending => &[Decision::Approve, Decision::Reject],
            Self::Approved => &[Decision::Revoke],
            Self::Rejected => &[Decision::Approve],
            Self::Revoked => &[Decision::Reinstate],
        }
    }
}

impl Decision {
    pub fn status(self) -> GatewayStatus {
        match self {
            Self::Approve | Self::Reinstate => GatewayStatus::Approved,
            Self::Reject => GatewayStatus::Rejected,
            Self::Revoke => GatewayStatus::Revoked,
        }
    }

    pub fn past_tense(self) -> &'static str {
        match self {
            Self::Approve => "approved",
            Self::Reject => "rejected",
            Self::Revoke => "revoked",
            Self::Reinstate => "reinstated",
        }
    }
}
