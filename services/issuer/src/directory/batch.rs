//! A quick way through many users, for the sweep. It can only show that a user is in good standing.
//! Whoever it does not clear gets the same check as a renewal.

use gatepass_model::Username;

use super::{Directory, Entry, members::Members};
use crate::BackendError;

pub(crate) struct Batches<'a> {
    directory: &'a Directory,
    required: Option<Members<'a>>,
    /// The service account can see no user at all, or not who is in the required group.
    pub sees_nobody: bool,
}

impl<'a> Batches<'a> {
    /// Well within the limits that servers set on a search's results.
    pub const SIZE: usize = 100;

    pub async fn begin(directory: &'a Directory) -> Result<Self, BackendError> {
        let anyone = directory.search(async |session| session.any_user().await).await?;
        let required = match &directory.config.require_group {
            Some(dn) => Some(
                directory
                    .search(|session| async move { Members::read(&session, dn).await })
                    .await?,
            ),
            None => None,
        };
        let sees_nobody =
            anyone.is_none() || required.as_ref().is_some_and(|members| members.are_hidden);
        Ok(Self { directory, required, sees_nobody })
    }

    /// For each name, the id of its entry if that is surely in good standing.
    pub async fn clear(&self, names: &[&Username]) -> Result<Vec<Option<String>>, BackendError> {
        let Directory { config, clock, .. } = self.directory;
        let (texts, filter): (&Vec<&str>, _) =
            (&names.iter().map(|name| &***name).collect(), config.filter.as_deref().unwrap_or(""));
        let entries = self
            .directory
            .search(|session| async move { session.named(texts, filter).await })
            .await?;
        let is_good = |entry: &&Entry| {
            entry.check(config.min_uid, clock.now()).is_ok()
                && self.required.as_ref().is_none_or(|members| members.surely_include(entry))
        };
        let clear = |name: &&Username| match entries
            .iter()
            .filter(|entry| entry.is_called(name))
            .collect::<Vec<_>>()[..]
        {
            [only] => Some(only).filter(|only| only.goes_by(name)).filter(is_good)?.id(),
            _ => None,
        };
        Ok(names.iter().map(clear).collect())
    }
}
