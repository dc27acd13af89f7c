//! The demo gateway, registered and started.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result};
use gatepass_client::{Client, Options, oauth2};
use gatepass_config::files;
use gatepass_demo_gateway::{Clients, NAME, REDIRECT_ROUTE};
use gatepass_model::ClusterAccess;
use gatepass_pages::WebConfig;
use gatepass_proto::registry::{
    EditGatewayRequest, GatewayDetails, GatewayStatus, ImportGatewayRequest,
    edit_gateway_request::Urls, import_service_client::ImportServiceClient,
};
use gatepass_server::{Clock, Running};
use rcgen::{KeyPair, PKCS_RSA_SHA256};

use crate::{admin::Admin, config::Config, setup::once};

pub struct Demo {
    pub url: String,
    pub running: Running,
    /// The gateway's own clients, for a first run with no browser.
    pub clients: Arc<Clients>,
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
        let options = Options { ca_file: Some(ca_file), ..Options::default() };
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
        let clients = Arc::new(Clients {
            oauth1: Client::new(&service_url, &consumer_key, key.as_bytes(), options.clone())?,
            oauth2: oauth2::Client::new(&oauth2_url, &consumer_key, key.as_bytes(), options)?,
            scopes: offered.into_iter().filter_map(|(scope, on)| on.then_some(scope)).collect(),
            account_url: format!("{oauth2_url}/account"),
        });
        let web = WebConfig {
            public_url: url.parse().map_err(anyhow::Error::msg)?,
            path: None,
            ..edge.clone()
        };
        let running = gatepass_demo_gateway::prepare(&web, Arc::clone(&clients))?.serve(listener);
        Ok(Self { url, running, clients })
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
