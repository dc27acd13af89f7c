//! The checks on the issuer's own keys.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use gatepass_config::{KeySource, SigningKeys};
use gatepass_issuer::{
    Maintenance, Tally,
    signers::{id_tokens, open_keys, resources},
};
use tonic::{Code, Status};

use super::{Outcome, Report};
use crate::config::Config;

/// Opening this many seals takes a fraction of a second.
const SAMPLE: usize = 10_000;

pub async fn tokens(config: &Config, report: &mut Report) -> Result<()> {
    let clusters = &config.features.clusters;
    let has_token = |keys: &SigningKeys| {
        keys.sources().iter().any(|source| matches!(source, KeySource::Token(_)))
    };
    let for_id_tokens = (config.features.oauth2.iter())
        .filter(|oauth2| has_token(&oauth2.signing_keys))
        .map(|oauth2| ("oauth2".to_owned(), id_tokens::open_keys(oauth2)));
    let for_clusters = (clusters.accesses())
        .filter(|access| clusters.keys_of(access).is_some_and(has_token))
        .map(|access| (access.to_string(), open_keys(clusters, &access)));
    let for_resources = (config.features.resources.iter())
        .filter(|(_, resource)| has_token(&resource.signing_keys))
        .map(|(id, resource)| (format!("resource {id}"), resources::open_keys(id, resource)));
    let mut owners = BTreeMap::new();
    for (owner, keys) in for_id_tokens.chain(for_clusters).chain(for_resources) {
        let tried = async {
            for key in keys?.reach().await? {
                if let Some(other) =
                    owners.insert(key.id.clone(), owner.clone()).filter(|other| *other != owner)
                {
                    bail!("{owner} and {other} share a key; give each a key of its own");
                }
            }
            Ok("each has made a signature".to_owned())
        };
        let advice = "Check that the token is present, that this account may use it, and the URI's names and PIN.";
        report.check(&format!("keys of {owner}"), tried.await, advice)?;
    }
    Ok(())
}

pub async fn seals(
    config: &Config,
    issuer: &gatepass_issuer::Config,
    report: &mut Report,
) -> Result<()> {
    let read = async {
        let seals = Maintenance::new(issuer, &config.services, &config.features)?;
        anyhow::Ok((seals.keys()?.is_some(), seals.sample(SAMPLE).await?, seals.path))
    };
    let (has_keys, (Tally { sealed, unsealed, bad }, opened_all), path) = match read.await {
        Ok(found) => found,
        // An earlier check has said that transactions is away.
        Err(error)
            if error
                .downcast_ref::<Status>()
                .is_some_and(|status| status.code() == Code::Unavailable) =>
        {
            return Ok(());
        }
        Err(error) => {
            return report.check(
                "seals",
                Err(error),
                "Check the file of sealing keys, and that transactions is running.",
            );
        }
    };
    let (outcome, detail, advice) = match (has_keys, unsealed + bad) {
        (false, _) if bad > 0 => (
            Outcome::Failed,
            format!("{bad} grants have seals, but there is no {}", path.display()),
            "Copy the file from another issuer or a backup.".to_owned(),
        ),
        (false, _) => (
            Outcome::Warning,
            format!("this site's grants are unsealed ({unsealed} now), and its ledger is unsigned"),
            "Run `gatepass seal grants`. Until then, whoever can write to the transactions database can be any user.".to_owned(),
        ),
        (true, 1..) => (
            Outcome::Warning,
            format!("{unsealed} grants are unsealed and {bad} have a bad seal, so they are refused"),
            "Find out who has written to the transactions database, or whether an issuer lacks the keys.".to_owned(),
        ),
        (true, 0) if issuer.sealing_keys.is_none() => (
            Outcome::Passed,
            format!("all {sealed} grants are sealed"),
            format!("Set `issuer.sealing_keys` to {}, so that the issuer cannot start without it.", path.display()),
        ),
        (true, 0) => (Outcome::Passed, format!("all {sealed} grants are sealed"), String::new()),
    };
    let detail = if opened_all || !has_keys {
        detail
    } else {
        format!("{detail}, going by {SAMPLE} of the seals; `gatepass seal grants` opens all")
    };
    report.add(outcome, "seals", &detail, &advice)
}
