//! Whether the directory, if the site has one, says that an account is in good standing.

use gatepass_model::{
    Username,
    directory::DirectoryUser,
    grant::{Grant, GrantError},
    sign_in::{Authentication, SignInFacts},
};
use gatepass_proto::{Fault, Reason};

use super::Policy;
use crate::{
    directory::{AccountRefused, Entry},
    error::BackendError,
    identity::{Passwords, Proof, VerifiedUser},
    seals::CheckedGrant,
};

/// The account of the user whom `P` proves, or will once it is checked. Only this file can make one.
pub(crate) struct GoodStanding<P> {
    proof: P,
    account: Account,
    /// The project's account that a grant acts as, which is in good standing too.
    run_as: Option<Account>,
}

/// An account in good standing, with its entry if the site has a directory.
pub(crate) struct Account {
    name: Username,
    entry: Option<Entry>,
}

impl<P> GoodStanding<P> {
    pub fn proof(&self) -> &P {
        &self.proof
    }

    pub fn account(&self) -> &Account {
        &self.account
    }

    pub(super) fn into_parts(self) -> (P, Account, Option<Account>) {
        (self.proof, self.account, self.run_as)
    }
}

impl GoodStanding<Proof> {
    /// Checks a password now. It stays the proof only for a CA that must see it too.
    pub async fn check_now(
        &mut self,
        passwords: &Passwords,
        keeps_password: bool,
    ) -> Result<VerifiedUser, BackendError> {
        let user = match &self.proof {
            Proof::Password(guess) => VerifiedUser::by_password(guess, passwords).await?,
            Proof::Verified(user) => user.clone(),
        };
        if !keeps_password {
            self.proof = Proof::Verified(user.clone());
        }
        Ok(user)
    }

    pub async fn verify(
        self,
        passwords: &Passwords,
    ) -> Result<GoodStanding<VerifiedUser>, BackendError> {
        let proof = match self.proof {
            Proof::Password(guess) => VerifiedUser::by_password(&guess, passwords).await?,
            Proof::Verified(user) => user,
        };
        Ok(GoodStanding { proof, account: self.account, run_as: self.run_as })
    }
}

impl Account {
    fn of(entry: Entry) -> Result<Self, AccountRefused> {
        Ok(Self { name: entry.account().ok_or(AccountRefused::NoAccount)?, entry: Some(entry) })
    }

    /// As the cluster spells it today, which need not be the name on the grant.
    pub fn name(&self) -> &Username {
        &self.name
    }

    pub(super) fn subject(&self) -> String {
        self.entry().and_then(Entry::subject).unwrap_or_else(|| self.name.to_string())
    }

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
    /// The account that a name means, and its entry if the directory has one.
    pub async fn account_for_typed(
        &self,
        typed: Username,
    ) -> Result<(Username, Option<DirectoryUser>), Fault> {
        let Some(directory) = &self.directory else { return Ok((typed, None)) };
        let (account, entry) = directory.find_typed(&typed).await?;
        Ok((account, entry.and_then(|entry| entry.user())))
    }

    /// A name that a provider has proved may differ from the entry's only in case, or by the suffix.
    pub async fn account_for_proved(
        &self,
        user: VerifiedUser,
    ) -> Result<(VerifiedUser, Option<DirectoryUser>), Fault> {
        let Some(directory) = &self.directory else { return Ok((user, None)) };
        Ok(match directory.find(user.name()).await?.filter(|entry| entry.is_called(user.name())) {
            Some(entry) => (user.spelt_as_in(&entry), entry.user()),
            None => (user, None),
        })
    }

    /// The inner error must not be shown until the user has proved who they are.
    pub async fn standing_at_sign_in(
        &self,
        proof: Proof,
        user: Option<&DirectoryUser>,
    ) -> Result<Result<GoodStanding<Proof>, AccountRefused>, Fault> {
        let name = proof.username();
        // The attempt was opened for one name and entry, which may have changed while it waited.
        Ok(match self.account(name, user.map(|user| &*user.id)).await? {
            Ok(found) if found.name != *name || found.entry.is_some() != user.is_some() => {
                Err(AccountRefused::NoAccount)
            }
            found => found.map(|account| GoodStanding { proof, account, run_as: None }),
        })
    }

    pub async fn standing_of_grant(
        &self,
        grant: CheckedGrant,
    ) -> Result<GoodStanding<CheckedGrant>, Fault> {
        if self.revocations.has_ended(&grant.id)? {
            return Err(GrantError::Ended.into());
        }
        let account = self.account_of(&grant).await?;
        let project = self.project_of_grant(&grant, &account).await?;
        let run_as = project.map(Account::of).transpose().map_err(Fault::internal)?;
        Ok(GoodStanding { proof: grant, account, run_as })
    }

    /// A refusal here ends nothing. Only the sweep can tell one user's leaving from a fault that
    /// hides everyone.
    async fn account_of(&self, grant: &Grant) -> Result<Account, Fault> {
        let refuse = |why: &str, message| {
            tracing::warn!(
                user = &*grant.approver,
                grant = &*grant.id,
                why,
                "the directory refused a grant's user"
            );
            Fault::new(Reason::GrantInvalid, message)
        };
        let account = self.account(&grant.approver, grant.entry_id.as_deref()).await?;
        let account = account.map_err(|why| {
            refuse(
                &why.to_string(),
                "This user's account is no longer in good standing at this site.",
            )
        })?;
        let change = account.entry().and_then(Entry::change_that_ends_grants);
        if change.is_some_and(|change| grant.is_older_than(change)) {
            let message = "This user's password has changed since they approved the grant. The user must approve a new request.";
            return Err(refuse("the password has changed", message));
        }
        Ok(account)
    }

    async fn account(
        &self,
        name: &Username,
        entry_id: Option<&str>,
    ) -> Result<Result<Account, AccountRefused>, Fault> {
        let Some(directory) = &self.directory else {
            return Ok(Ok(Account { name: name.clone(), entry: None }));
        };
        Ok(match directory.standing(name, entry_id).await? {
            // Nobody is a project: not by its password, by a campus's name for it, or by an earlier grant.
            Ok(entry) if directory.is_project(&self.features.projects, &entry).await? => {
                Err(AccountRefused::Shared)
            }
            standing => standing.and_then(Account::of),
        })
    }
}

#[cfg(test)]
impl Account {
    pub(super) fn for_tests(name: &str) -> Self {
        Self { name: name.parse().unwrap(), entry: None }
    }
}
