//! A group's members, for the sweep. A server reads a large group from end to end for each question
//! about it, so we read it once.

use std::{
    collections::HashSet,
    hash::{BuildHasher, Hash, RandomState},
};

use anyhow::Result;
use ldap3::ldap_escape;

use super::{
    Entry,
    attributes::Attributes,
    dn::Dn,
    groups::{MAX_GROUPS, MEMBER_LISTS},
    session::{Session, unless_hidden},
};

#[derive(Default)]
pub(super) struct Members {
    hashes: HashSet<u64>,
    state: RandomState,
    /// The service account may not see who is in it.
    pub are_hidden: bool,
}

/// What shows that a user is in the group.
#[derive(Hash)]
enum Mark<'a> {
    Name(&'a str),
    Dn(Dn),
    GidNumber(i64),
    /// The group itself, or one that is nested in it.
    MemberOf(Dn),
    PrimaryGroupSid(&'a [u8]),
}

impl Members {
    pub async fn read(session: &Session, dn: &str) -> Result<Self> {
        let wanted =
            [&MEMBER_LISTS.map(|(list, _)| list)[..], &["gidNumber", "objectSid"]].concat();
        let Some(group) = unless_hidden(session.read(dn, &wanted).await)? else {
            return Ok(Self { are_hidden: true, ..Self::default() });
        };
        let mut members = Self { are_hidden: session.hides_members(dn).await?, ..Self::default() };
        members.add(group.all("memberUid").map(Mark::Name));
        members
            .add(group.all("member").chain(group.all("uniqueMember")).map(Dn::parse).map(Mark::Dn));
        members.add(group.number("gidNumber").map(Mark::GidNumber));
        members.add_group(&group);
        if session.server.domain().is_some() {
            members.add_nested_groups(session, dn).await?;
        }
        Ok(members)
    }

    /// False may only mean that the group lists them in a way that needs the server to tell.
    pub fn surely_include(&self, entry: &Entry) -> bool {
        entry.groups().any(|dn| self.has(&Mark::MemberOf(dn)))
            || entry.name().is_some_and(|name| self.has(&Mark::Name(&name)))
            || self.has(&Mark::Dn(Dn::parse(entry.dn())))
            || entry
                .attributes
                .number("gidNumber")
                .is_some_and(|gid| self.has(&Mark::GidNumber(gid)))
            || entry.primary_group_sid().is_some_and(|sid| self.has(&Mark::PrimaryGroupSid(&sid)))
    }

    /// Those that are not found in time are left for the server to tell, user by user.
    async fn add_nested_groups(&mut self, session: &Session, dn: &str) -> Result<()> {
        let is_in = |dn: &str| format!("(memberOf={})", ldap_escape(dn));
        let descend = async {
            let (mut parents, mut count) = (is_in(dn), 0);
            while !parents.is_empty() && count < MAX_GROUPS {
                let filter = format!("(&(objectClass=group)(|{parents}))");
                let mut level = session.in_whole_tree(&filter, &["objectSid"], 500).await?;
                level.retain(|group| self.add_group(group));
                count += level.len();
                parents = level.iter().map(|group| is_in(&group.dn)).collect();
            }
            Ok(())
        };
        session.if_quick(session.config.timeout() / 2, descend).await.map(drop)
    }

    /// False means that it had been added before.
    fn add_group(&mut self, group: &Attributes) -> bool {
        self.add(group.bytes("objectSid").map(Mark::PrimaryGroupSid));
        self.hashes.insert(self.state.hash_one(Mark::MemberOf(Dn::parse(&group.dn))))
    }

    fn add<'a>(&mut self, marks: impl IntoIterator<Item = Mark<'a>>) {
        self.hashes.extend(marks.into_iter().map(|mark| self.state.hash_one(mark)));
    }

    fn has(&self, mark: &Mark<'_>) -> bool {
        self.hashes.contains(&self.state.hash_one(mark))
    }
}
