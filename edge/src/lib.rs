//! The public protocols and pages. The edge keeps no state, and has no database and no CA code.

mod account;
mod callback;
mod home;
mod keys;
mod oauth1;
mod oauth2;
mod offer;
mod registration;
mod seals;
mod session;
mod sign_in;

use std::{net::IpAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use axum::{
    extract::Request,
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use gatepass_config::{Features, PublicUrl, Services};
use gatepass_model::{ConsumerKey, client::Client, gateway::Gateway};
use gatepass_pages::{HttpError, Site, SiteConfig, WebConfig};
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        ReportBadSignatureRequest, access_service_client::AccessServiceClient,
        flow_service_client::FlowServiceClient,
    },
};
use gatepass_rpc::{Channel, Clients, Dialer, Role};
use gatepass_server::{Clock, Component, Readiness};

struct Edge {
    site: Site,
    url: PublicUrl,
    features: Features,
    clients: Clients,
    registry: Channel,
    transactions: Channel,
    issuer: Channel,
    keys: keys::Keys,
    offer: offer::Offer,
    cluster_list: oauth2::clusters::ClusterList,
    krl: oauth2::krl::LastList,
    followers: oauth2::revocations::Followers,
    request_keys: seals::RequestKeys,
    clock: Clock,
}

type Shared = axum::extract::State<Arc<Edge>>;

/// Loads every file, and connects to nothing until it serves.
pub fn prepare(
    config: &WebConfig,
    services: &Services,
    features: &Features,
    site: &SiteConfig,
) -> Result<Component> {
    let dialer = Dialer::new(Role::Edge, services, &config.identity)?;
    let registry = dialer.channel(Role::Registry)?;
    let edge = Arc::new(Edge {
        site: Site::new(site, config.public_url.path())?,
        url: config.public_url.clone(),
        features: features.clone(),
        clients: Clients::new(registry.clone(), features),
        registry,
        transactions: dialer.channel(Role::Transactions)?,
        issuer: dialer.channel(Role::Issuer)?,
        keys: keys::Keys::default(),
        offer: offer::Offer::default(),
        cluster_list: oauth2::clusters::ClusterList::default(),
        krl: oauth2::krl::LastList::default(),
        followers: oauth2::revocations::Followers::default(),
        request_keys: seals::RequestKeys::default(),
        clock: Clock::system(),
    });

    let base = config.local_path()?;
    let endpoints = [
        ("/initiate", get(oauth1::initiate).post(oauth1::initiate)),
        ("/authorize", get(sign_in::show).post(sign_in::submit)),
        ("/token", get(oauth1::token).post(oauth1::token)),
        ("/getcert", get(oauth1::getcert).post(oauth1::getcert)),
        ("/register", get(registration::form::show).post(registration::form::submit)),
        ("/federated", get(sign_in::provider_callback)),
    ];
    let mut router = edge.site.router(base);
    for (route, handler) in endpoints {
        router = router.route(&format!("{base}{route}"), handler);
    }
    let oauth2_base = edge.oauth2_path(config)?;
    if let Some(base) = &oauth2_base {
        for (route, handler) in oauth2::routes(features) {
            router = router.route(&format!("{base}{route}"), handler);
        }
    }
    for (path, handler) in home::routes(&edge, base, oauth2_base.as_deref()) {
        router = router.route(&path, handler);
    }
    // An issuer with no path has had the same route already.
    if let Some(oauth2) = features.oauth2.as_ref().filter(|oauth2| !oauth2.url.path().is_empty()) {
        let (path, handler) = oauth2::metadata_route(&oauth2.url);
        router = router.route(&path, handler);
    }
    let router = router.route_layer(middleware::from_fn(answer_ping)).with_state(Arc::clone(&edge));

    // With the CA down the edge still has a job: to say so, and to hand over what was issued.
    let readiness = Readiness::new(Arc::clone(&edge), async |edge| {
        let Edge { registry, transactions, issuer, .. } = &*edge;
        tokio::try_join!(registry.check_health(), transactions.check_health(), issuer.ask_health())
            .map(drop)
    });
    let (base, for_tasks) = (base.to_owned(), Arc::clone(&edge));
    let component = config.serve("edge", router, readiness, move |route, refusal| {
        let (parent, endpoint) = route.rsplit_once('/').unwrap_or_default();
        match endpoint {
            "initiate" | "token" | "getcert" if parent == base => {
                oauth1::Problem::from(refusal).into_response()
            }
            "register" if parent != base => oauth2::Error::from(refusal).into_response(),
            _ if oauth2::is_for_programs(endpoint) => oauth2::Error::from(refusal).into_response(),
            _ => edge.refused(refusal),
        }
    })?;
    Ok(component
        .with_periodic_task(
            "revocations",
            Duration::from_millis(250),
            Arc::clone(&for_tasks),
            async |edge| edge.watch_revocations().await,
        )
        .with_periodic_task("request keys", Duration::from_secs(1), for_tasks, async |edge| {
            edge.refresh_request_keys().await
        }))
}

