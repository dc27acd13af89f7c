//! Whether the directory, if the site has one, says that an account is in good standing.

use gatepass_model::{
    Username,
    grant::{Grant, Profile},
};
use gatepass_proto::{Fault, Reason};

use super::Policy;
use crate::directory::{Entry, Refusal};

/// Only this file can make one, and no signer signs without it.
pub(crate) struct GoodStanding(Option<Entry>);

impl GoodStanding {
    /// There is none at a site with no directory.
    pub(super) fn entry(&self) -> Option<&Entry> {
        self.0.as_ref()
    }

    /// The id of the user's entry and what it says of them, for a new grant.
    pub fn into_parts(self) -> (Option<String>, Profile) {
        self.0.map_or_else(Default::default, |entry| (entry.id(), entry.profile()))
    }
}

impl Policy {
    /// The directory's own spelling of a name that a user has typed.
    pub async fn spelling_of(&self, typed: &Username) -> Result<Option<Username>, Fault> {
        let Some(directory) = &self.directory else { return Ok(None) };
        Ok(directory.find_typed(typed).await?.and_then(|entry| entry.name()))
    }

    /// The same for a name that a provider has proved, which may differ from the entry's only in case.
    pub async fn spelling_of_proved(&self, name: &Username) -> Result<Option<Username>, Fault> {
        let Some(directory) = &self.directory else { return Ok(None) };
        Ok(directory
            .find(name)
            .await?
            .filter(|entry| entry.is_called(name))
            .and_then(|entry| entry.name()))
    }

    /// The inner error must not be shown until the user has proved who they are.
    pub async fn standing(
        &self,
        name: &Username,
        entry_id: Option<&str>,
    ) -> Result<Result<GoodStanding, Refusal>, Fault> {
        let Some(directory) = &self.directory else {
            return Ok(Ok(GoodStanding(None)));
        };
        Ok(directory.standing(name, entry_id).await?.map(|(entry, _)| GoodStanding(Some(entry))))
    }

    /// A refusal here ends nothing. Only the sweep can tell one user's leaving from a fault that
    /// hides everyone.
    pub async fn standing_of_grant(&self, grant: &Grant) -> Result<GoodStanding, Fault> {
        self.standing(&grant.username, grant.entry_id.as_deref()).await?.map_err(|why| {
            tracing::warn!(user = &*grant.username, grant = &*grant.id, %why, "the directory refused a grant's user");
            Fault::new(Reason::GrantInvalid, "This user's account is no longer in good standing at this site.")
        })
    }
}

#[cfg(test)]
impl GoodStanding {
    pub fn for_tests() -> Self {
        Self(None)
    }
}
