//! What a request is to be approved on, in either flow: its account, and the client's terms or less
//! by RFC 9396.

use gatepass_model::{
    ClusterAccess, CredentialKind, Permission, Scope, Terms, Username, client::Client,
    confinement::details, project, request::Authorization,
};
use gatepass_pages::Fields;

use super::Error;
use crate::Edge;

pub async fn read(
    edge: &Edge,
    client: &Client,
    fields: &Fields,
    asked: Authorization,
) -> Result<(Terms, Authorization), Error> {
    let run_as = read_run_as(edge, client, fields, &asked.scope)?;
    Ok((read_terms(edge, client, fields, &asked.scope).await?, Authorization { run_as, ..asked }))
}

fn read_run_as(
    edge: &Edge,
    client: &Client,
    fields: &Fields,
    scope: &Scope,
) -> Result<Option<Username>, Error> {
    let name = match fields.all("run_as")[..] {
        [] | [""] => return Ok(None),
        [typed] => project::name(typed)?,
        _ => return Err(Error::request("A grant acts as one account, so send run_as once.")),
    };
    edge.features.projects.check(&name, client).map_err(Error::request)?;
    if scope.has(&Permission::X509) {
        return Err(Error::new("invalid_scope", "A shared account gets no X.509 certificate."));
    }
    Ok(Some(name))
}

async fn read_terms(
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
