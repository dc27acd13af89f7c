//! The checks on second factors.

use anyhow::{Result, anyhow};
use gatepass_config::Features;
use gatepass_issuer::{Config, second_factor::Radius};

use super::Report;

pub async fn check(issuer: &Config, features: &Features, report: &mut Report) -> Result<()> {
    if features.staff.is_some() && !issuer.has_two_factors(features) {
        report.warn(
            "staff's sign-in",
            Err(anyhow!("a password is enough")),
            "Add `[issuer.second_factor]`.",
        )?;
    }
    let config = issuer.second_factor.as_ref().and_then(|it| it.radius.as_ref());
    // The check of the config has already said what is wrong with it.
    let Some(Ok(radius)) = config.map(Radius::new) else { return Ok(()) };
    let advice = "Let this host reach it, and make this host one of its clients, with the same secret. It must put Message-Authenticator in each reply, and refuse users whom it does not know.";
    radius.test().await.into_iter().try_for_each(|(server, result)| {
        report.check(&format!("RADIUS at {server}"), result, advice)
    })
}
