//! The gRPC methods: each finds out who is acting, and calls the function of the same name.

use std::time::Duration;

use gatepass_database::ServiceError;
use gatepass_proto::{
    Fault, Reason, SESSION_METADATA,
    registry::{
        self as pb, alert_service_server::AlertService,
        gateway_admin_service_server::GatewayAdminService, import_service_server::ImportService,
        lookup_service_server::LookupService, registration_service_server::RegistrationService,
        staff_admin_service_server::StaffAdminService,
        staff_session_service_server::StaffSessionService,
        user_admin_service_server::UserAdminService,
    },
    transactions::ApplyUserActionRequest,
};
use gatepass_rpc::{Caller, Role};
use tonic::{Request, Response, Status};

use crate::{Actor, Service};

type Reply<T> = Result<Response<T>, Status>;

impl Service {
    /// admin-ui acts only for someone who is signed in.
    async fn actor<T>(&self, request: Request<T>) -> Result<(Actor, T), ServiceError> {
        let actor = match request.extensions().get::<Caller>() {
            Some(Caller { role: Role::Admin, name }) => Actor::authenticated_as(name.clone()),
            Some(Caller { role: Role::AdminUi, .. }) => {
                self.registry.check_session(session(&request)).await?
            }
            _ => return Err(Fault::new(Reason::Forbidden, "Only staff may do this.").into()),
        };
        Ok((actor, request.into_inner()))
    }

    /// Hurries an action to the ledger, so that staff find it there. If that fails, the periodic task sends it.
    async fn acted<T>(&self, response: T) -> Reply<T> {
        if let Err(error) = self.relay_actions(Duration::from_secs(2)).await {
            tracing::warn!(%error, "the ledger will get this action later");
        }
        Ok(response.into())
    }
}

fn session<T>(request: &Request<T>) -> &str {
    request
        .metadata()
        .get(SESSION_METADATA)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default()
}

#[tonic::async_trait]
impl LookupService for Service {
    async fn lookup(&self, request: Request<pb::LookupRequest>) -> Reply<pb::LookupResponse> {
        Ok(self.registry.lookup(&request.get_ref().consumer_key).await?.into())
    }
}

#[tonic::async_trait]
impl RegistrationService for Service {
    async fn register(&self, request: Request<pb::RegisterRequest>) -> Reply<pb::RegisterResponse> {
        Ok(self.registry.register(request.into_inner()).await?.into())
    }
}

#[tonic::async_trait]
impl GatewayAdminService for Service {
    async fn add_gateway(
        &self,
        request: Request<pb::AddGatewayRequest>,
    ) -> Reply<pb::AddGatewayResponse> {
        let (actor, request) = self.actor(request).await?;
        let gateway = Some(self.registry.add_gateway(&actor, request).await?);
        self.acted(pb::AddGatewayResponse { gateway }).await
    }

    async fn list_gateways(
        &self,
        request: Request<pb::ListGatewaysRequest>,
    ) -> Reply<pb::ListGatewaysResponse> {
        Ok(self.registry.list_gateways(self.actor(request).await?.1).await?.into())
    }

    async fn get_gateway(
        &self,
        request: Request<pb::GetGatewayRequest>,
    ) -> Reply<pb::GetGatewayResponse> {
        Ok(self.registry.get_gateway(&self.actor(request).await?.1.consumer_key).await?.into())
    }

    async fn edit_gateway(
        &self,
        request: Request<pb::EditGatewayRequest>,
    ) -> Reply<pb::EditGatewayResponse> {
        let (actor, request) = self.actor(request).await?;
        let gateway = Some(self.registry.edit_gateway(&actor, request).await?);
        self.acted(pb::EditGatewayResponse { gateway }).await
    }

    async fn decide(&self, request: Request<pb::DecideRequest>) -> Reply<pb::DecideResponse> {
        let (actor, request) = self.actor(request).await?;
        let gateway = Some(self.registry.decide(&actor, request).await?);
        self.acted(pb::DecideResponse { gateway }).await
    }

    async fn rotate_key(
        &self,
        request: Request<pb::RotateKeyRequest>,
    ) -> Reply<pb::RotateKeyResponse> {
        let (actor, request) = self.actor(request).await?;
        let gateway = Some(self.registry.rotate_key(&actor, request).await?);
        self.acted(pb::RotateKeyResponse { gateway }).await
    }

