//! The staff's web app. It is a gRPC client like any other, and acts only for a signed-in session.

mod chart;
mod confirm;
mod gateway;
mod gateways;
mod ledger;
mod overview;
mod return_to;
mod session;
mod sign_in;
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
    Fault, Reason,
    registry::{
        gateway_admin_service_client::GatewayAdminServiceClient,
        staff_session_service_client::StaffSessionServiceClient,
    },
    transactions::ledger_service_client::LedgerServiceClient,
};
use gatepass_rpc::{Channel, Dialer, Role};
use gatepass_server::{Component, Readiness};
use maud::{Markup, html};

struct App {
    site: Site,
    registry: Channel,
}

/// Loads every file, and connects to nothing until it serves.
pub fn prepare(config: &WebConfig, services: &Services, site: &SiteConfig) -> Result<Component> {
    let dialer = Dialer::new(Role::AdminUi, services, &config.identity)?;
    let site = Site::new(site, config.public_url.path())?;
    let app = Arc::new(App { site: site.clone(), registry: dialer.channel(Role::Registry)? });

    let pages = [
        ("/", get(overview::show)),
        ("/sign-in", get(sign_in::form).post(sign_in::with_password)),
        ("/sign-in/as-user", get(sign_in::begin_as_user)),
        ("/signed-in", get(sign_in::finish_as_user)),
        ("/sign-out", post(sign_in::sign_out)),
        ("/dismiss", get(overview::confirm).post(overview::dismiss)),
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
    let readiness = Readiness::new(Arc::clone(&app), async |app| app.registry.check_health().await);
    config.serve("admin-ui", router.with_state(app), readiness, move |_, refusal| {
        let fault = Fault::new(Reason::Unspecified, &refusal.message);
        let body = html! {
            h1 { "That did not work" }
            (widgets::notice(Some(&fault), &[]))
            p { a href=(site.path("/")) { "Go to the overview" } }
        };
        site.wide("That did not work", &session::navigation(&site, ""), &body).into_response()
    })
}

impl App {
    /// People's computers and these pages have no page of their own, so their names lead to their grants.
    fn gateway_link(&self, consumer_key: &str, name: &str) -> Markup {
        let (page, field) =
            if [ConsumerKey::COMPUTERS, ConsumerKey::STAFF_PAGES].contains(&consumer_key) {
                ("/users", "gateway")
            } else {
                ("/gateway", "key")
            };
        html! { a href=(self.link(page, &[(field, consumer_key)])) { (widgets::name(name)) } }
    }

    fn sessions(&self) -> StaffSessionServiceClient<Channel> {
        StaffSessionServiceClient::new(self.registry.clone())
    }

    fn gateways(&self) -> GatewayAdminServiceClient<Channel> {
        GatewayAdminServiceClient::new(self.registry.clone()).max_decoding_message_size(usize::MAX)
    }

    /// The registry checks the session, and asks transactions.
    fn ledger(&self) -> LedgerServiceClient<Channel> {
        LedgerServiceClient::new(self.registry.clone())
    }

    /// The path of a page, with the parameters that are not empty.
    fn link(&self, route: &str, parameters: &[(&str, &str)]) -> String {
        let set = parameters.iter().filter(|(_, value)| !value.is_empty());
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(set).finish();
        format!("{}{}{query}", self.site.path(route), if query.is_empty() { "" } else { "?" })
    }
}