fn parse_client_id(id: &str) -> Result<ConsumerKey, Fault> {
    id.parse().map_err(|_| Fault::new(Reason::GatewayUnknown, "No gateway has this consumer key."))
}

async fn answer_ping(request: Request, next: Next) -> Response {
    match request.uri().query() {
        Some(query) if query.split('=').next() == Some("ping") && !query.contains('&') => {
            StatusCode::NO_CONTENT.into_response()
        }
        _ => next.run(request).await,
    }
}

impl Edge {
    /// Where OAuth 2 requests arrive. A proxy that moves `/oauth` moves its neighbour with it.
    fn oauth2_path(&self, config: &WebConfig) -> Result<Option<String>> {
        let Some(oauth2) = &self.features.oauth2 else { return Ok(None) };
        let parent = |path: &str| {
            path.rsplit_once('/').map_or(String::new(), |(parent, _)| parent.to_owned())
        };
        let beside = oauth2.url.path().strip_prefix(&parent(self.url.path()));
        let beside = beside.filter(|_| oauth2.url.origin() == self.url.origin());
        let beside = beside.with_context(|| {
            format!(
                "`oauth2.url` must be beside `edge.public_url`, such as {}",
                self.url.sibling("oauth2")
            )
        })?;
        let path = format!("{}{beside}", parent(config.local_path()?));
        ensure!(path != config.local_path()?, "`oauth2.url` must differ from `edge.public_url`");
        Ok(Some(path))
    }

    async fn client(&self, id: &str) -> Result<Client, Fault> {
        self.clients.find(&parse_client_id(id)?).await
    }

    async fn gateway(&self, consumer_key: &str) -> Result<Gateway, Fault> {
        self.clients.gateway(&parse_client_id(consumer_key)?).await
    }

    async fn report_bad_signature(&self, client: &ConsumerKey, from: IpAddr) {
        tracing::info!(gateway = &**client, %from, "a request had a bad signature or secret");
        let request = ReportBadSignatureRequest {
            consumer_key: client.to_string(),
            address: from.to_string(),
        };
        if let Err(status) = self.flow().report_bad_signature(request).await {
            tracing::warn!(error = status.message(), "a bad signature was not counted");
        }
    }

    /// The user's own page, which is there only with OAuth 2.
    fn account_url(&self) -> Option<String> {
        Some(self.features.oauth2.as_ref()?.url.join("/account").into())
    }

    fn flow(&self) -> FlowServiceClient<Channel> {
        FlowServiceClient::new(self.transactions.clone())
    }

    fn access(&self) -> AccessServiceClient<Channel> {
        // The revocation list must arrive however long it is.
        AccessServiceClient::new(self.transactions.clone()).max_decoding_message_size(usize::MAX)
    }

    fn refused(&self, refusal: &HttpError) -> Response {
        let title = refusal.status.canonical_reason().unwrap_or_default();
        self.site.problem(title, &refusal.message, &home::links(self)).into_response()
    }
}
