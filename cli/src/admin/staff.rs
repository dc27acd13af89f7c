use anyhow::Result;
use clap::Subcommand;
use gatepass_model::staff::StaffRole;
use gatepass_proto::registry::{
    AddStaffRequest, ListStaffRequest, RemoveStaffRequest, SetStaffPasswordRequest,
    SetStaffRoleRequest, staff_admin_service_client::StaffAdminServiceClient,
};
use secrecy::ExposeSecret;
use serde_json::json;

use super::{Admin, password::PasswordSource};
use crate::output::time;

#[derive(Subcommand)]
pub enum Command {
    /// Add an account
    Add {
        /// The name with which they sign in
        name: String,
        /// reader changes nothing, helpdesk also ends grants and suspends users, and admin does all
        #[arg(long, default_value = "admin")]
        role: StaffRole,
        #[command(flatten)]
        source: PasswordSource,
    },
    /// Set an account's role, and end its sessions
    Role {
        /// The name with which they sign in
        name: String,
        /// reader, helpdesk or admin
        role: StaffRole,
    },
    /// List the accounts
    List,
    /// Remove an account, and end its sessions
    Remove {
        /// The name with which they sign in
        name: String,
    },
    /// Set an account's password, and end its sessions
    Password {
        /// The name with which they sign in
        name: String,
        #[command(flatten)]
        source: PasswordSource,
    },
}

impl Admin {
    pub async fn staff(&self, command: Command) -> Result<()> {
        let mut client = StaffAdminServiceClient::new(self.registry.clone());
        let (name, done) = match command {
            Command::List => {
                let staff = client.list_staff(ListStaffRequest {}).await?.into_inner().staff;
                let records = staff
                    .iter()
                    .map(|each| json!({ "name": each.name, "created_at": time(each.created_at), "role": each.role }));
                return self.output.list(
                    records.collect(),
                    &["name", "created_at", "role"],
                    "There are no staff accounts.",
                );
            }
            Command::Add { name, role, source } => {
                if role != StaffRole::Admin {
                    // A registry of an earlier release would ignore the role, and make an admin.
                    let probe = client.set_staff_role(SetStaffRoleRequest::default()).await;
                    let refusal = probe
                        .err()
                        .map(gatepass_proto::Fault::from)
                        .filter(|it| it.reason != gatepass_proto::Reason::InvalidField);
                    refusal.map_or(Ok(()), Err)?;
                }
                let password = source.read()?.expose_secret().to_owned();
                client
                    .add_staff(AddStaffRequest {
                        name: name.clone(),
                        password,
                        role: role.to_string(),
                    })
                    .await?;
                (name, "Added")
            }
            Command::Role { name, role } => {
                client
                    .set_staff_role(SetStaffRoleRequest {
                        name: name.clone(),
                        role: role.to_string(),
                    })
                    .await?;
                (name, "Set the role of")
            }
            Command::Remove { name } => {
                client.remove_staff(RemoveStaffRequest { name: name.clone() }).await?;
                (name, "Removed")
            }
            Command::Password { name, source } => {
                let password = source.read()?.expose_secret().to_owned();
                client
                    .set_staff_password(SetStaffPasswordRequest { name: name.clone(), password })
                    .await?;
                (name, "Set the password of")
            }
        };
        self.output.done(&json!({ "name": name }), &format!("{done} {name}."))
    }
}
