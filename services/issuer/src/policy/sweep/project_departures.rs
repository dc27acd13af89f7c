//! Who, in one sweep, is found to have lost a project.

use std::collections::{BTreeMap, HashMap, HashSet};

use gatepass_config::Projects;
use gatepass_proto::transactions::{GrantOwner, SharedAccount};

use crate::{
    directory::{Batches, Directory, Entry, ProjectRefused},
    error::BackendError,
};

/// A project's name, and the id of the entry to which grants are tied.
type Key = (String, String);

#[derive(Default)]
pub struct ProjectDepartures {
    /// The group of each project in good standing. It is `None` for one that cannot be checked.
    standings: HashMap<Key, Option<Result<String, ProjectRefused>>>,
    pub gone: BTreeMap<ProjectRefused, BTreeMap<Key, Vec<GrantOwner>>>,
    /// The fault that keeps each of these projects from being checked.
    pub unchecked: BTreeMap<String, String>,
    /// The entries of projects in good standing, until the sweep has noted them.
    pub entries: Vec<Entry>,
}

impl ProjectDepartures {
    pub async fn check(
        &mut self,
        (directory, projects): (&Directory, &Projects),
        batches: &mut Batches<'_>,
        owner: &GrantOwner,
        person: &Entry,
    ) -> Result<(), BackendError> {
        for SharedAccount { name, entry_id } in &owner.shared_accounts {
            let key = (name.clone(), entry_id.clone());
            if !self.standings.contains_key(&key) {
                let standing = self.look_up(directory, projects, &key).await?;
                self.standings.insert(key.clone(), standing);
            }
            let why = match &self.standings[&key] {
                None => continue,
                Some(Err(why)) => *why,
                Some(Ok(group)) => {
                    batches.read_group(group).await?;
                    match batches.is_in(person, group).await? {
                        Some(true) => continue,
                        Some(false) => ProjectRefused::NotMember,
                        None => {
                            self.unchecked.insert(key.0, format!("{group} cannot be read"));
                            continue;
                        }
                    }
                }
            };
            self.gone.entry(why).or_default().entry(key).or_default().push(owner.clone());
        }
        Ok(())
    }

    /// How many people have lost some project for this cause.
    pub fn people(&self, why: ProjectRefused) -> usize {
        let owners = self.gone.get(&why).into_iter().flat_map(BTreeMap::values).flatten();
        owners.map(|owner| &owner.username).collect::<HashSet<_>>().len()
    }

    async fn look_up(
        &mut self,
        directory: &Directory,
        projects: &Projects,
        (name, entry_id): &Key,
    ) -> Result<Option<Result<String, ProjectRefused>>, BackendError> {
        let standing = match projects.find(name) {
            Some(project) => directory
                .project_standing(projects, &project, Some(entry_id))
                .await
                .map(|found| found.map(|entry| (entry, project.group))),
            None => Ok(Err(ProjectRefused::Unknown)),
        };
        let fault = match standing {
            Ok(Ok((_, group))) if directory.lacks_group(&group).await? => {
                return Ok(Some(Err(ProjectRefused::NoGroup)));
            }
            Ok(Ok((entry, group))) => {
                self.entries.push(entry);
                return Ok(Some(Ok(group)));
            }
            // These rest on the config, which may be mistaken, or older than another issuer's.
            Ok(Err(why @ (ProjectRefused::Unknown | ProjectRefused::Person))) => why.to_string(),
            Ok(Err(why)) => return Ok(Some(Err(why))),
            Err(BackendError::SiteFault(fault)) => fault,
            Err(outage) => return Err(outage),
        };
        self.unchecked.insert(name.clone(), fault);
        Ok(None)
    }
}
