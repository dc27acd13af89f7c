//! Which groups one user is in.

use std::collections::HashSet;

use anyhow::Result;
use ldap3::ldap_escape;

use super::{
    Entry,
    dn::Dn,
    session::{INSUFFICIENT_ACCESS, NONE, Session, escape_bytes},
};

/// Active Directory's matching rule that follows nested groups.
const IN_CHAIN: &str = "1.2.840.113556.1.4.1941";
/// Each attribute that lists a group's members, with the class of the groups that have it.
pub(super) const MEMBER_LISTS: [(&str, &str); 3] = [
    ("memberUid", "posixGroup"),
    ("member", "groupOfNames"),
    ("uniqueMember", "groupOfUniqueNames"),
];
/// Active Directory itself lets nobody log in who is in more groups than this.
pub(super) const MAX_GROUPS: usize = 1015;

impl Session {
    pub async fn is_member(&self, entry: &Entry, group: &str) -> Result<bool> {
        if entry.says_it_is_in(&Dn::parse(group)) {
            return Ok(true);
        }
        let is_windows = self.server.domain().is_some();
        // Asked of the group's `member`, the same rule would walk the whole group.
        let nested = format!("(memberOf:{IN_CHAIN}:={})", ldap_escape(group));
        if is_windows
            && entry.groups().next().is_some()
            && self.matches(entry.dn(), &nested).await?
        {
            return Ok(true);
        }
        let (dn, name) = (ldap_escape(entry.dn()), entry.name());
        let ways = [
            Some(format!("(member={dn})(uniqueMember={dn})")),
            name.map(|name| format!("(memberUid={})", ldap_escape(&*name))),
            // A user's primary group need not list them.
            entry.attributes.number("gidNumber").map(|gid| format!("(gidNumber={gid})")),
        ];
        let any = format!("(|{})", ways.into_iter().flatten().collect::<String>());
        Ok(self.matches(group, &any).await? || is_windows && self.is_below(entry, group).await?)
    }

    /// Those below `base`, and any that the entry itself lists. A search that the server refuses or is
    /// slow over adds none.
    pub async fn groups_of(&self, entry: &Entry, base: &str) -> Result<HashSet<Dn>> {
        let dn = ldap_escape(entry.dn());
        let ways = [
            Some(format!("(member={dn})(&(objectClass=groupOfUniqueNames)(uniqueMember={dn}))")),
            entry.name().map(|name| format!("(memberUid={})", ldap_escape(&*name))),
            (entry.attributes.number("gidNumber")).map(|gid| {
                format!("(&(|(objectClass=posixGroup)(objectClass=group))(gidNumber={gid}))")
            }),
            entry.primary_group_sid().map(|sid| format!("(objectSid={})", escape_bytes(&sid))),
        ];
        let direct = format!("(|{})", ways.into_iter().flatten().collect::<String>());
        let nested = self.server.domain().map(|_| format!("(member:{IN_CHAIN}:={dn})"));
        let mut groups: HashSet<_> = entry.groups().collect();
        for filter in [direct].into_iter().chain(nested) {
            let search = self.below(base, &filter, NONE, MAX_GROUPS.try_into()?);
            let Some(found) = self.if_quick(self.config.timeout() / 3, search).await? else {
                tracing::warn!(
                    "the directory is too slow to list a user's groups; index its lists of members"
                );
                continue;
            };
            groups.extend(found.iter().map(|group| Dn::parse(&group.dn)));
        }
        Ok(groups)
    }

    /// Tells a group that seems empty, because of an access rule, from one that is empty.
    pub async fn hides_members(&self, group: &str) -> Result<bool> {
        let any = MEMBER_LISTS.map(|(list, _)| format!("({list}=*)")).concat();
        if self.matches(group, &format!("(|{any})")).await? {
            return Ok(false);
        }
        let found = self.read(group, &["objectClass"]).await?;
        let is_of_known_class = MEMBER_LISTS.iter().any(|(_, class)| found.has_class(class));
        for (list, class) in MEMBER_LISTS {
            // A search leaves a forbidden attribute out in silence. A comparison does not, but 389
            // also refuses one on an attribute that the group cannot have.
            if (found.has_class(class) || !is_of_known_class)
                && self.ldap().compare(group, list, group).await?.0.rc == INSUFFICIENT_ACCESS
            {
                let says_so = format!("(memberOf={})", ldap_escape(group));
                return Ok(self.users(&says_so, 1).await?.is_empty());
            }
        }
        Ok(false)
    }

    /// Climbs through the groups that Active Directory leaves out of `memberOf`: the primary group
    /// with those above it, and all of them if an access rule hides that attribute.
    async fn is_below(&self, entry: &Entry, group: &str) -> Result<bool> {
        let lists = |dn: &str| format!("(member={})", ldap_escape(dn));
        let primary =
            entry.primary_group_sid().map(|sid| format!("(objectSid={})", escape_bytes(&sid)));
        let direct = entry.groups().next().is_none().then(|| lists(entry.dn()));
        let mut filters: String = primary.into_iter().chain(direct).collect();
        let (wanted, mut seen) = (Dn::parse(group), HashSet::new());
        while !filters.is_empty() {
            let level = self.in_whole_tree(&format!("(|{filters})"), NONE, 0).await?;
            let new = level.iter().filter(|found| seen.insert(Dn::parse(&found.dn)));
            filters = new.map(|found| lists(&found.dn)).collect();
            if seen.contains(&wanted) {
                return Ok(true);
            }
            if seen.len() > MAX_GROUPS {
                break;
            }
        }
        Ok(false)
    }
}
