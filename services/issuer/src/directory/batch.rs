//! A quick way through many users, for the sweep. It can only show that a user is in good standing.
//! Whoever it does not clear gets the same check as a renewal.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
};

use gatepass_model::Username;

use super::{Directory, Entry};
use crate::BackendError;

pub(crate) struct Batches<'a> {
    directory: &'a Directory,
    /// A server reads a large group from end to end for each question about it, so we read it once.
    /// These are hashes of its members' names and DNs, and of its number.
    members: HashSet<u64>,
    hasher: RandomState,
    /// The service account can see no user at all, or nothing of the group.
    pub sees_nobody: bool,
}

impl<'a> Batches<'a> {
    /// Well within the limits that servers set on a search's results.
    pub const SIZE: usize = 100;

    pub async fn begin(directory: &'a Directory) -> Result<Self, BackendError> {
        let anyone = directory.search(async |session| session.any_user().await).await?;
        let mut batches = Self {
            directory,
            members: HashSet::new(),
            hasher: RandomState::new(),
            sees_nobody: anyone.is_none(),
        };
        if let Some(dn) = &directory.config.require_group {
            let kinds = ["memberUid", "member", "uniqueMember", "gidNumber"];
            let group =
                directory.search(|session| async move { session.read(dn, &kinds).await }).await?;
            batches.sees_nobody |= group.is_empty();
            batches.members = kinds
                .iter()
                .flat_map(|kind| group.all(kind).map(|value| batches.hash(kind, value)))
                .collect();
        }
        Ok(batches)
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
            entry.check(config.min_uid, clock.now()).is_ok() && self.is_member(entry)
        };
        let clear = |name: &&Username| match entries
            .iter()
            .filter(|entry| entry.is_called(name))
            .collect::<Vec<_>>()[..]
        {
            [only] => Some(only).filter(is_good)?.id(),
            _ => None,
        };
        Ok(names.iter().map(clear).collect())
    }

    fn is_member(&self, entry: &Entry) -> bool {
        let Some(group) = &self.directory.config.require_group else { return true };
        let has = |kind, value: &str| self.members.contains(&self.hash(kind, value));
        entry.says_it_is_in(group)
            || entry.name().is_some_and(|name| has("memberUid", &name))
            || has("member", entry.dn())
            || has("uniqueMember", entry.dn())
            || entry.gid_number().is_some_and(|gid| has("gidNumber", &gid.to_string()))
    }

    fn hash(&self, kind: &str, value: &str) -> u64 {
        self.hasher.hash_one((kind, value))
    }
}
