//! The staff pages as an OAuth 2 client. A session's token is a refresh token that is never spent.

use std::sync::Arc;

use gatepass_config::Staff;
use gatepass_model::{
    ConsumerKey, address, client::AuthenticatedClient, oauth2::RefreshToken, text,
};
use gatepass_proto::{
    Fault,
    convert::required,
    issuer::{self as pb, redeem_request::Proof, staff_service_server::StaffService},
    transactions::{self, Code},
};

use super::Tokens;
use crate::{
    directory::{AccountRefused, ProjectRefused},
    policy::{StaffRequest, not_offered},
    seals::Presented,
};

pub(crate) struct StaffSignIns {
    pub tokens: Arc<Tokens>,
    pub needs_two_factors: bool,
}

gatepass_rpc::serve!(StaffService for StaffSignIns {
    begin_staff_sign_in: BeginStaffSignInRequest -> BeginStaffSignInResponse,
    finish_staff_sign_in: FinishStaffSignInRequest -> FinishStaffSignInResponse,
    check_staff: CheckStaffRequest -> CheckStaffResponse,
    list_targets: ListTargetsRequest -> ListTargetsResponse,
    describe_user: DescribeUserRequest -> DescribeUserResponse,
});

impl StaffSignIns {
    #[expect(clippy::unused_async, reason = "it is a gRPC method")]
    async fn list_targets(
        &self,
        _: pb::ListTargetsRequest,
    ) -> Result<pb::ListTargetsResponse, Fault> {
        let features = &self.tokens.policy.features;
        Ok(pb::ListTargetsResponse {
            clusters: features.cluster_names().into_iter().collect(),
            resources: features.resource_names().into_iter().collect(),
        })
    }

    #[expect(clippy::unused_async, reason = "it is a gRPC method")]
    async fn begin_staff_sign_in(
        &self,
        request: pb::BeginStaffSignInRequest,
    ) -> Result<pb::BeginStaffSignInResponse, Fault> {
        let oauth2 =
            self.tokens.policy.features.oauth2.as_ref().ok_or_else(|| not_offered("OAuth 2"))?;
        let mut url = oauth2.url.join("/authorize");
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", ConsumerKey::STAFF_PAGES),
            ("redirect_uri", &self.config()?.redirect_uri()),
            ("scope", "openid offline_access"),
            ("code_challenge", &request.code_challenge),
            ("code_challenge_method", "S256"),
        ]);
        Ok(pb::BeginStaffSignInResponse { url: url.into() })
    }

    async fn finish_staff_sign_in(
        &self,
        pb::FinishStaffSignInRequest { code, code_verifier, address }: pb::FinishStaffSignInRequest,
    ) -> Result<pb::FinishStaffSignInResponse, Fault> {
        let client = AuthenticatedClient {
            consumer_key: ConsumerKey::of_staff_pages(),
            address: address::parse(&address)?,
            assertion: None,
        };
        let code = Code { code, code_verifier, redirect_uri: self.config()?.redirect_uri() };
        let redeemed = self
            .tokens
            .redeem(pb::RedeemRequest {
                client: Some(client.into()),
                proof: Some(Proof::Code(code)),
            })
            .await?;
        let tokens: transactions::Tokens =
            required("tokens", redeemed.tokens).map_err(Fault::internal)?;
        Ok(pb::FinishStaffSignInResponse { token: tokens.refresh_token })
    }

    async fn check_staff(
        &self,
        request: pb::CheckStaffRequest,
    ) -> Result<pb::CheckStaffResponse, Fault> {
        let (policy, token) = (&self.tokens.policy, RefreshToken::parse(&request.token));
        self.config()?;
        let (grant, _) = self.tokens.inspect(Presented::RefreshToken(&token), None).await?;
        let client = policy.client(&ConsumerKey::of_staff_pages()).await?;
        let order = policy
            .authorize(
                &client,
                grant.into(),
                StaffRequest { needs_two_factors: self.needs_two_factors },
            )
            .await?;
        Ok(pb::CheckStaffResponse {
            username: order.approver().to_string(),
            role: order.label().to_owned(),
        })
    }

    async fn describe_user(
        &self,
        request: pb::DescribeUserRequest,
    ) -> Result<pb::DescribeUserResponse, Fault> {
        let directory =
            self.tokens.policy.directory.as_ref().ok_or_else(|| not_offered("a directory"))?;
        let projects = &self.tokens.policy.features.projects;
        if let Some(project) = projects.find(&request.username) {
            let said = match directory.project_standing(projects, &project, None).await? {
                Err(
                    ProjectRefused::Person | ProjectRefused::Account(AccountRefused::NoAccount),
                ) => None,
                Err(why) => Some((false, format!("It is a project's account, and {why}."))),
                Ok(_) => Some((
                    true,
                    format!(
                        "It is a project's account, in good standing, for the members of {}.",
                        project.group
                    ),
                )),
            };
            if let Some((is_in_good_standing, description)) = said {
                return Ok(pb::DescribeUserResponse { is_in_good_standing, description });
            }
        }
        let (account, _) = directory.find_typed(&request.username.parse()?).await?;
        let (is_in_good_standing, description) = match directory.standing(&account, None).await? {
            Err(why) => (false, text::sentence(why)),
            Ok(entry) if entry.password_has_expired(self.tokens.seals.clock.now()) => {
                (false, "The password has expired.".to_owned())
            }
            Ok(entry) => {
                let (clusters, mut closed) = (&self.tokens.policy.features.clusters, Vec::new());
                for (id, group) in
                    clusters.keys().filter_map(|id| Some((id, clusters.group_of(id)?)))
                {
                    if directory.is_in(&entry, group).await? == Some(false) {
                        closed.push(format!(" It is not in the group of the cluster {id}."));
                    }
                }
                (true, format!("The account is in good standing.{}", closed.concat()))
            }
        };
        Ok(pb::DescribeUserResponse { is_in_good_standing, description })
    }

    fn config(&self) -> Result<&Staff, Fault> {
        self.tokens
            .policy
            .features
            .staff
            .as_ref()
            .ok_or_else(|| not_offered("staff's sign-in as users"))
    }
}
