//! A quick way through many users, for the sweep. A shared search can only show that a user is in good
//! standing. Whoever it does not clear gets the same check as a renewal.

use std::{collections::HashMap, sync::Arc};

use super::{
    AccountRefused, Directory, Entry,
    members::Members,
    session::Session,
    standing::{Standing, check_readable, may_be_renamed},
};
use crate::error::BackendError;

/// An account's name, and the id of the entry to which its grants are tied.
pub(crate) type Owner<'a> = (&'a str, Option<&'a str>);

pub(crate) struct Batches<'a> {
    directory: &'a Directory,
    groups: HashMap<String, Members>,
    sees_no_user: bool,
}

impl<'a> Batches<'a> {
    /// Well within the limits that servers set on a search's results.
    pub const SIZE: usize = 100;

    /// `other_groups` are those that [`Self::is_in`] will be asked about.
    pub async fn begin(
        directory: &'a Directory,
        other_groups: Vec<&'a str>,
    ) -> Result<Self, BackendError> {
        let sees_no_user = directory.sample().await?.is_empty();
        let mut batches = Self { directory, groups: HashMap::new(), sees_no_user };
        for dn in other_groups.into_iter().chain(directory.config.require_group.as_deref()) {
            batches.read_group(dn).await?;
        }
        Ok(batches)
    }

    /// Reads a group's members, unless it has already.
    pub async fn read_group(&mut self, dn: &str) -> Result<(), BackendError> {
        if !self.groups.contains_key(dn) {
            let read = |session: Arc<Session>| async move { Members::read(&session, dn).await };
            self.groups.insert(dn.to_owned(), self.directory.search(read).await?);
        }
        Ok(())
    }

    /// Whether an access rule is known to hide something that would give everyone this cause.
    pub fn is_blind_to(&self, cause: AccountRefused) -> bool {
        match cause {
            AccountRefused::NoAccount | AccountRefused::LowUid | AccountRefused::Filtered => {
                self.sees_no_user
            }
            AccountRefused::NotInGroup => {
                self.required_group().is_some_and(|group| group.are_hidden)
            }
            _ => false,
        }
    }

    /// Gives each owner's standing, or the fault of the site that keeps it from being known.
    pub async fn standings(
        &self,
        owners: &[Owner<'_>],
    ) -> Result<Vec<Result<Standing, String>>, BackendError> {
        let entries = self.find(&owners.iter().map(|(name, _)| *name).collect::<Vec<_>>()).await?;
        let mut standings = Vec::new();
        for (&(name, id), entry) in owners.iter().zip(entries) {
            standings.push(match entry.filter(|entry| self.clears(entry, id)) {
                Some(entry) => Ok(Ok(entry)),
                None => self.ask((name, id)).await?,
            });
        }

        // Those who have left are many, and a search by id may have no index, so they share one.
        let pairs = owners.iter().zip(&mut standings);
        let mut missing: Vec<_> = pairs
            .filter(|(_, standing)| standing.as_ref().is_ok_and(may_be_renamed))
            .filter_map(|((_, id), standing)| Some(((*id)?, standing)))
            .collect();
        let ids: &Vec<_> = &missing.iter().map(|(id, _)| *id).collect();
        if !ids.is_empty() {
            let found = self
                .directory
                .search(|session| async move { session.find_by_ids(ids).await })
                .await?;
            for (id, standing) in &mut missing {
                if let Some(name) = found.iter().find(|it| it.has_id(id)).and_then(Entry::account) {
                    **standing = self.ask((&name, Some(id))).await?;
                }
            }
        }
        Ok(standings)
    }

    /// For each name, the entry that goes by it, if no other has it too.
    pub async fn find(&self, names: &[&str]) -> Result<Vec<Option<Entry>>, BackendError> {
        let entries =
            self.directory.search(|session| async move { session.find_many(names).await }).await?;
        let mut by_name = HashMap::new();
        for (index, entry) in entries.iter().enumerate() {
            for name in entry.folded_names() {
                by_name.entry(name).and_modify(|only| *only = None).or_insert(Some(index));
            }
        }
        let only = |name: &&str| {
            let entry = &entries[(*by_name.get(&name.to_ascii_lowercase())?)?];
            by_name.get(&entry.name()?.to_ascii_lowercase())?.as_ref()?;
            entry.goes_by(name).then(|| entry.clone())
        };
        Ok(names.iter().map(only).collect())
    }

    /// Returns `None` if the group's members are hidden.
    pub async fn is_in(&self, entry: &Entry, group: &str) -> Result<Option<bool>, BackendError> {
        match self.groups.get(group) {
            Some(members) if members.surely_include(entry) => Ok(Some(true)),
            Some(members) if members.are_hidden => Ok(None),
            _ => self.directory.is_in(entry, group).await,
        }
    }

    fn clears(&self, entry: &Entry, id: Option<&str>) -> bool {
        check_readable(entry, id).is_ok()
            && entry.account().is_some()
            && id.is_none_or(|id| entry.has_id(id))
            && entry.check(self.directory.clock.now()).is_ok()
            && self.required_group().is_none_or(|group| group.surely_include(entry))
    }

    async fn ask(&self, (name, id): Owner<'_>) -> Result<Result<Standing, String>, BackendError> {
        match self.directory.standing_by_name(name, id).await {
            Err(BackendError::SiteFault(cause)) => Ok(Err(cause)),
            standing => standing.map(Ok),
        }
    }

    fn required_group(&self) -> Option<&Members> {
        self.groups.get(self.directory.config.require_group.as_deref()?)
    }
}
