//! Where people land who have typed an address from memory.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    extract::State,
    routing::{MethodRouter, get},
};
use gatepass_pages::see_other;
use maud::{Markup, html};

use crate::{Edge, Shared};

/// The two bases are the paths at which each protocol's requests arrive.
pub fn routes(
    edge: &Edge,
    base: &str,
    oauth2_base: Option<&str>,
) -> BTreeMap<String, MethodRouter<Arc<Edge>>> {
    let mut routes = BTreeMap::new();
    for parent in ["", base].into_iter().chain(oauth2_base) {
        for path in
            [parent.to_owned(), format!("{parent}/")].into_iter().filter(|it| !it.is_empty())
        {
            routes.insert(path, get(show));
        }
        for (page, url) in [("account", edge.account_url()), ("device", device_url(edge))] {
            let Some(url) = url else { continue };
            let go = get(async move || see_other(&url));
            routes.insert(format!("{parent}/{page}/"), go.clone());
            if Some(parent) != oauth2_base {
                routes.insert(format!("{parent}/{page}"), go);
            }
        }
    }
    routes
}

/// The pages that a person can go to by themselves.
pub fn links(edge: &Edge) -> Markup {
    html! { ul #pages {
        @if let Some(url) = edge.account_url() { li { a href=(url) { "See and end access to your account" } } }
        @if let Some(url) = device_url(edge) { li { a href=(url) { "Enter a code from your terminal" } } }
        li { a href=(edge.site.path("/register")) { "Register a gateway" } }
    } }
}

async fn show(State(edge): Shared) -> Markup {
    edge.site.card("Welcome", &html! {
        h1 { "Welcome" }
        p { "To let a gateway act for you, start at that gateway. It will send you here to approve." }
        (links(&edge))
        p.quiet { (edge.site.help()) }
    })
}

fn device_url(edge: &Edge) -> Option<String> {
    let oauth2 = edge.features.oauth2.as_ref().filter(|_| edge.features.has_device_flow())?;
    Some(oauth2.url.join("/device").into())
}
