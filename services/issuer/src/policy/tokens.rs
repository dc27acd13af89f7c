//! What new tokens may do, and what their ID token says.

use gatepass_model::{Permission, Scope, confinement::details::Detail, grant::Grant};
use gatepass_proto::{Fault, Reason};
use serde_json::{Value, json};

use super::{Approval, Policy, Request, standing::Account};

pub(crate) struct TokenRequest;

pub(crate) struct NewTokens {
    pub scope: Scope,
    /// When the grant's tokens stop working.
    pub grant_end: i64,
    /// What an ID token says of the user. It is `None` without the scope `openid`.
    pub claims: Option<Value>,
    /// It is empty unless the grant is confined.
    pub details: Vec<Detail>,
}

impl Request for TokenRequest {
    type Allowed = NewTokens;

    async fn limit(self, approval: &Approval, policy: &Policy) -> Result<NewTokens, Fault> {
        let grant = approval.grant()?;
        let scope = policy.open_part(grant, grant.token_scope(), &approval.approver).await?;
        let claims = scope.has(&Permission::OPENID).then(|| {
            let mut claims = json!({
                "sub": grant.subject(),
                "preferred_username": **approval.approver.name(),
                "auth_time": grant.sign_in.auth_time.unwrap_or(grant.created_at),
            });
            let optional =
                [("nonce", grant.nonce().map(str::to_owned)), ("acr", grant.acr.clone())];
            let optional = optional.into_iter().filter_map(|(name, value)| Some((name, value?)));
            for (name, value) in optional.chain(grant.profile.clone().within(&scope).claims()) {
                claims[name] = value.into();
            }
            if !grant.sign_in.amr.is_empty() {
                claims["amr"] = json!(grant.sign_in.amr);
            }
            claims
        });
        let details = approval.terms.details(&scope);
        Ok(NewTokens {
            scope: scope.for_user(approval.account().name()),
            claims,
            details,
            grant_end: approval.renewal_end.unwrap_or(grant.expires_at),
        })
    }
}

impl Policy {
    /// Takes from a token's scope the clusters that the user can no longer have.
    pub(super) async fn open_part(
        &self,
        grant: &Grant,
        scope: &Scope,
        account: &Account,
    ) -> Result<Scope, Fault> {
        let closed = self.closed_clusters(account, &grant.sign_in, scope).await?;
        let open = scope.clone().without_clusters(&closed);
        if !closed.is_empty() && !open.is_useful() {
            let message = if self.lacking_a_factor(&grant.sign_in, scope).is_empty() {
                "This user is no longer in the group of any cluster that was asked for."
            } else {
                "What was asked for needs two factors, and this grant was approved with one."
            };
            let has_others = grant.scope.clone().without_clusters(&closed).is_useful();
            return Err(Fault::new(
                if has_others { Reason::ScopeMissing } else { Reason::GrantInvalid },
                message,
            ));
        }
        Ok(open)
    }
}
