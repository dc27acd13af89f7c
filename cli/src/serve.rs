//! Running components.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use gatepass_database::Database;
use gatepass_rpc::Role;
use gatepass_server::{Clock, Running, bind, private_port, stop_signal};
use gatepass_telemetry::{logs, traces};
use gatepass_transactions::Recovered;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tokio::net::TcpListener;

use crate::{config::Config, output::Output};

pub async fn run(config: &Config, component: &str) -> Result<()> {
    let stop = stop_signal()?;
    let wanted = |role: &Role| {
        if component == "all" { config.listen(*role).is_ok() } else { role.name() == component }
    };
    let listeners = Role::COMPONENTS
        .into_iter()
        .filter(wanted)
        .map(|role| Ok((role, bind(config.listen(role)?)?)));
    let process = Process::start(config, listeners.collect::<Result<_>>()?).await?;
    stop.await;
    process.drain().await
}

pub async fn migrate(config: &Config, output: Output) -> Result<()> {
    let mut done = Vec::new();
    if let Some(registry) = &config.registry {
        Database::open::<gatepass_registry::Migrator>(&registry.database).await?;
        done.push("registry");
    }
    if let Some(transactions) = &config.transactions {
        Database::open::<gatepass_transactions::Migrator>(&transactions.database).await?;
        done.push("transactions");
    }
    ensure!(!done.is_empty(), "the config has neither `[registry]` nor `[transactions]`");
    output.done(
        &json!({ "migrated": done }),
        &format!("The schema is up to date for: {}.", done.join(", ")),
    )
}

pub async fn recover(config: &Config, output: Output) -> Result<()> {
    let transactions =
        config.transactions.as_ref().context("the config has no `[transactions]` section")?;
    let database =
        Database::open::<gatepass_transactions::Migrator>(&transactions.database).await?;
    let Recovered { grants, ledger_id } =
        gatepass_transactions::recover(&database, &Clock::system()).await?;
    let news = format!(
        "The database is ready. Its {grants} grants will take their gateways' newest tokens, and the ledger goes on from entry {ledger_id}. Start the site, and repeat from the registry's log what staff have done since the backup."
    );
    output.done(&json!({ "grants": grants, "ledger_id": ledger_id }), &news)
}

/// The components of this process, with its telemetry.
pub struct Process {
    /// The components, in the order in which to stop them.
    running: Vec<Running>,
    exporter: Option<traces::Exporter>,
}

impl Process {
    pub async fn start(config: &Config, listeners: BTreeMap<Role, TcpListener>) -> Result<Self> {
        ensure!(!listeners.is_empty(), "the config has no component's section");
        logs::init(config.log);
        set_limits()?;
        let service = match listeners.keys().collect::<Vec<_>>()[..] {
            [only] => format!("gatepass-{only}"),
            _ => "gatepass".to_owned(),
        };
        let collector = config.telemetry.otlp_endpoint.clone();
        let exporter = tokio::task::spawn_blocking(move || {
            collector.map(|url| traces::export_to(&url, &service)).transpose()
        })
        .await??;

        let (mut running, mut checks) = (Vec::new(), Vec::new());
        // Those who are called come up before their callers.
        for (role, listener) in listeners.into_iter().rev() {
            let address = listener.local_addr()?;
            let component = config.prepare(role).await?.serve(listener);
            tracing::info!(component = %role, %address, "listening");
            checks.push((role.name(), component.readiness()));
            running.insert(0, component);
        }
        if let Some(address) = config.telemetry.listen {
            running.insert(0, private_port(checks).serve(bind(address)?));
        }
        Ok(Self { running, exporter })
    }

    pub async fn drain(self) -> Result<()> {
        tracing::info!("stopping");
        for component in self.running {
            component.drain().await;
        }
        Ok(tokio::task::spawn_blocking(move || drop(self.exporter)).await?)
    }
}

fn set_limits() -> Result<()> {
    // A core dump would put passwords and keys on disk. One piped to a program ignores the limit.
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;

    // The usual soft limit of 1024 files is below our own limit on connections.
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
    Ok(())
}
