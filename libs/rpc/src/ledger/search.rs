//! A search of the ledger as people type it, on a page or on the command line.

use futures_util::{Stream, stream};
use gatepass_model::{CredentialKind, ledger, paging::MAX_PAGE_SIZE, text::trim, time::parse_span};
use gatepass_proto::{
    Fault,
    convert::optional,
    in_session,
    registry::{ListGatewaysRequest, gateway_admin_service_client::GatewayAdminServiceClient},
    transactions::{
        EntryKind, LedgerEntry, QueryLedgerRequest, ledger_service_client::LedgerServiceClient,
    },
};

use crate::Channel;

/// An empty field matches everything.
pub struct Search<'a> {
    pub user: &'a str,
    /// A consumer key, or part of a name that a gateway has or had.
    pub gateway: &'a str,
    pub serial: &'a str,
    /// A kind of entry or of credential, `credential` for any, or `failure`.
    pub kind: &'a str,
    pub since: &'a str,
    /// A date includes its whole day.
    pub until: &'a str,
    pub entry: &'a str,
    pub grant: &'a str,
    pub cluster: &'a str,
}

impl Search<'_> {
    /// An administrator has no `session`.
    pub async fn request(
        &self,
        registry: Channel,
        session: &str,
    ) -> Result<QueryLedgerRequest, Fault> {
        let span =
            |field, text| if trim(text).is_empty() { Ok((0, 0)) } else { parse_span(field, text) };
        let id = Some(trim(self.entry)).filter(|id| !id.is_empty()).map_or(Ok(0), str::parse);
        let kinds = read_kinds(trim(self.kind))?;
        let (since, until) = (span("since", self.since)?.0, span("until", self.until)?.1);
        if until != 0 && since >= until {
            return Err(Fault::invalid("until", "The last date is before the first."));
        }
        Ok(QueryLedgerRequest {
            username: trim(self.user).to_owned(),
            consumer_keys: self.consumer_keys(registry, session).await?,
            serial: self.serial.to_owned(),
            // A service of an earlier release reads only this.
            kind: kinds.first().copied().unwrap_or_default(),
            kinds,
            grant_id: self.grant.to_owned(),
            cluster: self.cluster.to_owned(),
            since,
            until,
            id: id.map_err(|_| Fault::invalid("entry", "An entry's id is a number."))?,
            ..QueryLedgerRequest::default()
        })
    }

    async fn consumer_keys(&self, registry: Channel, session: &str) -> Result<Vec<String>, Fault> {
        let search = trim(self.gateway).to_owned();
        if search.is_empty() {
            return Ok(Vec::new());
        }
        let request = ListGatewaysRequest {
            search: search.clone(),
            by_name: true,
            page_size: MAX_PAGE_SIZE,
            ..Default::default()
        };
        let found = GatewayAdminServiceClient::new(registry)
            .list_gateways(in_session(request, session))
            .await?
            .into_inner();
        let keys: Vec<_> = found.gateways.into_iter().map(|gateway| gateway.consumer_key).collect();
        // With no match, the text itself is the key, and finds nothing rather than everything.
        if keys.is_empty() || keys.contains(&search) {
            return Ok(vec![search]);
        }
        if !found.next_page_token.is_empty() {
            return Err(Fault::invalid(
                "gateway",
                "More than 500 gateways match. Give more of the name.",
            ));
        }
        Ok(keys)
    }
}

fn read_kinds(typed: &str) -> Result<Vec<i32>, Fault> {
    let kinds = match (typed, typed.replace('.', "").parse()) {
        ("credential", _) => CredentialKind::entry_kinds(),
        ("failure", _) => vec![ledger::EntryKind::FailedSignIn, ledger::EntryKind::Unfinished],
        (_, Ok(credential)) => vec![CredentialKind::entry_kind(credential)],
        _ => optional(&typed.replace([' ', '-'], "_"))?.into_iter().collect(),
    };
    Ok(kinds.into_iter().map(|kind| EntryKind::from(kind).into()).collect())
}

/// Every page of a query, newest first.
pub fn pages(
    ledger: Channel,
    request: QueryLedgerRequest,
    session: String,
) -> impl Stream<Item = Result<Vec<LedgerEntry>, Fault>> {
    let first = QueryLedgerRequest { page_size: MAX_PAGE_SIZE, ..request };
    stream::try_unfold(
        ((LedgerServiceClient::new(ledger), session), Some(first)),
        |((mut client, session), request)| async move {
            let Some(request) = request else { return Ok(None) };
            let page =
                client.query_ledger(in_session(request.clone(), &session)).await?.into_inner();
            let next = Some(QueryLedgerRequest { page_token: page.next_page_token, ..request });
            Ok(Some((
                page.entries,
                ((client, session), next.filter(|next| !next.page_token.is_empty())),
            )))
        },
    )
}