    async fn reset_secret(
        &self,
        request: Request<pb::ResetSecretRequest>,
    ) -> Reply<pb::ResetSecretResponse> {
        let (actor, request) = self.actor(request).await?;
        let secret = self.registry.reset_secret(&actor, request).await?;
        self.acted(pb::ResetSecretResponse { secret }).await
    }
}

#[tonic::async_trait]
impl ImportService for Service {
    async fn import_gateway(
        &self,
        request: Request<pb::ImportGatewayRequest>,
    ) -> Reply<pb::ImportGatewayResponse> {
        let (actor, request) = self.actor(request).await?;
        Ok(self.registry.import_gateway(&actor, request).await?.into())
    }
}

#[tonic::async_trait]
impl StaffAdminService for Service {
    async fn add_staff(
        &self,
        request: Request<pb::AddStaffRequest>,
    ) -> Reply<pb::AddStaffResponse> {
        let (actor, request) = self.actor(request).await?;
        self.registry.add_staff(&actor, &request.name, request.password.into()).await?;
        self.acted(pb::AddStaffResponse {}).await
    }

    async fn list_staff(&self, _: Request<pb::ListStaffRequest>) -> Reply<pb::ListStaffResponse> {
        Ok(pb::ListStaffResponse { staff: self.registry.list_staff().await? }.into())
    }

    async fn remove_staff(
        &self,
        request: Request<pb::RemoveStaffRequest>,
    ) -> Reply<pb::RemoveStaffResponse> {
        let (actor, request) = self.actor(request).await?;
        self.registry.remove_staff(&actor, &request.name).await?;
        self.acted(pb::RemoveStaffResponse {}).await
    }

    async fn set_staff_password(
        &self,
        request: Request<pb::SetStaffPasswordRequest>,
    ) -> Reply<pb::SetStaffPasswordResponse> {
        let (actor, request) = self.actor(request).await?;
        self.registry.set_staff_password(&actor, &request.name, request.password.into()).await?;
        self.acted(pb::SetStaffPasswordResponse {}).await
    }
}

#[tonic::async_trait]
impl StaffSessionService for Service {
    async fn open_session(
        &self,
        request: Request<pb::OpenSessionRequest>,
    ) -> Reply<pb::OpenSessionResponse> {
        let session = self.registry.open_session(request.into_inner()).await?;
        Ok(pb::OpenSessionResponse { session }.into())
    }

    async fn check_session(
        &self,
        request: Request<pb::CheckSessionRequest>,
    ) -> Reply<pb::CheckSessionResponse> {
        Ok(pb::CheckSessionResponse { name: self.actor(request).await?.0.name().to_owned() }.into())
    }

    async fn close_session(
        &self,
        request: Request<pb::CloseSessionRequest>,
    ) -> Reply<pb::CloseSessionResponse> {
        self.registry.close_session(session(&request)).await?;
        Ok(pb::CloseSessionResponse {}.into())
    }
}

#[tonic::async_trait]
impl AlertService for Service {
    async fn list_alerts(
        &self,
        request: Request<pb::ListAlertsRequest>,
    ) -> Reply<pb::ListAlertsResponse> {
        self.actor(request).await?;
        Ok(pb::ListAlertsResponse { alerts: self.registry.list_alerts().await? }.into())
    }

    async fn dismiss_alert(
        &self,
        request: Request<pb::DismissAlertRequest>,
    ) -> Reply<pb::DismissAlertResponse> {
        let (actor, request) = self.actor(request).await?;
        self.registry.dismiss_alert(&actor, &request.id).await?;
        self.acted(pb::DismissAlertResponse {}).await
    }
}

#[tonic::async_trait]
impl UserAdminService for Service {
    async fn act_on_user(
        &self,
        request: Request<pb::ActOnUserRequest>,
    ) -> Reply<pb::ActOnUserResponse> {
        let (actor, request) = self.actor(request).await?;
        let request =
            ApplyUserActionRequest { actor: actor.name().to_owned(), action: request.action };
        let applied = self.relay.clone().apply_user_action(request).await.map_err(Fault::from)?;
        Ok(pb::ActOnUserResponse { grants_ended: applied.get_ref().grants_ended }.into())
    }
}
