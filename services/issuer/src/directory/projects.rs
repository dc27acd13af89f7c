//! Projects' accounts, and what tells them from people's.

use anyhow::{Result, ensure};
use gatepass_config::{Project, ProjectSection, Projects};
use gatepass_model::{Username, project, text};

use super::{
    AccountRefused, Config, Directory, Entry,
    dn::{self, Dn},
    one,
    rules::CHANGE_TIMES,
    session::{NONE, unless_hidden},
    site_fault,
    standing::check_readable,
};
use crate::error::BackendError;

/// Why a person cannot act as a project.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum ProjectRefused {
    #[error("this site has no such project")]
    Unknown,
    #[error("the directory does not tell its account from a person's own")]
    Person,
    #[error("the directory says that {0}")]
    Account(AccountRefused),
    #[error("the directory says that its group does not exist")]
    NoGroup,
    #[error("the directory says that the user is not in its group")]
    NotMember,
}

impl Config {
    pub(crate) fn check_projects(&self, projects: &Projects) -> Result<()> {
        for (name, ProjectSection { base, filter, .. }) in projects.sections() {
            let (name, suffix) = (&**name, text::trim(&self.name_suffix).to_lowercase());
            ensure!(
                name.ends_with(&suffix),
                "a project is named as the cluster spells it, so write `[projects.\"{name}{suffix}\"]`"
            );
            ensure!(
                filter.as_ref().is_none_or(|filter| ldap3::parse_filter(filter).is_ok()),
                "`projects.{name}.filter` is not an LDAP filter, such as (employeeType=project)"
            );
            let holds_people = |base: &String| Dn::parse(&self.base).is_within(&Dn::parse(base));
            ensure!(
                filter.is_some() || !base.as_ref().is_some_and(holds_people),
                "`projects.{name}.base` holds all of `issuer.ldap.base`, so it needs a `filter` too"
            );
        }
        Ok(())
    }
}

impl Directory {
    /// `id` is that of the entry to which a grant is tied. A project's account has no password and no
    /// people's logins, so the rules on those do not apply.
    pub(crate) async fn project_standing(
        &self,
        projects: &Projects,
        project: &Project<'_>,
        id: Option<&str>,
    ) -> Result<Result<Entry, ProjectRefused>, BackendError> {
        let entry = match self.find_project(project).await? {
            Ok(entry) => entry,
            refused => return Ok(refused),
        };
        check_readable(&entry, id).map_err(site_fault)?;
        // `root` is still root with a suffix.
        if entry.name().is_none_or(|name| projects.refuses(&name)) {
            return Ok(Err(ProjectRefused::Unknown));
        }
        if id.is_some_and(|id| !entry.has_id(id)) {
            return Ok(Err(ProjectRefused::Account(AccountRefused::Replaced)));
        }
        Ok(entry.check_shared(self.clock.now()).map(|()| entry).map_err(ProjectRefused::Account))
    }

    /// Whether this entry is of the kind that the section takes for a shared account.
    pub(crate) async fn is_shared(
        &self,
        entry: &Entry,
        ProjectSection { base, filter, .. }: &ProjectSection,
    ) -> Result<bool, BackendError> {
        if base.as_ref().is_some_and(|base| !Dn::parse(entry.dn()).is_within(&Dn::parse(base))) {
            return Ok(false);
        }
        match filter {
            Some(filter) => {
                self.search(|session| async move { session.matches(entry.dn(), filter).await })
                    .await
            }
            None => Ok(base.is_some() || !looks_like_a_person(entry)),
        }
    }

    /// Whether this entry, among people's, is the account of one of the projects.
    pub(crate) async fn is_project(
        &self,
        projects: &Projects,
        entry: &Entry,
    ) -> Result<bool, BackendError> {
        // Every renewal asks this, and an entry's name takes a parse of its DN.
        if projects.is_empty() {
            return Ok(false);
        }
        match entry.account().and_then(|name| projects.find(&name)) {
            Some(project) => self.is_shared(entry, project.section).await,
            None => Ok(false),
        }
    }

    /// The last member can leave most groups only by deleting them. A server answers the same for a
    /// group that it hides, so that is believed only while others beside it can be seen.
    pub(crate) async fn lacks_group(&self, dn: &str) -> Result<bool, BackendError> {
        self.search(async |session| {
            let is_missing = unless_hidden(session.read(dn, NONE).await)?.is_none();
            Ok(is_missing
                && session.below(dn::parent(dn), "(objectClass=*)", NONE, 2).await?.len() > 1)
        })
        .await
    }

    /// The names that the config gives to this person's groups. Not each need be a real project.
    pub(crate) async fn projects_of(
        &self,
        projects: &Projects,
        person: &Entry,
    ) -> Result<Vec<Username>, BackendError> {
        let mut names = Vec::new();
        for (pattern, section) in projects.sections() {
            let Some(star) = section.group.find('*') else {
                if self.is_in(person, &section.group).await? == Some(true) {
                    names.extend(projects.find(pattern).map(|project| project.name));
                }
                continue;
            };
            let (base, template) =
                (dn::parent(&section.group[star..]), Dn::parse(&section.group).to_string());
            for group in
                self.search(|session| async move { session.groups_of(person, base).await }).await?
            {
                let found = project::star_in(&template, &group.to_string())
                    .and_then(|star| projects.find(&pattern.replace('*', star)));
                // Another section may have the name, and give it another group.
                names
                    .extend(found.filter(|it| std::ptr::eq(it.section, section)).map(|it| it.name));
            }
        }
        Ok(names)
    }

    async fn find_project(
        &self,
        Project { name, section, .. }: &Project<'_>,
    ) -> Result<Result<Entry, ProjectRefused>, BackendError> {
        let among_people = self.find(name).await?;
        let found = match &section.base {
            Some(base) => {
                let found = self.search(|session| async move {
                    unless_hidden(session.find_below(base, name).await)
                });
                one(found.await?.ok_or_else(|| site_fault(format!("{base} cannot be read")))?)?
            }
            None => among_people.clone(),
        };
        // The cluster has one account of each name, and it may well be the other entry's.
        if among_people.is_some_and(|other| found.as_ref().is_none_or(|it| it.dn() != other.dn())) {
            return Ok(Err(ProjectRefused::Person));
        }
        let is_named =
            |entry: &Entry| entry.account().is_some_and(|it| it.eq_ignore_ascii_case(name));
        let Some(entry) = found.filter(is_named) else {
            return Ok(Err(ProjectRefused::Account(AccountRefused::NoAccount)));
        };
        Ok(if self.is_shared(&entry, section).await? {
            Ok(entry)
        } else {
            Err(ProjectRefused::Person)
        })
    }
}

/// The service account cannot see who has a password, but only whose has changed.
fn looks_like_a_person(Entry { attributes, .. }: &Entry) -> bool {
    let classes = ["person", "organizationalPerson", "inetOrgPerson", "nsPerson", "user"];
    classes.iter().any(|class| attributes.has_class(class))
        || attributes.first("objectClass").is_none()
        || CHANGE_TIMES
            .iter()
            .chain(&["shadowLastChange"])
            .any(|name| attributes.first(name).is_some())
}
