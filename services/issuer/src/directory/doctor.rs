//! What `gatepass doctor` asks of the directory.

use anyhow::{Context, Result, bail, ensure};
use gatepass_model::Username;

use super::{
    Directory, Entry, Refusal,
    entry::LOCKED_BY_STAFF,
    members::Members,
    session::{INSUFFICIENT_ACCESS, Session},
};

/// Each attribute that can shut a user out, with a value of its syntax.
const LOCKS: [(&str, &str); 7] = [
    ("pwdAccountLockedTime", LOCKED_BY_STAFF),
    ("pwdEndTime", LOCKED_BY_STAFF),
    ("shadowExpire", "1"),
    ("nsAccountLock", "TRUE"),
    ("krbPrincipalExpiration", "20000101000000Z"),
    ("userAccountControl", "2"),
    ("accountExpires", "1"),
];

/// A search by an attribute with no index may take long in a large directory, and is then given up.
const BRIEFLY: std::time::Duration = std::time::Duration::from_millis(250);

impl Directory {
    /// Connects, binds and reads the base.
    pub async fn test_connection(&self) -> Result<String> {
        self.probe().await.map(|()| format!("verified TLS, and {} can be read", self.config.base))
    }

    /// Finds a user, `name` if it is given, and checks that all that matters of them can be read.
    pub async fn test_access(&self, name: Option<&Username>) -> Result<String> {
        let named = match name {
            Some(name) => self.find(name).await?,
            None => None,
        };
        let anyone = self.search(async |session| session.any_user().await).await?;
        let entry = &named.or(anyone).with_context(|| {
            format!(
                "no user with a name and a uidNumber can be seen below the base {}",
                self.config.base
            )
        })?;
        ensure!(
            entry.id().is_some(),
            "the service account cannot read the entryUUID, nsUniqueId or objectGUID of {}",
            entry.dn()
        );
        if let Some(group) = &self.config.require_group {
            self.test_group(group, None).await?;
        }
        let hidden =
            self.search(|session| async move { hidden_locks(&session, entry).await }).await?;
        ensure!(
            hidden.is_empty(),
            "the service account cannot read {} of {}, so a locked or expired user would keep their access",
            hidden.join(", "),
            entry.dn()
        );
        Ok("it can read users, and the attributes that lock them".to_owned())
    }

    /// Also says whether `user` is in it.
    pub async fn test_group(&self, dn: &str, user: Option<&Username>) -> Result<String> {
        let members =
            self.search(|session| async move { Members::read(&session, dn).await }).await?;
        ensure!(
            !members.are_hidden,
            "{dn} does not exist, or the service account may not read its members"
        );
        let Some(user) = user else { return Ok(format!("the members of {dn} can be read")) };
        Ok(match self.find(user).await? {
            Some(entry) if self.is_in(&entry, dn).await? == Some(true) => {
                format!("{user} is in {dn}")
            }
            _ => format!("{user} is not in {dn}"),
        })
    }

    /// Says what the directory has for this user. It fails if they would be refused, and says why.
    pub async fn describe_user(&self, typed: &Username) -> Result<String> {
        let entry = self.find(typed).await?.with_context(|| {
            format!("would be refused: {} below the base {}", Refusal::NoAccount, self.config.base)
        })?;
        let name =
            entry.name().with_context(|| format!("{} has no name that can be used", entry.dn()))?;
        let shown = ["uidNumber", "gidNumber", "mail"]
            .into_iter()
            .chain(LOCKS.map(|(attribute, _)| attribute));
        let values: Vec<_> = shown
            .filter_map(|attribute| {
                Some(format!(", {attribute} {}", entry.attributes.first(attribute)?))
            })
            .collect();
        let facts = format!("{name} is {}{}", entry.dn(), values.concat());
        match (self.standing(&name, None).await?, &self.config.require_group) {
            (Ok(_), _) => Ok(format!("{facts}; in good standing")),
            (Err(why @ Refusal::NotInGroup), Some(group)) => {
                bail!("{facts}; would be refused: {why}, {group}")
            }
            (Err(why), _) => bail!("{facts}; would be refused: {why}"),
        }
    }
}

/// A search leaves a forbidden attribute out in silence, as if it were not set. A comparison does not.
async fn hidden_locks(session: &Session, entry: &Entry) -> Result<Vec<&'static str>> {
    let mut hidden = Vec::new();
    for (attribute, value) in
        LOCKS.into_iter().filter(|(attribute, _)| entry.attributes.first(attribute).is_none())
    {
        let compared = session.ldap().compare(entry.dn(), attribute, value).await?.0;
        // An access rule may allow comparing and searching, and still forbid reading.
        let set_somewhere = tokio::time::timeout(BRIEFLY, session.any_with(attribute))
            .await
            .ok()
            .and_then(Result::ok)
            .flatten();
        if compared.rc == INSUFFICIENT_ACCESS
            || set_somewhere.is_some_and(|other| other.first(attribute).is_none())
        {
            hidden.push(attribute);
        }
    }
    Ok(hidden)
}
