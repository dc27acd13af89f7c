//! For administrators: the accounts that sign in to admin-ui.

use gatepass_database::DbTransaction;
use gatepass_model::staff::StaffRole;
use gatepass_proto::{Fault, Reason, convert::optional, registry as pb};
use gatepass_secrets::password;

use super::Reply;
use crate::{
    Actor, Context, fields,
    store::{History, Sessions, Staff, StaffGuesses},
};

pub struct StaffAdmin(pub Context);

impl StaffAdmin {
    pub async fn list_staff(
        &self,
        _: &Actor,
        _: pb::ListStaffRequest,
    ) -> Reply<pb::ListStaffResponse> {
        Ok(pb::ListStaffResponse { staff: Staff(self.0.database.reader()).list().await? })
    }

    pub async fn add_staff(
        &self,
        actor: &Actor,
        request: pb::AddStaffRequest,
    ) -> Reply<pb::AddStaffResponse> {
        let name = fields::staff_name(&request.name)?;
        let role = optional(&request.role)?.unwrap_or(StaffRole::Admin);
        let hash = password::hash(request.password.into()).await?;
        let db = self.0.database.write().await?;
        if !Staff(&db).add(&name, hash, role, self.0.clock.now()).await? {
            return Err(Fault::new(
                Reason::Conflict,
                format!("There is already an account named {name}."),
            )
            .into());
        }
        let action = if role == StaffRole::Admin {
            "staff added".to_owned()
        } else {
            format!("staff added as {role}")
        };
        self.commit(db, actor, &action, &name).await?;
        Ok(pb::AddStaffResponse {})
    }

    pub async fn remove_staff(
        &self,
        actor: &Actor,
        request: pb::RemoveStaffRequest,
    ) -> Reply<pb::RemoveStaffResponse> {
        let name = fields::staff_name(&request.name)?;
        let db = self.0.database.write().await?;
        Staff(&db).remove(&name).await?.then_some(()).ok_or_else(|| no_account(&name))?;
        self.commit(db, actor, "staff removed", &name).await?;
        Ok(pb::RemoveStaffResponse {})
    }

    pub async fn set_staff_password(
        &self,
        actor: &Actor,
        request: pb::SetStaffPasswordRequest,
    ) -> Reply<pb::SetStaffPasswordResponse> {
        let name = fields::staff_name(&request.name)?;
        let hash = password::hash(request.password.into()).await?;
        let db = self.0.database.write().await?;
        Staff(&db)
            .set_password(&name, hash)
            .await?
            .then_some(())
            .ok_or_else(|| no_account(&name))?;
        self.commit(db, actor, "staff password changed", &name).await?;
        Ok(pb::SetStaffPasswordResponse {})
    }

    pub async fn set_staff_role(
        &self,
        actor: &Actor,
        request: pb::SetStaffRoleRequest,
    ) -> Reply<pb::SetStaffRoleResponse> {
        let (name, role) = (fields::staff_name(&request.name)?, request.role.parse()?);
        let db = self.0.database.write().await?;
        Staff(&db).set_role(&name, role).await?.then_some(()).ok_or_else(|| no_account(&name))?;
        self.commit(db, actor, &format!("staff made {role}"), &name).await?;
        Ok(pb::SetStaffRoleResponse {})
    }

    /// Any change to an account signs it out, and lifts a lock on it.
    async fn commit(
        &self,
        db: DbTransaction,
        actor: &Actor,
        action: &str,
        name: &str,
    ) -> Reply<()> {
        Sessions(&db).close_all_of(name).await?;
        StaffGuesses(&db).forget_all_of(name).await?;
        History(&db).record(actor, None, action, name, self.0.clock.now()).await?;
        Ok(db.commit().await?)
    }
}

fn no_account(name: &str) -> Fault {
    Fault::new(Reason::NotFound, format!("There is no account named {name}."))
}
