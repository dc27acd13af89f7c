//! The one step from what a user has approved to what a signer may sign.

use std::ops::Deref;

use gatepass_model::{Terms, Username, ledger::ClientRef, request::Purpose};
use gatepass_proto::{Fault, Reason};

use super::{ApprovedClient, GoodStanding, Policy, standing::Account};
use crate::{
    identity::Proof,
    seals::{CheckedGrant, CheckedRequest},
};

pub(crate) enum Consent {
    Grant(Box<CheckedGrant>),
    /// Over OAuth 1.0a there is no grant, and the sign-in itself gets the certificate.
    SignIn(Box<CheckedRequest>, Box<GoodStanding<Proof>>),
}

/// A consent, as it holds today.
pub(crate) struct Approval {
    pub(super) proof: Proof,
    /// The person who gave it.
    pub(super) approver: Account,
    /// The account that it acts as, unless that is the approver's own.
    pub(super) run_as: Option<Account>,
    pub(super) grant: Option<CheckedGrant>,
    pub(super) client: ClientRef,
    /// The stricter of those that the user approved, and those that the client now has.
    pub(super) terms: Terms,
    /// It is set if the grant is renewable. No credential may outlive it.
    pub(super) renewal_end: Option<i64>,
}

/// What a client asks for, with the rules of that kind of credential.
pub(crate) trait Request: Send {
    type Allowed: Send;

    /// Gives as much of it as the approval allows, or refuses.
    fn limit(
        self,
        approval: &Approval,
        policy: &Policy,
    ) -> impl Future<Output = Result<Self::Allowed, Fault>> + Send;
}

/// All that a signer reads. Only [`Policy::authorize`] makes one.
pub(crate) struct Order<A> {
    approval: Approval,
    allowed: A,
}

impl Policy {
    pub async fn authorize<R: Request>(
        &self,
        client: &ApprovedClient,
        consent: Consent,
        request: R,
    ) -> Result<Order<R::Allowed>, Fault> {
        let (id, present) = (client.id(), client.terms());
        let within = |approved: Option<&Terms>| approved.unwrap_or(&present).stricter(&present);
        let name = client.gateway().map_or_else(String::new, |gateway| gateway.name.clone());
        let client_ref = ClientRef { consumer_key: id.clone(), name };
        let approval = match consent {
            Consent::Grant(grant) => {
                grant.check_held_by(&id)?;
                let days = self.features.renewal_days(client);
                let doubt =
                    || Fault::unavailable("a grant has expired only by a clock that may be wrong");
                let renewal_end =
                    self.clock.read().judge(|now| grant.end(days, now)).ok_or_else(doubt)??;
                if let Some(account) = &grant.run_as {
                    let allowed = self.features.projects.check(&account.name, client);
                    allowed.map_err(|why| Fault::new(Reason::GrantInvalid, why))?;
                }
                let standing = self.standing_of_grant(*grant).await?;
                let proof = Proof::Verified((&standing).into());
                let (grant, approver, run_as) = standing.into_parts();
                let terms = within(grant.terms());
                Approval {
                    proof,
                    approver,
                    run_as,
                    grant: Some(grant),
                    client: client_ref,
                    terms,
                    renewal_end,
                }
            }
            Consent::SignIn(asked, standing) => {
                if !matches!(asked.purpose(), Purpose::Oauth1(it) if it.gateway.consumer_key == id)
                {
                    return Err(Fault::internal("a sign-in was taken for another request"));
                }
                let ((proof, approver, run_as), terms) =
                    (standing.into_parts(), within(asked.terms()));
                Approval {
                    proof,
                    approver,
                    run_as,
                    grant: None,
                    client: client_ref,
                    terms,
                    renewal_end: None,
                }
            }
        };
        Ok(Order { allowed: request.limit(&approval, self).await?, approval })
    }
}

impl From<CheckedGrant> for Consent {
    fn from(grant: CheckedGrant) -> Self {
        Self::Grant(grant.into())
    }
}

impl Approval {
    /// The one that credentials are for.
    pub(super) fn account(&self) -> &Account {
        self.run_as.as_ref().unwrap_or(&self.approver)
    }

    /// Every kind but X.509 needs a grant, since a sign-in's password may not have been checked yet.
    pub(super) fn grant(&self) -> Result<&CheckedGrant, Fault> {
        self.grant.as_ref().ok_or_else(|| Fault::internal("this credential needs a grant"))
    }
}

impl<A> Order<A> {
    /// The account that the credential is for, as the cluster spells it today.
    pub fn account(&self) -> &Username {
        self.approval.account().name()
    }

    pub fn approver(&self) -> &Username {
        self.approval.approver.name()
    }

    /// The account, unless it is the approver's own.
    pub fn run_as(&self) -> Option<&Username> {
        self.approval.run_as.as_ref().map(Account::name)
    }

    /// The approver, if the account's name does not say who that is.
    pub fn person(&self) -> Option<&Username> {
        self.run_as().map(|_| self.approver())
    }

    /// What services know the account by.
    pub fn subject(&self) -> Result<String, Fault> {
        match &self.approval.run_as {
            Some(shared) => Ok(shared.subject()),
            None => Ok(self.grant()?.subject().to_owned()),
        }
    }

    pub fn client(&self) -> &ClientRef {
        &self.approval.client
    }

    /// It is set if the grant is renewable.
    pub fn renewal_end(&self) -> Option<i64> {
        self.approval.renewal_end
    }

    pub fn proof(&self) -> &Proof {
        &self.approval.proof
    }

    pub fn grant(&self) -> Result<&CheckedGrant, Fault> {
        self.approval.grant()
    }

    #[cfg(test)]
    pub fn for_tests(name: &str, allowed: A) -> Self {
        let approval = Approval {
            proof: Proof::Verified(crate::identity::VerifiedUser::for_tests(name)),
            approver: Account::for_tests(name),
            run_as: None,
            grant: None,
            client: ClientRef { consumer_key: "portal".parse().unwrap(), name: String::new() },
            terms: Terms::default(),
            renewal_end: None,
        };
        Self { approval, allowed }
    }
}

impl<A> Deref for Order<A> {
    type Target = A;

    fn deref(&self) -> &A {
        &self.allowed
    }
}
