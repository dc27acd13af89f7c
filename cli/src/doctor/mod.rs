//! `gatepass doctor`: tests what this config's roles depend on, from this host.

mod ca;
pub mod clusters;
mod directory;
mod keys;
mod lockout;
mod network;
mod second_factor;

use anyhow::{Result, ensure};
use clap::Args;
use gatepass_database::{Database, DatabaseConfig};
use gatepass_model::{text::printable, time};
use gatepass_registry::Mailer;
use gatepass_rpc::Role;
use gatepass_server::Clock;
use sea_orm_migration::MigratorTrait;
use serde_json::json;

use crate::{
    config::{Config, section_name},
    output::{self, Output},
    setup::pki,
};

#[derive(Args)]
pub struct Arguments {
    /// Show what the directory says of this user. Check that each CA refuses a wrong password for them, and would renew for them. This counts as a failed login there
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
}

pub async fn run(config: &Config, Arguments { user }: Arguments, output: Output) -> Result<()> {
    ensure!(
        user.is_none() || config.issuer.is_some(),
        "--user needs the issuer's config, on the issuer's host"
    );
    let mut report = Report { output, findings: Vec::new() };
    report.check(
        "config",
        config.check().map(|roles| roles.join(", ")),
        "Correct the config, or the file that it names.",
    )?;
    certificates(config, &mut report)?;
    if let Some(registry) = &config.registry {
        database::<gatepass_registry::Migrator>(Role::Registry, &registry.database, &mut report)
            .await?;
        let advice = "Check `[registry.mail]`: the server, its TLS, the password and `helo_name`. Messages wait in the outbox meanwhile.";
        match &registry.mail {
            Some(mail) => report.check(
                "mail",
                async { Mailer::new(mail)?.probe().await.map(|()| "takes mail".to_owned()) }.await,
                advice,
            )?,
            None => report.add(
                Outcome::Warning,
                "mail",
                "not configured",
                "Add `[registry.mail]`, or nobody hears of registrations and alerts.",
            )?,
        }
    }
    if let Some(transactions) = &config.transactions {
        database::<gatepass_transactions::Migrator>(
            Role::Transactions,
            &transactions.database,
            &mut report,
        )
        .await?;
    }
    for warning in crate::resources::warnings(config) {
        report.add(Outcome::Warning, "paths", &warning, "")?;
    }
    network::services(config, &mut report).await?;
    network::front_ends(config, &mut report).await?;
    if let Some(issuer) = &config.issuer {
        if let Some(ldap) = &issuer.ldap {
            let limit = lockout::GuessLimit::find(config, issuer).await;
            directory::check(ldap, &config.features, user.as_deref(), limit, &mut report).await?;
        }
        ca::check(issuer, user.as_deref(), &mut report).await?;
        second_factor::check(issuer, &config.features, &mut report).await?;
        clusters::check(&config.features, &mut report)?;
        keys::tokens(config, &mut report).await?;
        keys::seals(config, issuer, &mut report).await?;
        network::providers(config, &mut report).await?;
    }
    report.finish()
}

fn certificates(config: &Config, report: &mut Report) -> Result<()> {
    let renew = "Run `gatepass identity renew`, and copy the new files here.";
    let replace = "Put a new certificate and key in its place. No restart is needed.";
    let mut files = vec![(
        &config.services.ca,
        "Run `gatepass init` for a new internal CA, and copy the new identities to every host.",
    )];
    files.extend(config.roles().map(|(_, identity)| (&identity.cert, renew)));
    files.extend(
        [&config.edge, &config.admin_ui]
            .into_iter()
            .flatten()
            .filter_map(|web| Some((&web.tls.as_ref()?.cert, replace))),
    );
    if let Some(issuer) = &config.issuer {
        files.extend(issuer.builtin.iter().map(|builtin| (&builtin.ca.cert, replace)));
        files.extend(
            issuer
                .myproxy
                .iter()
                .filter_map(|myproxy| Some((&myproxy.retriever.as_ref()?.cert, replace))),
        );
    }
    let now = Clock::system().now();
    for (path, advice) in files {
        let name = format!("certificate {}", path.display());
        match pki::summary(path).map(|certificate| certificate.not_after) {
            Ok(end) if end <= now => report.add(
                Outcome::Failed,
                &name,
                &format!("expired at {}", time::minute(end)),
                advice,
            )?,
            Ok(end) if end <= now + pki::NOTICE => report.add(
                Outcome::Warning,
                &name,
                &format!("expires at {}", time::minute(end)),
                advice,
            )?,
            result => report.check(
                &name,
                result.map(|end| format!("valid until {}", time::minute(end))),
                advice,
            )?,
        }
    }
    Ok(())
}

async fn database<M: MigratorTrait>(
    role: Role,
    config: &DatabaseConfig,
    report: &mut Report,
) -> Result<()> {
    let test = async {
        // Opening it would make the file, and perhaps as the wrong user.
        if let Some(path) = config.sqlite_path()? {
            ensure!(path.exists(), "{} does not exist yet", path.display());
        }
        let database = Database::connect(config).await?;
        database.test_write().await?;
        ensure!(database.pending_migrations::<M>().await? == 0, "its schema is not up to date");
        Ok("takes writes, and its schema is up to date".to_owned())
    };
    let advice = format!(
        "Check `{}.database`, and that the server is running, admits this host, is not a standby and has room on its disk. Then start {role}, or run `gatepass migrate`.",
        section_name(role)
    );
    report.check(&format!("database of {role}"), test.await, &advice)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Passed,
    Warning,
    Failed,
}

/// People see each finding as it is made, since one check may wait for a time-out.
struct Report {
    output: Output,
    findings: Vec<(Outcome, serde_json::Value)>,
}

impl Report {
    fn check(&mut self, name: &str, result: Result<String>, advice: &str) -> Result<()> {
        self.judge(Outcome::Failed, name, result, advice)
    }

    fn warn(&mut self, name: &str, result: Result<String>, advice: &str) -> Result<()> {
        self.judge(Outcome::Warning, name, result, advice)
    }

    fn judge(
        &mut self,
        if_bad: Outcome,
        name: &str,
        result: Result<String>,
        advice: &str,
    ) -> Result<()> {
        match result {
            Ok(detail) => self.add(Outcome::Passed, name, &detail, ""),
            Err(error) => self.add(if_bad, name, &output::causes(&error), advice),
        }
    }

    fn add(&mut self, outcome: Outcome, name: &str, detail: &str, advice: &str) -> Result<()> {
        let status = match outcome {
            Outcome::Passed => "ok",
            Outcome::Warning => "warning",
            Outcome::Failed => "failed",
        };
        self.findings.push((
            outcome,
            json!({ "check": name, "status": status, "detail": detail, "advice": advice }),
        ));
        if self.output.json {
            return Ok(());
        }
        let advice = if advice.is_empty() { String::new() } else { format!("\n         {advice}") };
        output::line(&format!("{status:8} {name}: {}{advice}", printable(detail)))
    }

    fn finish(self) -> Result<()> {
        let (total, failed) = (
            self.findings.len(),
            self.findings.iter().filter(|(outcome, _)| *outcome == Outcome::Failed).count(),
        );
        if self.output.json {
            self.output
                .done(&self.findings.into_iter().map(|(_, finding)| finding).collect(), "")?;
        }
        ensure!(failed == 0, "{failed} of {total} checks failed");
        Ok(())
    }
}
