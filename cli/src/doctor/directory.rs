//! The checks on the issuer's directory.

use anyhow::Result;
use gatepass_config::Features;
use gatepass_issuer::directory::{Config, Directory};
use gatepass_server::Clock;

use super::{
    Report,
    lockout::{self, GuessLimit},
};

/// Asks each server alone, so that a broken one does not hide behind the others.
pub async fn check(
    config: &Config,
    Features { clusters, projects, staff, .. }: &Features,
    user: Option<&str>,
    guess_limit: Option<GuessLimit>,
    report: &mut Report,
) -> Result<()> {
    let user = user.map(str::parse).transpose()?;
    for server in &config.servers {
        let name = format!("directory at {server}");
        // The check of the config has already said what is wrong with it.
        let Ok(directory) = Directory::new(
            &Config { servers: vec![server.clone()], ..config.clone() },
            Clock::system(),
        ) else {
            return Ok(());
        };
        let connected = directory.test_connection().await;
        let is_up = connected.is_ok();
        report.check(&name, connected, "Check `servers`, `ca`, `bind_dn`, `bind_password` and `base` in `[issuer.ldap]`, and that this host can reach the server.")?;
        if !is_up {
            continue;
        }
        let advice = "Check `base`, `filter` and `require_group` in `[issuer.ldap]`, and give `bind_dn` read access to users, their operational attributes and the group.";
        let access = directory.test_access(user.as_ref()).await;
        let can_read = access.is_ok();
        report.check(&format!("service account of {name}"), access, advice)?;
        if config.end_grants_on_password_change && can_read {
            let (name, found) = (
                format!("password changes at {server}"),
                directory.test_password_changes(user.as_ref()).await,
            );
            report.warn(&name, found, "Let `bind_dn` read pwdChangedTime, which OpenLDAP's ppolicy overlay keeps, or pwdUpdateTime, which 389 keeps with `passwordTrackUpdateTime: on`.")?;
        }
        lockout::check(&directory, server, guess_limit, report).await?;
        for id in clusters.keys() {
            let Some(group) = clusters.group_of(id) else { continue };
            let advice = format!(
                "Check `clusters.{id}.require_group`, and give `bind_dn` read access to that group."
            );
            report.check(
                &format!("group of cluster {id} in {name}"),
                directory.test_group(group, user.as_ref()).await,
                &advice,
            )?;
        }
        for (role, group) in staff.iter().flat_map(gatepass_config::Staff::groups) {
            let advice = format!(
                "Check `staff.{role}_group`, and give `bind_dn` read access to that group."
            );
            report.check(
                &format!("group of the role {role} in {name}"),
                directory.test_group(group, None).await,
                &advice,
            )?;
        }
        let advice = "Check its section of `[projects]`, and that `bind_dn` can read the account and the group. If the account's entry is like a person's, give `base` or `filter`.";
        for (pattern, section) in projects.sections() {
            let found = directory.test_projects(projects, pattern, section).await;
            report.check(&format!("project {} in {name}", &**pattern), found, advice)?;
        }
        if let Some(user) = &user {
            let advice = "If they should have access, mend their entry, or `base`, `min_uid`, `refused_shells`, `require_group` or `filter` in `[issuer.ldap]`.";
            report.check(
                &format!("user {user} in {name}"),
                directory.describe_user(user).await,
                advice,
            )?;
        }
    }
    Ok(())
}
