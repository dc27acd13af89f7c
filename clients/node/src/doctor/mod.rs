//! `gatepass-node doctor`: checks each part of the set-up, and names what is wrong.

mod login;
mod settings;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use gatepass_config::files;
use gatepass_model::text;
use serde_json::json;

use crate::{
    Output, block_on, config::Config, folders, log::Client, now, output, program,
    shell::sftp_server, sshd, watch,
};

#[derive(Args)]
pub struct Arguments {
    /// Check sshd's settings for this account, and log in as it. The default is root
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
}

/// The outcome of a check that has not failed.
enum Finding {
    Good(String),
    Warning(String),
}

pub fn run(Arguments { user }: &Arguments, output: Output) -> Result<()> {
    let (config, name) = (&Config::load()?, user.as_deref().unwrap_or("root"));
    let checks: [(&str, &dyn Fn() -> Result<Finding>); 9] = [
        ("program", &check_program),
        ("site", &|| check_site(config)),
        ("watch", &check_watch),
        ("files", &|| check_files(config)),
        ("sshd", &|| settings::check(config, name)),
        ("sftp", &|| Ok(Finding::Good(format!("it is served by {}", sftp_server()?.display())))),
        ("slurm", &|| check_slurm(config)),
        ("sandbox", &|| check_sandbox(config, user.as_deref())),
        ("login", &|| login::check(config, user.as_deref())),
    ];
    let (mut records, mut failed) = (Vec::new(), 0);
    for (name, check) in checks {
        let (status, detail) = match check() {
            Ok(Finding::Good(detail)) => ("ok", detail),
            Ok(Finding::Warning(detail)) => ("warning", detail),
            Err(error) => ("failed", output::causes(&error)),
        };
        failed += usize::from(status == "failed");
        if !output.json {
            output::line(&format!("{status:<8} {name:<8} {}", text::printable(&detail)))?;
        }
        records.push(json!({ "check": name, "status": status, "detail": detail }));
    }
    if output.json {
        output.done(&records.into(), "")?;
    }
    ensure!(failed == 0, "{failed} of the checks failed");
    Ok(())
}

fn check_program() -> Result<Finding> {
    let path = sshd::program()?;
    folders::check_owners(Path::new(&path), 0, None)?;
    Ok(Finding::Good(format!("the cluster's section at Gatepass needs node = \"{path}\"")))
}

fn check_site(config: &Config) -> Result<Finding> {
    let client = Client::new(config)?;
    let skew = now().abs_diff(block_on(client.page_after(i64::MAX, 0))?.signed_at);
    ensure!(
        skew <= config.stale_seconds.get().into(),
        "its signed time is {skew} seconds from this host's; a clock is wrong, or the edge is replaying old pages"
    );
    Ok(Finding::Good(format!("{} gives a log that this cluster's key has signed", config.site)))
}

fn check_watch() -> Result<Finding> {
    let status = watch::ask().context("`gatepass-node watch` is not running")?;
    if let Some(doubt) = status.stale {
        bail!(doubt);
    }
    Ok(Finding::Good(format!("its log is fresh, and it has {} connections", status.connections)))
}

fn check_files(config: &Config) -> Result<Finding> {
    let (list, keys) = (config.sshd.revoked_file(), config.sshd.ca_keys_file());
    sshd::files::check_file(&list)
        .context("sshd refuses every key while its list is missing or damaged")?;
    let trusted = files::read_text(&keys)?;
    ensure!(
        config.ca_keys.iter().all(|key| trusted.contains(key)),
        "{} lacks a CA key",
        keys.display()
    );
    if let Some(theirs) = &config.sshd.revoked_keys {
        sshd::files::as_krl(theirs, &config.sshd.folder)
            .context("the site's own list cannot be used")?;
    }
    Ok(Finding::Good(format!("OpenSSH reads {}", list.display())))
}

fn check_slurm(config: &Config) -> Result<Finding> {
    let Some(slurm) = &config.slurm else {
        return Ok(Finding::Warning(
            "the config has no `[slurm]`, so no job is labelled or cancelled from here".into(),
        ));
    };
    slurm.queue()?;
    Ok(match slurm.accounted(now() - 1, Some("root")) {
        Ok(_) => Finding::Good("slurmctld and accounting answer".into()),
        Err(error) => {
            Finding::Warning(format!("without accounting, labels end with their jobs: {error}"))
        }
    })
}

fn check_sandbox(config: &Config, user: Option<&str>) -> Result<Finding> {
    if !config.sandbox.enabled {
        return Ok(Finding::Warning(
            "`sandbox.enabled` is off, so confined grants can run nothing here".into(),
        ));
    }
    // Root may make namespaces where no other account can.
    let user = user.filter(|&name| name != "root").unwrap_or("nobody");
    sshd::confinement::check(&config.sshd.config, user)?;
    let account =
        nix::unistd::User::from_name(user)?.with_context(|| format!("there is no user {user}"))?;
    program::output(program::as_user(&account)?.args([&sshd::program()?, "check-sandbox"]))
        .context("no sandbox can be made. It needs bubblewrap with --bind-fd, and user namespaces: see sysctl user.max_user_namespaces, and AppArmor on Ubuntu")?;
    Ok(Finding::Good(format!("{user} can make one with {}", config.sandbox.bubblewrap.display())))
}
