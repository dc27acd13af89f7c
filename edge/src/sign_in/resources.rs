//! What the user is asked to approve of storage or an API, in words.

use gatepass_model::{Action, ResourceId, Scope, Storage, Terms};
use gatepass_pages::widgets::name;
use maud::{Markup, html};

use super::{terms::listed, whose::Whose};
use crate::Edge;

pub fn show(
    edge: &Edge,
    whose: Whose<'_>,
    id: &ResourceId,
    scope: &Scope,
    terms: &Terms,
) -> Markup {
    let resource = edge.features.resources.get(id);
    let own = || scope.iter().filter(|each| each.service() == Some(id));
    let folders = |wanted: Storage| -> Vec<_> {
        let paths = own().filter(|each| each.action == Action::Storage(wanted));
        let paths = paths.filter_map(|each| each.path.as_ref());
        paths.map(|path| whose.path(&path.to_string())).collect()
    };
    let (read, changed, mut added) =
        (folders(Storage::Read), folders(Storage::Modify), folders(Storage::Create));
    added.retain(|path| !changed.contains(path));
    html! {
        li {
            "Use " b { (name(resource.map_or(id, |it| &it.name))) } " as " (whose.you()) ":"
            ul {
                @for (verb, paths) in [("Read files in ", read), ("Add new files to ", added), ("Add, change and delete files in ", changed)] {
                    @if !paths.is_empty() { li { (verb) (listed(&paths, " and ")) "." } }
                }
                @for permission in own() {
                    @match &permission.action {
                        Action::Call(scope) => li { (name(resource.and_then(|it| it.scopes.get(scope)).unwrap_or(scope).trim_end_matches('.'))) "." },
                        Action::LogIn(cluster) => li {
                            b { "The service logs in as " (whose.you()) " by SSH" @if let Some(cluster) = edge.features.clusters.name_of(cluster) { " on " (name(cluster)) } }
                            ", where it can do all that " (whose.you()) " can."
                        },
                        _ => {}
                    }
                }
            }
            @if let Some(resource) = resource {
                div.quiet { "Each token that it gets works for up to " b { (resource.lifetimes().max.within(terms.max_lifetime)) } ", even if you end its access meanwhile." }
            }
        }
    }
}
