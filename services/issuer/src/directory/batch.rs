//! A quick way through many users, for the sweep. It can only show that a user is in good standing.
//! Whoever it does not clear gets the same check as a renewal.

use std::collections::HashMap;

use gatepass_model::Username;

use super::{Directory, Entry, members::Members};
use crate::BackendError;

pub(crate) struct Batches<'a> {
    directory: &'a Directory,
    groups: HashMap<&'a str, Members<'a>>,
    /// The service account can see no user at all, or not who is in the required group.
    pub sees_nobody: bool,
}

impl<'a> Batches<'a> {
    /// Well within the limits that servers set on a search's results.
    pub const SIZE: usize = 100;

    /// `other_groups` are those that [`Self::is_in`] will be asked about.
    pub async fn begin(
        directory: &'a Directory,
        other_groups: Vec<&'a str>,
    ) -> Result<Self, BackendError> {
        let anyone = directory.search(async |session| session.any_user().await).await?;
        let (required, mut groups) = (directory.config.require_group.as_deref(), HashMap::new());
        for dn in other_groups.into_iter().chain(required) {
            groups.insert(
                dn,
                directory
                    .search(|session| async move { Members::read(&session, dn).await })
                    .await?,
            );
        }
        let sees_nobody = anyone.is_none() || required.is_some_and(|dn| groups[dn].are_hidden);
        Ok(Self { directory, groups, sees_nobody })
    }

    /// For each name, its entry and that entry's id, if it is surely in good standing.
    pub async fn clear(
        &self,
        names: &[Username],
    ) -> Result<Vec<Option<(Entry, String)>>, BackendError> {
        let Directory { config, clock, .. } = self.directory;
        let (texts, filter): (&Vec<&str>, _) =
            (&names.iter().map(|name| &**name).collect(), config.filter.as_deref().unwrap_or(""));
        let entries = self
            .directory
            .search(|session| async move { session.named(texts, filter).await })
            .await?;
        let clear = |name: &Username| {
            let mut called = entries.iter().filter(|entry| entry.is_called(name));
            let only = called.next().filter(|_| called.next().is_none())?;
            let is_good = only.goes_by(name)
                && only.check(config.min_uid, clock.now()).is_ok()
                && config
                    .require_group
                    .as_ref()
                    .is_none_or(|dn| self.groups[&**dn].surely_include(only));
            Some((only.clone(), only.id().filter(|_| is_good)?))
        };
        Ok(names.iter().map(clear).collect())
    }

    /// There is no answer if the group's members are hidden.
    pub async fn is_in(&self, entry: &Entry, group: &str) -> Result<Option<bool>, BackendError> {
        match self.groups.get(group) {
            Some(members) if members.surely_include(entry) => Ok(Some(true)),
            Some(members) if members.are_hidden => Ok(None),
            _ => self.directory.is_in(entry, group).await,
        }
    }
}
