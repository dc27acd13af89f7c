//! Whether the directory, if the site has one, says that an account is in good standing.

use gatepass_model::{
    Username,
    directory::DirectoryUser,
    grant::{Grant, SignInFacts},
    ledger::Authentication,
};
use gatepass_proto::{Fault, Reason};

use super::Policy;
use crate::directory::{Entry, Refusal};

/// Only this file can make one, and no credential for a cluster or from a CA is signed without it.
pub(crate) struct GoodStanding {
    account: Username,
    entry: Option<Entry>,
}

/// The account that a name means, and its entry if the directory has one.
type Account = (Username, Option<DirectoryUser>);

impl GoodStanding {
    /// As the cluster spells it today, which need not be the name on the grant.
    pub fn account(&self) -> &Username {
        &self.account
    }

    /// Returns `None` at a site with no directory.
    pub(super) fn entry(&self) -> Option<&Entry> {
        self.entry.as_ref()
    }

    /// Adds what a new grant keeps of the user's entry.
    pub fn describe(&self, how: Authentication, now: i64) -> Authentication {
        let Some(entry) = &self.entry else { return how };
        let known = entry.password_changed().known_at(now);
        let facts =
            SignInFacts { subject: entry.subject(), password_changed: Some(known), ..how.facts };
        Authentication { entry_id: entry.id(), profile: entry.profile(), facts, ..how }
    }
}

impl Policy {
    pub async fn account_for_typed(&self, typed: Username) -> Result<Account, Fault> {
        let Some(directory) = &self.directory else { return Ok((typed, None)) };
        let (account, entry) = directory.find_typed(&typed).await?;
        Ok((account, entry.and_then(|entry| entry.user())))
    }

    /// A name that a provider has proved may differ from the entry's only in case, or by the suffix.
    pub async fn account_for_proved(&self, name: &Username) -> Result<Account, Fault> {
        let Some(directory) = &self.directory else { return Ok((name.clone(), None)) };
        let entry = directory.find(name).await?.filter(|entry| entry.is_called(name));
        let user = entry.and_then(|entry| entry.user());
        Ok((user.as_ref().map_or(name, |user| &user.account).clone(), user))
    }

    /// The inner error must not be shown until the user has proved who they are.
    pub async fn standing_at_sign_in(
        &self,
        name: &Username,
        user: Option<&DirectoryUser>,
    ) -> Result<Result<GoodStanding, Refusal>, Fault> {
        // The attempt was opened for one name and entry, which may have changed while it waited.
        Ok(match self.standing(name, user.map(|user| &*user.id)).await? {
            Ok(good) if good.account != *name || good.entry.is_some() != user.is_some() => {
                Err(Refusal::NoAccount)
            }
            standing => standing,
        })
    }

    /// A refusal here ends nothing. Only the sweep can tell one user's leaving from a fault that
    /// hides everyone.
    pub async fn standing_of_grant(&self, grant: &Grant) -> Result<GoodStanding, Fault> {
        let refuse = |why: &str, message| {
            tracing::warn!(
                user = &*grant.username,
                grant = &*grant.id,
                why,
                "the directory refused a grant's user"
            );
            Fault::new(Reason::GrantInvalid, message)
        };
        let standing = self.standing(&grant.username, grant.entry_id.as_deref()).await?;
        let standing = standing.map_err(|why| {
            refuse(
                &why.to_string(),
                "This user's account is no longer in good standing at this site.",
            )
        })?;
        let change = standing.entry().and_then(Entry::change_that_ends_grants);
        if change.is_some_and(|change| grant.is_older_than(change)) {
            let message = "This user's password has changed since they approved the grant. The user must approve a new request.";
            return Err(refuse("the password has changed", message));
        }
        Ok(standing)
    }

    async fn standing(
        &self,
        name: &Username,
        entry_id: Option<&str>,
    ) -> Result<Result<GoodStanding, Refusal>, Fault> {
        let Some(directory) = &self.directory else {
            return Ok(Ok(GoodStanding { account: name.clone(), entry: None }));
        };
        Ok(directory.standing(name, entry_id).await?.and_then(|entry| {
            let account = entry.account().ok_or(Refusal::NoAccount)?;
            Ok(GoodStanding { account, entry: Some(entry) })
        }))
    }
}

#[cfg(test)]
impl GoodStanding {
    pub fn for_tests() -> Self {
        Self { account: "alice".parse().unwrap(), entry: None }
    }
}
