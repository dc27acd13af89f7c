//! The gRPC services for staff. No method of theirs runs until it is known who is acting.

use gatepass_proto::{
    Fault, Reason, SESSION_METADATA,
    registry::{
        self as pb, alert_service_server::AlertService,
        gateway_admin_service_server::GatewayAdminService, import_service_server::ImportService,
        staff_admin_service_server::StaffAdminService,
        staff_session_service_server::StaffSessionService,
        user_admin_service_server::UserAdminService,
    },
};
use gatepass_rpc::{Caller, LeastRole, Role};
use gatepass_store::ServiceError;
use tonic::{Request, Response, Result};

use crate::{
    Actor, AlertAdmin, GatewayAdmin, Import, StaffAdmin, StaffSignIn,
    relay::{PATIENCE, Relay},
};

pub struct ForStaff<T> {
    pub api: T,
    sessions: StaffSignIn,
    relay: Relay,
}

impl<T> ForStaff<T> {
    pub fn new(api: T, relay: &Relay) -> Self {
        Self { api, sessions: StaffSignIn(relay.context.clone()), relay: relay.clone() }
    }

    /// admin-ui acts only for someone who is signed in. A certificate's role has been checked already.
    pub async fn actor<M>(&self, request: &Request<M>) -> Result<Actor, ServiceError> {
        match (request.extensions().get::<Caller>(), request.extensions().get::<LeastRole>()) {
            (Some(Caller { role: Role::Admin, name, .. }), _) => {
                Ok(Actor::authenticated_as(name.clone()))
            }
            (Some(Caller { role: Role::AdminUi, .. }), Some(least)) => {
                let (actor, role) = self.sessions.check(session(request)).await?;
                Ok(least.admit(role).map(|()| actor)?)
            }
            _ => Err(Fault::new(Reason::Forbidden, "Only staff may do this.").into()),
        }
    }

    /// Sends the action now, so that staff find it on the ledger. If that fails, the periodic task
    /// sends it.
    async fn tell_ledger(&self) {
        if let Err(error) = self.relay.send_actions(PATIENCE).await {
            tracing::warn!(%error, "the ledger will get this action later");
        }
    }
}

/// Like [`gatepass_rpc::serve`], but each method also gets the actor.
macro_rules! serve_staff {
    ($service:ident for $api:ty { $($method:ident: $request:ident -> $reply:ident $(first $before:ident)? $(then $after:ident)?,)+ }) => {
        #[tonic::async_trait]
        impl $service for ForStaff<$api> {$(
            async fn $method(&self, request: Request<pb::$request>) -> Result<Response<pb::$reply>> {
                let actor = self.actor(&request).await?;
                $(self.relay.$before(request.get_ref()).await?;)?
                let reply = self.api.$method(&actor, request.into_inner()).await?;
                $(self.$after().await;)?
                Ok(reply.into())
            }
        )+}
    };
}

serve_staff!(GatewayAdminService for GatewayAdmin {
    list_gateways: ListGatewaysRequest -> ListGatewaysResponse,
    list_targets: ListTargetsRequest -> ListTargetsResponse,
    get_gateway: GetGatewayRequest -> GetGatewayResponse,
    add_gateway: AddGatewayRequest -> AddGatewayResponse then tell_ledger,
    edit_gateway: EditGatewayRequest -> EditGatewayResponse then tell_ledger,
    decide: DecideRequest -> DecideResponse first check_reinstatement then tell_ledger,
    rotate_key: RotateKeyRequest -> RotateKeyResponse then tell_ledger,
    reset_secret: ResetSecretRequest -> ResetSecretResponse then tell_ledger,
});

serve_staff!(ImportService for Import {
    import_gateway: ImportGatewayRequest -> ImportGatewayResponse,
});

serve_staff!(StaffAdminService for StaffAdmin {
    list_staff: ListStaffRequest -> ListStaffResponse,
    add_staff: AddStaffRequest -> AddStaffResponse then tell_ledger,
    remove_staff: RemoveStaffRequest -> RemoveStaffResponse then tell_ledger,
    set_staff_password: SetStaffPasswordRequest -> SetStaffPasswordResponse then tell_ledger,
    set_staff_role: SetStaffRoleRequest -> SetStaffRoleResponse then tell_ledger,
});

serve_staff!(AlertService for AlertAdmin {
    list_alerts: ListAlertsRequest -> ListAlertsResponse,
    dismiss_alert: DismissAlertRequest -> DismissAlertResponse then tell_ledger,
});

serve_staff!(UserAdminService for Relay {
    act_on_user: ActOnUserRequest -> ActOnUserResponse,
    explain_user: ExplainUserRequest -> ExplainUserResponse,
    get_revocation_progress: GetRevocationProgressRequest -> GetRevocationProgressResponse,
});

#[tonic::async_trait]
impl StaffSessionService for StaffSignIn {
    async fn open_session(
        &self,
        request: Request<pb::OpenSessionRequest>,
    ) -> Result<Response<pb::OpenSessionResponse>> {
        Ok(pb::OpenSessionResponse { session: self.open(request.into_inner()).await? }.into())
    }

    async fn check_session(
        &self,
        request: Request<pb::CheckSessionRequest>,
    ) -> Result<Response<pb::CheckSessionResponse>> {
        let (actor, role) = self.check(session(&request)).await?;
        Ok(pb::CheckSessionResponse { name: actor.name().to_owned(), role: role.to_string() }
            .into())
    }

    async fn get_sign_in_ways(
        &self,
        _: Request<pb::GetSignInWaysRequest>,
    ) -> Result<Response<pb::GetSignInWaysResponse>> {
        Ok(self.0.sign_in.into())
    }

    async fn begin_user_session(
        &self,
        request: Request<pb::BeginUserSessionRequest>,
    ) -> Result<Response<pb::BeginUserSessionResponse>> {
        Ok(pb::BeginUserSessionResponse {
            url: self.begin_as_user(request.into_inner().code_challenge).await?,
        }
        .into())
    }

    async fn open_user_session(
        &self,
        request: Request<pb::OpenUserSessionRequest>,
    ) -> Result<Response<pb::OpenUserSessionResponse>> {
        Ok(pb::OpenUserSessionResponse { session: self.open_as_user(request.into_inner()).await? }
            .into())
    }

    async fn close_session(
        &self,
        request: Request<pb::CloseSessionRequest>,
    ) -> Result<Response<pb::CloseSessionResponse>> {
        self.close(session(&request)).await?;
        Ok(pb::CloseSessionResponse {}.into())
    }
}

/// A call with none gets one that matches nothing.
fn session<T>(request: &Request<T>) -> &str {
    request.metadata().get(SESSION_METADATA).and_then(|value| value.to_str().ok()).unwrap_or("")
}
