//! Whether a stranger's guesses here could lock a user's account in the directory.

use std::time::Duration;

use anyhow::Result;
use gatepass_issuer::directory::{Directory, Lockout, ServerUrl};
use gatepass_proto::transactions::{
    GetGuessLimitRequest, attempt_service_client::AttemptServiceClient,
};
use gatepass_rpc::{Dialer, Role};
use tokio::time::timeout;

use super::{Outcome, Report};
use crate::config::Config;

const SECTION: &str = "`[transactions.limits]`";

/// How many wrong passwords for one name are passed on, and over how many minutes.
#[derive(Clone, Copy)]
pub struct GuessLimit {
    failures: i64,
    minutes: i64,
}

impl GuessLimit {
    /// An issuer on a host of its own has to ask the transactions service.
    pub async fn find(config: &Config, issuer: &gatepass_issuer::Config) -> Option<Self> {
        if let Some(limits) = config.transactions.as_ref().map(|it| &it.limits) {
            let (failures, minutes) =
                (limits.failures_per_name.get(), limits.failure_minutes.get());
            return Some(Self { failures: failures.into(), minutes: minutes.into() });
        }
        let dialer = Dialer::new(Role::Issuer, &config.services, &issuer.identity).ok()?;
        let mut service = AttemptServiceClient::new(dialer.channel(Role::Transactions).ok()?);
        let asked =
            timeout(Duration::from_secs(3), service.get_guess_limit(GetGuessLimitRequest {}));
        let limit = asked.await.ok()?.ok()?.into_inner();
        Some(Self { failures: limit.failures.into(), minutes: limit.minutes.into() })
    }
}

pub async fn check(
    directory: &Directory,
    server: &ServerUrl,
    limit: Option<GuessLimit>,
    report: &mut Report,
) -> Result<()> {
    let name = format!("lockout at {server}");
    let (detail, advice) = match directory.lockouts().await {
        Ok(Some(lockouts)) => compare(&lockouts, limit),
        Ok(None) => (
            "no password policy can be read, so a stranger may be able to lock a user's account"
                .to_owned(),
            Some(format!(
                "Let `bind_dn` read the policy, or see for yourself that `failures_per_name` in {SECTION} is below the number of wrong passwords that locks an account."
            )),
        ),
        Err(error) => {
            return report.warn(&name, Err(error), "Let `bind_dn` read the password policy.");
        }
    };
    let outcome = if advice.is_some() { Outcome::Warning } else { Outcome::Passed };
    report.add(outcome, &name, &detail, &advice.unwrap_or_default())
}

/// Gives what was found, and what to set if that is not safe.
fn compare(lockouts: &[Lockout], limit: Option<GuessLimit>) -> (String, Option<String>) {
    let Some(locks_at) = lockouts.iter().map(|it| it.failures).min() else {
        return ("wrong passwords lock no account".to_owned(), None);
    };
    let ours = limit.map_or_else(
        || "the transactions service did not say how many are passed on".to_owned(),
        |it| format!("Gatepass passes on {} in {} minutes", it.failures, it.minutes),
    );
    let detail = format!("{locks_at} wrong passwords lock an account, and {ours}");
    let failures = limit.map_or(locks_at - 1, |it| it.failures.min(locks_at - 1));
    let periods: Vec<_> = lockouts.iter().map(|it| it.safe_minutes(failures)).collect();
    let minutes =
        periods.iter().flatten().copied().chain(limit.map(|it| it.minutes)).max().unwrap_or(15);

    let mut steps = Vec::new();
    if failures == 0 {
        steps.push("Have the directory allow more than one.".to_owned());
    } else if limit.is_none_or(|it| (it.failures, it.minutes) != (failures, minutes)) {
        steps.push(format!(
            "In {SECTION}, set `failures_per_name = {failures}` and `failure_minutes = {minutes}`."
        ));
    }
    if periods.contains(&None) {
        steps.push(
            "Have the directory forget old failures, as OpenLDAP's pwdFailureCountInterval does."
                .to_owned(),
        );
    }
    let risk = "A stranger could lock a user out of the cluster too.";
    (detail, (!steps.is_empty()).then(|| format!("{risk} {}", steps.join(" "))))
}
