//! Renewals: a refresh and then a certificate, with no user and no MyProxy.

use anyhow::{Context, Result};
use gatepass_client::{
    Options, UserKey,
    oauth2::{Client, GETCERT, OFFLINE_ACCESS},
};
use gatepass_config::files;
use parking_lot::Mutex;
use serde_json::Value;

use crate::{
    Arguments,
    flow::{CALLBACK, Gateway, token_in},
    http::redirected,
    measure::{Laps, repeat},
};

pub async fn run(gateway: &Gateway, arguments: &Arguments) -> Result<Value> {
    let options = Options { ca_file: Some(arguments.edge_ca.clone()), ..Options::default() };
    let client = Client::new(
        gateway.url.join("/oauth2")?.as_str(),
        &arguments.consumer_key,
        &files::read(&arguments.key_file)?,
        options,
    )?;
    let (key, untimed, mut grants) = (UserKey::generate().await?, Laps::default(), Vec::new());
    for _ in 0..arguments.concurrency {
        let pending = client.request_authorization(CALLBACK, &[GETCERT, OFFLINE_ACCESS])?;
        let token = token_in(&redirected(gateway.http.get(&pending.url)).await?)?;
        let callback = gateway.sign_in(&untimed, gateway.load_page(&untimed, token).await?).await?;
        grants.push(client.get_grant(&pending, &callback).await?);
    }
    let grants = Mutex::new(grants);
    let renew = async |laps: &Laps| {
        let mut grant = grants.lock().pop().context("no grant is left")?;
        laps.time("refresh", client.renew(&mut grant)).await?;
        // The client library checks that the certificate is for the key.
        let credential =
            laps.time("getcert", client.get_certificate_for(key.clone(), &grant, None)).await?;
        grants.lock().push(grant);
        gateway.subject.signed(&credential.chain[0]).map(drop)
    };
    Ok(repeat(arguments.count, arguments.concurrency, renew).await)
}
