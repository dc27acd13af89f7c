//! The staff's web app. It is a gRPC client like any other, and acts only for a signed-in session.

mod chart;
mod gateway;
mod gateways;
mod ledger;
mod overview;
mod session;
mod users;

use std::sync::Arc;

use anyhow::Result;
use axum::{
    response::IntoResponse,
    routing::{get, post},
};
use gatepass_config::Services;
use gatepass_model::ConsumerKey;
use gatepass_pages::{Site, SiteConfig, WebConfig, widgets};
use gatepass_proto::{
    registry::gateway_admin_service_client::GatewayAdminServiceClient,
    transactions::ledger_service_client::LedgerServiceClient,
};
use gatepass_rpc::{Channel, Dialer, Role};
use gatepass_server::{Component, Readiness};
use maud::{Markup, html};

struct App {
    site: Site,
    registry: Channel,
    transactions: Channel,
}

/// Loads every file, and connects to nothing until it serves.
pub fn prepare(config: &WebConfig, services: &Services, site: &SiteConfig) -> Result<Component> {
    let dialer = Dialer::new(Role::AdminUi, services, &config.identity)?;
    let site = Site::new(site, config.public_url.path())?;
    let app = Arc::new(App {
        site: site.clone(),
        registry: dialer.channel(Role::Registry)?,
        transactions: dialer.channel(Role::Transactions)?,
    });

    let pages = [
        ("/", get(overview::show)),
        ("/sign-in", get(session::form).post(session::sign_in)),
        ("/sign-out", post(session::sign_out)),
        ("/dismiss", post(overview::dismiss)),
        ("/queue", get(gateways::queue)),
        ("/gateways", get(gateways::list)),
        ("/gateway", get(gateway::show).post(gateway::change)),
        ("/ledger", get(ledger::show)),
        ("/ledger.csv", get(ledger::download)),
        ("/users", get(users::show).post(users::act)),
    ];
    let base = config.local_path()?;
    let mut router = site.router(base);
    for (route, handler) in pages {
        router = router.route(&format!("{base}{route}"), handler);
    }
    if !base.is_empty() {
        router = router.route(base, get(overview::show));
    }
    let readiness = Readiness::new(Arc::clone(&app), async |app| {
        tokio::try_join!(app.registry.check_health(), app.transactions.check_health()).map(drop)
    });
    config.serve("admin-ui", router.with_state(app), readiness, move |_, refusal| {
        let back = html! { p { a href=(site.path("/")) { "Go to the overview" } } };
        site.problem("That did not work", &refusal.message, &back).into_response()
    })
}

impl App {
    /// People's computers have no page of their own, so their names lead to the personal grants.
    fn gateway_link(&self, consumer_key: &str, name: &str) -> Markup {
        let (page, field) = if consumer_key == ConsumerKey::COMPUTERS {
            ("/users", "gateway")
        } else {
            ("/gateway", "key")
        };
        html! { a href=(self.link(page, &[(field, consumer_key)])) { (widgets::name(name)) } }
    }

    fn gateways(&self) -> GatewayAdminServiceClient<Channel> {
        GatewayAdminServiceClient::new(self.registry.clone())
    }

    fn ledger(&self) -> LedgerServiceClient<Channel> {
        LedgerServiceClient::new(self.transactions.clone())
    }

    /// The path of a page, with the parameters that are not empty.
    fn link(&self, route: &str, parameters: &[(&str, &str)]) -> String {
        let set = parameters.iter().filter(|(_, value)| !value.is_empty());
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(set).finish();
        format!("{}{}{query}", self.site.path(route), if query.is_empty() { "" } else { "?" })
    }
}
