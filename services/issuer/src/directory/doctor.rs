//! What `gatepass doctor` asks of the directory.

use anyhow::{Context, Result, anyhow, bail, ensure};
use gatepass_config::{ProjectSection, Projects};
use gatepass_model::{Username, project::Pattern};

use super::{
    AccountRefused, Directory, Entry,
    members::Members,
    product::Product,
    rules::{CHANGE_TIMES, LOCKED_BY_STAFF},
    session::{INSUFFICIENT_ACCESS, Session, unless_hidden},
    standing::check_readable,
};

const TIME: &str = "20000101000000Z";
/// Each attribute that can shut a user out, with a value of its syntax and the class that has it.
const LOCKS: [(&str, &str, Option<&str>); 12] = [
    ("pwdAccountLockedTime", LOCKED_BY_STAFF, None),
    ("pwdEndTime", LOCKED_BY_STAFF, None),
    ("shadowExpire", "1", Some("shadowAccount")),
    ("shadowLastChange", "1", Some("shadowAccount")),
    ("shadowMax", "1", Some("shadowAccount")),
    ("shadowInactive", "1", Some("shadowAccount")),
    ("loginShell", "/bin/false", Some("posixAccount")),
    ("nsAccountLock", "TRUE", None),
    ("krbPrincipalExpiration", TIME, Some("krbPrincipalAux")),
    ("krbPasswordExpiration", TIME, Some("krbPrincipalAux")),
    ("userAccountControl", "2", None),
    ("accountExpires", "1", None),
];

/// A search by an attribute with no index may take long in a large directory, and is then given up.
const BRIEFLY: std::time::Duration = std::time::Duration::from_millis(150);

impl Directory {
    /// Connects, binds and reads the base.
    pub async fn test_connection(&self) -> Result<String> {
        self.probe().await.map(|()| format!("verified TLS, and {} can be read", self.config.base))
    }

    /// Checks that all that matters can be read of a few users, or of `name` if it is given.
    pub async fn test_access(&self, name: Option<&Username>) -> Result<String> {
        let users = &self.named_or_sample(name).await?;
        let hint = match users[0].server.product {
            Product::ActiveDirectory(_) => {
                "; give it the right to read users' account restrictions, and use a domain controller's port, not the global catalog's"
            }
            _ => "",
        };
        for user in users {
            check_readable(user, None).map_err(|error| anyhow!("{error}{hint}"))?;
        }
        if let Some(group) = &self.config.require_group {
            self.test_group(group, None).await?;
        }
        let hidden =
            self.search(|session| async move { hidden_locks(&session, users).await }).await?;
        ensure!(
            hidden.is_empty(),
            "the service account cannot read {} of {}, so a locked or expired user would keep their access",
            hidden.join(", "),
            users[0].dn()
        );
        Ok("it can read users, and the attributes that lock them".to_owned())
    }

    /// Fails if a change of password could go unseen.
    pub async fn test_password_changes(&self, name: Option<&Username>) -> Result<String> {
        let users = self.named_or_sample(name).await?;
        let shows = |name: &&str| users.iter().any(|user| user.attributes.first(name).is_some());
        if let Some(attribute) = CHANGE_TIMES.into_iter().chain(["pwdLastSet"]).find(shows) {
            return Ok(format!("{attribute} shows them"));
        }
        // OpenLDAP writes it only at a user's first change.
        let (dn, attribute) = (users[0].dn(), CHANGE_TIMES[0]);
        if matches!(users[0].server.product, Product::Other { has_password_policy: true })
            && !self.search(async |session| is_hidden(&session, dn, attribute, TIME).await).await?
        {
            return Ok(format!("{attribute} will show them"));
        }
        ensure!(
            !shows(&"shadowLastChange"),
            "only shadowLastChange shows them, so a second change on one day ends no grant"
        );
        bail!("no attribute shows them, so they end no grant")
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
        Ok(match self.find_typed(user).await?.1 {
            Some(entry) if self.is_in(&entry, dn).await? == Some(true) => {
                format!("{user} is in {dn}")
            }
            _ => format!("{user} is not in {dn}"),
        })
    }

