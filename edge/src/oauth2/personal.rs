//! Reads a request for a personal grant, which is the same with a browser and in the device flow.

use std::net::IpAddr;

use gatepass_config::Personal;
use gatepass_model::{
    CredentialKind, Permission, Scope, Terms,
    personal::{self, Computer, KeyBinding},
    request::Authorization,
    text::{self, non_empty},
    time::DAY,
};
use gatepass_pages::Fields;
use gatepass_ssh::UserKey;

use super::{Error, resources};
use crate::Edge;

/// What it gives has no redirect URI, challenge or nonce.
pub fn read_request(
    edge: &Edge,
    terms: &Terms,
    fields: &Fields,
    address: IpAddr,
) -> Result<Authorization, Error> {
    let config = edge
        .features
        .personal
        .as_ref()
        .ok_or_else(|| Error::client("This site does not offer personal grants."))?;
    let ssh = edge.features.clusters.accesses().filter(|access| access.kind == CredentialKind::Ssh);
    let allowed = [Permission::RENEWAL].into_iter().chain(ssh.map(Permission::from));
    let mut scope = read_scope(fields, &allowed.collect())?;
    scope.extend(resources::read_request(edge, fields, terms, false)?.iter().cloned());
    let seconds = read_days(fields, config)? * DAY;
    let renews = scope.has(&Permission::RENEWAL);

    let mut computer = read_computer(fields, config, address)?;
    if renews && config.needs_network(seconds) {
        let own = computer.network();
        computer.binding.source_network.get_or_insert(own);
    }
    let narrowed = terms.clone().only_from(computer.binding.source_network);
    if scope.clusters().iter().any(|id| narrowed.ssh(id).is_none()) {
        return Err(Error::request("This site allows no logins from that source network."));
    }
    Ok(Authorization {
        scope,
        renew_until: renews.then(|| edge.clock.now() + seconds),
        computer: Some(Box::new(computer)),
        ..Authorization::default()
    })
}

fn read_scope(fields: &Fields, allowed: &Scope) -> Result<Scope, Error> {
    let scope = if fields.has("scope") {
        // Many clients ask every site for these. An ID token would not be tied to the key.
        let ignored = [Permission::OPENID, Permission::PROFILE, Permission::EMAIL];
        Scope::from_names(fields.get("scope")).without_unavailable(&ignored, allowed)
    } else {
        allowed.clone()
    };
    if !allowed.covers(&scope) || scope.clusters().is_empty() {
        return Err(Error::new(
            "invalid_scope",
            format!("A personal grant needs a cluster, and may ask for: {allowed}."),
        ));
    }
    Ok(scope)
}

fn read_days(fields: &Fields, config: &Personal) -> Result<i64, Error> {
    let longest = config.max_days.get().into();
    match non_empty(text::trim(fields.get("days"))).map_or(Ok(longest), str::parse::<i64>) {
        Ok(days @ 1..) => Ok(days.min(longest)),
        _ => Err(Error::request("days must be a whole number, of 1 or more.")),
    }
}

fn read_computer(fields: &Fields, config: &Personal, address: IpAddr) -> Result<Computer, Error> {
    let key = UserKey::find(fields.get("public_key"))
        .map_err(|error| Error::request(text::sentence(error)))?;
    if config.require_security_key && !key.is_security_key() {
        return Err(Error::request(
            "This site needs a FIDO key. Make one with `ssh-keygen -t ecdsa-sk`, and give it to gatepass-login with --key.",
        ));
    }
    let source_network =
        non_empty(fields.get("source_network")).map(personal::source_network).transpose()?;
    let name = text::line("computer", "The computer's name", fields.get("computer"), 64)?;
    Ok(Computer {
        name: non_empty(name).unwrap_or_else(|| address.to_string()),
        address,
        binding: KeyBinding { fingerprint: key.fingerprint(), source_network },
    })
}
