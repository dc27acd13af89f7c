//! The checks that call other servers.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use gatepass_issuer::Providers;
use gatepass_pkix::TrustSetting;
use gatepass_rpc::Role;
use gatepass_server::Clock;
use gatepass_tls as tls;
use reqwest::{Certificate, redirect};

use super::Report;
use crate::config::Config;

/// Seconds. A sign-in's lease lasts three, so replicas cannot differ by much more.
const MAX_DRIFT: i64 = 2;

/// Asks each configured address, so that one dead replica does not hide behind the others.
pub async fn services(config: &Config, report: &mut Report) -> Result<()> {
    for service in [Role::Registry, Role::Transactions, Role::Issuer] {
        // The firewall admits only a service's callers.
        let is_optional = |role| {
            (role, service) == (Role::Registry, Role::Issuer) && config.features.staff.is_none()
        };
        let caller = config
            .roles()
            .map(|(role, _)| role)
            .find(|&role| role.calls(service) && !is_optional(role));
        let Some(Ok(dialer)) = caller.map(|role| config.dialer(role)) else { continue };
        for address in dialer.addresses(service) {
            let (name, channel) = (
                format!("{service} at {address}"),
                dialer.channel_to(service, vec![address.clone()])?,
            );
            let advice = format!(
                "Start it, let this host through its firewall, and check that both identities are from one `init`. If it is up but not ready, run `doctor` on the host of {service}."
            );
            report.check(
                &name,
                channel.check_health().await.map(|()| "ready".to_owned()),
                &advice,
            )?;

            let asked_at = Clock::system().now();
            let Ok(answer) = channel.ask_health().await else { continue };
            let date = answer.metadata().get("date").and_then(|date| date.to_str().ok());
            report.check(
                &format!("clock of {name}"),
                drift(date, asked_at),
                "Run NTP on both hosts.",
            )?;
        }
    }
    Ok(())
}

fn drift(date: Option<&str>, asked_at: i64) -> Result<String> {
    let theirs = jiff::fmt::rfc2822::parse(date.context("it did not tell its time")?)?
        .timestamp()
        .as_second();
    let drift = (theirs - theirs.clamp(asked_at, Clock::system().now().max(asked_at))).abs();
    ensure!(drift <= MAX_DRIFT, "it differs from this host's by {drift} seconds");
    Ok("agrees with this host's".to_owned())
}

pub async fn front_ends(config: &Config, report: &mut Report) -> Result<()> {
    for (role, web, route) in
        [(Role::Edge, &config.edge, "/register"), (Role::AdminUi, &config.admin_ui, "/sign-in")]
    {
        let Some(web) = web else { continue };
        let test = async {
            // The chain that `init` makes ends in a root that the system does not know.
            let own = web
                .tls
                .iter()
                .flat_map(|identity| tls::read_certificates(&identity.cert))
                .flatten();
            let own: Vec<_> = own.filter_map(|der| Certificate::from_der(&der).ok()).collect();
            let client = reqwest::Client::builder()
                .tls_certs_merge(own)
                .redirect(redirect::Policy::none())
                .timeout(Duration::from_secs(5));
            let answer = client.build()?.get(web.public_url.join(route)).send().await;
            let trust = TrustSetting::Roots("this host's roots");
            let status = answer.map_err(|error| anyhow!(trust.explain(anyhow!(error))))?.status();
            ensure!(status.is_success(), "it answers {status}");
            Ok("answers".to_owned())
        };
        let advice = "Start it, and check that `public_url` leads to it: DNS, the certificate, and any proxy's `path`.";
        report.check(&format!("{role} at {}", web.public_url), test.await, advice)?;
    }
    Ok(())
}

pub async fn providers(config: &Config, report: &mut Report) -> Result<()> {
    for id in config.features.federation.providers.keys() {
        let test = async {
            Providers::new(&config.features.federation, &Clock::system())?
                .probe(id)
                .await
                .map(|usable| format!("publishes its keys, of which {usable} can be used"))
        };
        report.check(
            &format!("provider {id}"),
            test.await,
            "Check its `issuer` and `ca`, let this host reach it by HTTPS, and see that it publishes a signing key.",
        )?;
    }
    Ok(())
}
