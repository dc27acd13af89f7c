//! The terms that a request is to be approved on: the client's, or less by RFC 9396.

use gatepass_model::{
    ClusterAccess, CredentialKind, Scope, Terms, client::Client, confinement::details,
};
use gatepass_pages::Fields;

use super::Error;
use crate::Edge;

pub async fn read_terms(
    edge: &Edge,
    client: &Client,
    fields: &Fields,
    scope: &Scope,
) -> Result<Terms, Error> {
    let invalid = |why: String| Error::new("invalid_authorization_details", why);
    let widest = client.terms();
    let terms = widest
        .clone()
        .narrowed_by(fields.get(details::FIELD), scope)
        .map_err(|why| invalid(why.message))?;
    // Only a seal keeps terms with a grant.
    if terms.confined && !edge.seals_requests().await? {
        return Err(invalid(
            "This site does not seal its grants, so it cannot confine one.".to_owned(),
        ));
    }
    for id in scope.services() {
        let allowed = edge.features.check_resource(id, &terms, client.gateway().is_some());
        allowed.map_err(|why| Error::new("invalid_target", why))?;
    }
    if terms.allowed_of(scope) != *scope {
        return Err(Error::new(
            "invalid_scope",
            "A confined grant gets no Slurm token and no X.509 certificate.",
        ));
    }
    for &kind in CredentialKind::ALL {
        for cluster in scope.clusters_by(kind).cloned() {
            let checked = edge.features.clusters.check_confinement(
                &ClusterAccess { cluster, kind },
                &terms,
                client.gateway().is_some(),
            );
            checked.map_err(|why| Error::new("invalid_scope", why))?;
        }
    }
    Ok(terms)
}
