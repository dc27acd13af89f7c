//! A group's members, for the sweep. A server reads a large group from end to end for each question
//! about it, so we read it once.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
};

use anyhow::Result;

use super::{
    Entry,
    session::{MEMBER_LISTS, Session, unless_hidden},
};

pub(super) struct Members<'a> {
    dn: &'a str,
    /// Of the members' names and DNs, and of the group's number.
    hashes: HashSet<u64>,
    state: RandomState,
    /// The service account may not see who is in it.
    pub are_hidden: bool,
}

impl<'a> Members<'a> {
    pub async fn read(session: &Session, dn: &'a str) -> Result<Self> {
        let kinds = [&MEMBER_LISTS[..], &["gidNumber"]].concat();
        let state = RandomState::new();
        let Some(group) = unless_hidden(session.read(dn, &kinds).await)? else {
            return Ok(Self { dn, hashes: HashSet::new(), state, are_hidden: true });
        };
        let are_hidden = session.hides_members(dn).await?;
        let values = kinds.iter().flat_map(|&kind| group.all(kind).map(move |value| (kind, value)));
        let hashes = values.map(|value| state.hash_one(value)).collect();
        Ok(Self { dn, hashes, state, are_hidden })
    }

    /// False may only mean that the group lists them in a way that needs the server to tell.
    pub fn surely_include(&self, entry: &Entry) -> bool {
        let has =
            |kind: &str, value: &str| self.hashes.contains(&self.state.hash_one((kind, value)));
        entry.says_it_is_in(self.dn)
            || entry.name().is_some_and(|name| has("memberUid", &name))
            || has("member", entry.dn())
            || has("uniqueMember", entry.dn())
            || entry.gid_number().is_some_and(|gid| has("gidNumber", &gid.to_string()))
    }
}