    /// Fails if no member could act as the project, and says why. A rule has
    /// no one account or group, so it only has to find some entry.
    pub async fn test_projects(
        &self,
        projects: &Projects,
        pattern: &Pattern,
        section: &ProjectSection,
    ) -> Result<String> {
        let (users, mut people) = (self.sample().await?, 0);
        for user in &users {
            people += usize::from(!self.is_shared(user, section).await?);
        }
        ensure!(
            people > 0 || users.len() < 2,
            "it takes every user that was tried for a shared account"
        );
        let Some(project) = projects.find(pattern) else {
            let base = section.base.as_ref().unwrap_or(&self.config.base);
            let filter = &format!(
                "(&(|(uid=*)(sAMAccountName=*)){})",
                section.filter.as_deref().unwrap_or("")
            );
            let some = self.search(|session| async move {
                unless_hidden(session.users_below(base, filter, 5).await)
            });
            let some = some.await?.unwrap_or_default();
            let first =
                some.first().with_context(|| format!("it finds no account below {base}"))?;
            return Ok(format!("it takes entries such as {} for shared accounts", first.dn()));
        };
        let entry = self.project_standing(projects, &project, None).await??;
        let group = self.test_group(&project.group, None).await?;
        let shell = if entry.has_refused_shell() {
            "; SSH needs it to have a working shell on the cluster"
        } else {
            ""
        };
        Ok(format!("{} is in good standing, and {group}{shell}", entry.dn()))
    }

    /// Says what the directory has for this user. It fails if they would be refused, and says why.
    pub async fn describe_user(&self, typed: &Username) -> Result<String> {
        let entry = self.find_typed(typed).await?.1.with_context(|| {
            format!(
                "would be refused: {} below the base {}",
                AccountRefused::NoAccount,
                self.config.base
            )
        })?;
        let name = entry
            .account()
            .with_context(|| format!("{} has no name that can be used", entry.dn()))?;
        let shown = ["uidNumber", "gidNumber", "mail"]
            .into_iter()
            .chain(LOCKS.map(|(attribute, ..)| attribute));
        let values: Vec<_> = shown
            .filter_map(|attribute| {
                Some(format!(", {attribute} {}", entry.attributes.first(attribute)?))
            })
            .collect();
        let facts = format!("{name} is {}{}", entry.dn(), values.concat());
        match (self.standing(&name, None).await?, &self.config.require_group) {
            (Ok(entry), _) if entry.password_has_expired(self.clock.now()) => {
                Ok(format!("{facts}; in good standing, but the password has expired"))
            }
            (Ok(_), _) => Ok(format!("{facts}; in good standing")),
            (Err(why @ AccountRefused::NotInGroup), Some(group)) => {
                bail!("{facts}; would be refused: {why}, {group}")
            }
            (Err(why), _) => bail!("{facts}; would be refused: {why}"),
        }
    }

    /// It gives at least one.
    async fn named_or_sample(&self, name: Option<&Username>) -> Result<Vec<Entry>> {
        let named = match name {
            Some(name) => self.find_typed(name).await?.1,
            None => None,
        };
        let users = match named {
            Some(entry) => vec![entry],
            None => self.sample().await?,
        };
        ensure!(
            !users.is_empty(),
            "no user with a name and a uidNumber can be seen below the base {}",
            self.config.base
        );
        Ok(users)
    }
}

async fn hidden_locks(session: &Session, users: &[Entry]) -> Result<Vec<&'static str>> {
    let mut hidden = Vec::new();
    for (attribute, value, class) in LOCKS {
        // 389 refuses to compare whatever it has not been told to allow, even what no user can have.
        let may_hide = |user: &&Entry| {
            let has = |class| user.attributes.has_class(class);
            let shows = |name| user.attributes.first(name).is_some();
            !shows(attribute)
                && (class.is_none_or(has) || has("extensibleObject") || !shows("objectClass"))
        };
        if is_used(session, attribute)
            && let Some(user) = users.iter().find(may_hide)
            && is_hidden(session, user.dn(), attribute, value).await?
        {
            hidden.push(attribute);
        }
    }
    Ok(hidden)
}

/// Active Directory's own are always set, so their absence has already shown.
fn is_used(session: &Session, attribute: &str) -> bool {
    let is_wanted = match attribute {
        "shadowLastChange" | "shadowMax" | "shadowInactive" => session.config.shadow_ageing,
        "loginShell" => !session.config.refused_shells.is_empty(),
        _ => true,
    };
    is_wanted && session.server.domain().is_none() && session.server.knows(attribute)
}

/// A search leaves a forbidden attribute out in silence, as if it were not set. A comparison does not.
async fn is_hidden(session: &Session, dn: &str, attribute: &str, value: &str) -> Result<bool> {
    if session.ldap().compare(dn, attribute, value).await?.0.rc == INSUFFICIENT_ACCESS {
        return Ok(true);
    }
    // An access rule may allow comparing and searching, and still forbid reading.
    let filter = format!("({attribute}=*)");
    let set_somewhere = session.if_quick(BRIEFLY, session.users(&filter, 1)).await?;
    Ok(set_somewhere.iter().flatten().any(|other| other.attributes.first(attribute).is_none()))
}
