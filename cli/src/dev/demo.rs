//! The demo gateway: registered, started, and taken once through the flow.

use std::path::Path;

use anyhow::{Context, Result};
use gatepass_client::{Client, Options, oauth2};
use gatepass_clock::Clock;
use gatepass_config::files;
use gatepass_demo_gateway::{Clients, NAME, REDIRECT_ROUTE};
use gatepass_model::{ClusterAccess, time};
use gatepass_pages::WebConfig;
use gatepass_pkix::CertificateSummary;
use gatepass_proto::registry::{
    EditGatewayRequest, GatewayDetails, GatewayStatus, ImportGatewayRequest,
    edit_gateway_request::Urls, import_service_client::ImportServiceClient,
};
use gatepass_server::Running;
use rcgen::{KeyPair, PKCS_RSA_SHA256};
use reqwest::{Certificate, header::LOCATION, redirect};
use url::Url;

use crate::{admin::Admin, config::Config, setup::once};

pub struct Demo {
    pub url: String,
    pub running: Running,
    client: Client,
    browser: reqwest::Client,
}

impl Demo {
    pub async fn start(config: &Config, dir: &Path, admin: &Admin, id: &str) -> Result<Self> {
        let (key_file, port_file, ca_file) =
            (dir.join("demo/private.key"), dir.join("demo/port"), dir.join("ca.pem"));
        files::create_private_dir(&dir.join("demo"))?;
        once(&key_file, |path| {
            files::write_private(path, KeyPair::generate_for(&PKCS_RSA_SHA256)?.serialize_pem())
        })?;
        let key = files::read_text(&key_file)?;
        let listener = super::bind_if_free(
            files::read_text(&port_file).ok().and_then(|port| port.parse().ok()),
        )?;
        let port = listener.local_addr()?.port();
        files::write_public(&port_file, port.to_string())?;

        let (url, consumer_key) =
            (format!("https://localhost:{port}"), format!("gatepass-demo-{id}"));
        register(admin, &consumer_key, &url, KeyPair::from_pem(&key)?.public_key_pem()).await?;

        let edge = config.edge.as_ref().context("the config has no `[edge]` section")?;
        let (service_url, oauth2_url) =
            (edge.public_url.to_string(), edge.public_url.sibling("oauth2"));
        let options = Options { ca_file: Some(ca_file.clone()), ..Options::default() };
        let client = || Client::new(&service_url, &consumer_key, key.as_bytes(), options.clone());
        let offered = [
            (oauth2::OFFLINE_ACCESS, true),
            (
                oauth2::SSH,
                config
                    .features
                    .clusters
                    .accesses()
                    .any(|access| access == ClusterAccess::default_ssh()),
            ),
            (oauth2::GETCERT, config.features.oauth2.as_ref().is_some_and(|oauth2| oauth2.getcert)),
        ];
        let clients = Clients {
            oauth1: client()?,
            oauth2: oauth2::Client::new(
                &oauth2_url,
                &consumer_key,
                key.as_bytes(),
                options.clone(),
            )?,
            scopes: offered.into_iter().filter_map(|(scope, on)| on.then_some(scope)).collect(),
            account_url: format!("{oauth2_url}/account"),
        };
        let web = WebConfig {
            public_url: url.parse().map_err(anyhow::Error::msg)?,
            path: None,
            ..edge.clone()
        };
        let roots = Certificate::from_pem_bundle(&files::read(&ca_file)?)?;
        Ok(Self {
            url,
            running: gatepass_demo_gateway::prepare(&web, clients)?.serve(listener),
            client: client()?,
            browser: reqwest::Client::builder()
                .no_proxy()
                .tls_certs_only(roots)
                .redirect(redirect::Policy::none())
                .build()?,
        })
    }

    /// Plays the user's browser between the gateway's two calls, and describes the certificate.
    pub async fn first_certificate(&self, username: &str, password: &str) -> Result<String> {
        let pending =
            self.client.request_certificate(&format!("{}/callback", self.url), None).await?;
        let sign_in =
            self.browser.post(&pending.url).form(&[("username", username), ("password", password)]);
        let answer = sign_in.send().await.map_err(reqwest::Error::without_url)?;
        let callback = answer
            .headers()
            .get(LOCATION)
            .with_context(|| format!("the sign-in was answered with {}", answer.status()))?;
        let callback = Url::parse(callback.to_str()?)?;
        let parameter =
            |name| callback.query_pairs().find(|(key, _)| key == name).unwrap_or_default().1;
        let credential = self
            .client
            .get_certificate(&pending, &parameter("oauth_token"), &parameter("oauth_verifier"))
            .await?;

        let CertificateSummary { subject, issuer, serial, not_after, .. } =
            CertificateSummary::from_der(&credential.chain[0])?;
        let (username, until) = (&credential.username, time::minute(not_after));
        Ok(format!(
            "The demo gateway got a certificate for {username}:\n\n  subject  {subject}\n  issuer   {issuer}\n  serial   {serial}\n  expires  {until}\n\n{}",
            credential.chain_pem()
        ))
    }
}

/// An import takes a chosen consumer key and can be repeated, which is what each start needs.
async fn register(admin: &Admin, consumer_key: &str, url: &str, public_key: String) -> Result<()> {
    let (home_url, error_url) = (format!("{url}/"), format!("{url}/"));
    let details = GatewayDetails {
        name: NAME.to_owned(),
        home_url: home_url.clone(),
        error_url: error_url.clone(),
        email: "demo@localhost".to_owned(),
    };
    let request = ImportGatewayRequest {
        consumer_key: consumer_key.to_owned(),
        details: Some(details),
        public_key: public_key.into(),
        status: GatewayStatus::Approved.into(),
        approver: "dev".to_owned(),
        decided_at: Clock::system().now(),
        ..ImportGatewayRequest::default()
    };
    let is_new = !ImportServiceClient::new(admin.registry.clone())
        .import_gateway(request)
        .await?
        .get_ref()
        .already_present;
    let edit = EditGatewayRequest {
        consumer_key: consumer_key.to_owned(),
        home_url: Some(home_url),
        error_url: Some(error_url),
        redirect_uris: Some(Urls { urls: vec![format!("{url}{REDIRECT_ROUTE}")] }),
        renewal_days: is_new.then_some(30),
        ssh: is_new.then_some(true),
        ..EditGatewayRequest::default()
    };
    admin.gateways().edit_gateway(edit).await?;
    Ok(())
}
