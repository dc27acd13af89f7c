//! Who may act as a project's account.

use gatepass_model::{Username, grant::Grant};
use gatepass_proto::{Fault, Reason};

use super::{Policy, standing::Account};
use crate::{
    directory::{Entry, ProjectRefused},
    error::BackendError,
};

impl Policy {
    /// Gives the project's entry, if it is in good standing and this person is a member. `entry_id` is
    /// the one to which a grant is tied.
    pub async fn project_for(
        &self,
        person: &Account,
        name: &Username,
        entry_id: Option<&str>,
    ) -> Result<Result<Entry, ProjectRefused>, Fault> {
        let projects = &self.features.projects;
        let (Some(project), Some(directory), Some(member)) =
            (projects.find(name), &self.directory, person.entry())
        else {
            return Ok(Err(ProjectRefused::Unknown));
        };
        let entry = match directory.project_standing(projects, &project, entry_id).await? {
            Ok(entry) => entry,
            refused => return Ok(refused),
        };
        // A test that this person passes too would let others' own accounts through.
        if directory.is_shared(member, project.section).await? {
            return Ok(Err(ProjectRefused::Person));
        }
        match directory.is_in(member, &project.group).await? {
            Some(true) => Ok(Ok(entry)),
            Some(false) => Ok(Err(ProjectRefused::NotMember)),
            None if directory.lacks_group(&project.group).await? => {
                Ok(Err(ProjectRefused::NoGroup))
            }
            None => {
                Err(BackendError::SiteFault(format!("the group of {name} cannot be read")).into())
            }
        }
    }

    /// The same for a grant. Returns `None` if it is for its approver's own account.
    pub(super) async fn project_of_grant(
        &self,
        grant: &Grant,
        approver: &Account,
    ) -> Result<Option<Entry>, Fault> {
        let Some(account) = &grant.run_as else { return Ok(None) };
        let name = &account.name;
        self.project_for(approver, name, Some(&account.entry_id)).await?.map(Some).map_err(|why| {
            tracing::warn!(project = &**name, grant = &*grant.id, %why, "a grant's project was refused");
            Fault::new(Reason::GrantInvalid, format!("This user can no longer act as {name} at this site."))
        })
    }

    /// Those whose access this person may see and end.
    pub async fn projects_of(&self, person: &Account) -> Result<Vec<Username>, Fault> {
        let projects = &self.features.projects;
        match self.directory.as_ref().zip(person.entry()).filter(|_| !projects.is_empty()) {
            Some((directory, entry)) => Ok(directory.projects_of(projects, entry).await?),
            None => Ok(Vec::new()),
        }
    }
}
