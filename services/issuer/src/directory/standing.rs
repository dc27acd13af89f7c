//! Whether an account is in good standing.

use super::{Directory, Entry, site_fault};
use crate::error::BackendError;

/// Why an account is not in good standing. Each message follows the words "the directory says that".
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum AccountRefused {
    #[error("the account does not exist")]
    NoAccount,
    #[error("the name now belongs to another entry")]
    Replaced,
    #[error("the account is Gatepass's own service account")]
    ServiceAccount,
    #[error("the account is a project's, and not a person's own")]
    Shared,
    #[error("the account is locked")]
    Locked,
    #[error("the account has expired")]
    Expired,
    #[error("the account is inactive, since its password expired long ago")]
    Inactive,
    #[error("the account has no uidNumber, or one below the site's min_uid")]
    LowUid,
    #[error("the account's shell does not allow logins")]
    Shell,
    #[error("the account is not in the required group")]
    NotInGroup,
    #[error("the account does not match the site's filter")]
    Filtered,
}

/// What the directory says of an account. An entry in good standing has an id and a name.
pub(crate) type Standing = Result<Entry, AccountRefused>;

impl Directory {
    /// `id` is that of the entry to which a grant belongs, whatever that entry is called now.
    pub(crate) async fn standing(
        &self,
        name: &str,
        id: Option<&str>,
    ) -> Result<Standing, BackendError> {
        let standing = self.standing_by_name(name, id).await?;
        let Some(id) = id.filter(|_| may_be_renamed(&standing)) else { return Ok(standing) };
        let renamed = self.search(async |session| session.find_by_ids(&[id]).await).await?;
        match renamed.first().and_then(Entry::account) {
            Some(name) => self.standing_by_name(&name, Some(id)).await,
            None => Ok(standing),
        }
    }

    pub(super) async fn standing_by_name(
        &self,
        name: &str,
        id: Option<&str>,
    ) -> Result<Standing, BackendError> {
        let is_theirs = |entry: &Entry| {
            entry.account().is_some()
                && (entry.goes_by(name) || id.is_some_and(|id| entry.has_id(id)))
        };
        let Some(entry) = self.find(name).await?.filter(is_theirs) else {
            return Ok(Err(AccountRefused::NoAccount));
        };
        check_readable(&entry, id).map_err(site_fault)?;
        if id.is_some_and(|id| !entry.has_id(id)) {
            return Ok(Err(AccountRefused::Replaced));
        }
        if let Err(refusal) = entry.check(self.clock.now()) {
            return Ok(Err(refusal));
        }
        let user = &entry;
        if let Some(group) = &self.config.require_group
            && !self.search(|session| async move { session.is_member(user, group).await }).await?
        {
            return Ok(Err(AccountRefused::NotInGroup));
        }
        if let Some(filter) = &self.config.filter
            && !self
                .search(|session| async move { session.matches(user.dn(), filter).await })
                .await?
        {
            return Ok(Err(AccountRefused::Filtered));
        }
        Ok(Ok(entry))
    }
}

pub(super) fn may_be_renamed(standing: &Standing) -> bool {
    matches!(standing, Err(AccountRefused::NoAccount | AccountRefused::Replaced))
}

/// What an access rule hides must not pass for a good account, or for one that has gone. `id` is the
/// one to which a grant is tied.
pub(super) fn check_readable(entry: &Entry, id: Option<&str>) -> Result<(), String> {
    let mut hidden = entry.withheld();
    // Only 389 writes an id as four groups of eight digits.
    let is_389s = |id: &str| id.split('-').map(str::len).eq([8; 4]);
    if entry.id().is_none() {
        hidden.insert(0, "the entryUUID, nsUniqueId, ipaUniqueID or objectGUID");
    } else if id.is_some_and(is_389s)
        && entry.server.is_389()
        && !entry.ids().any(|id| is_389s(&id))
    {
        hidden.push("nsUniqueId");
    }
    if hidden.is_empty() {
        return Ok(());
    }
    Err(format!("the service account cannot read {} of {}", hidden.join(", "), entry.dn()))
}
