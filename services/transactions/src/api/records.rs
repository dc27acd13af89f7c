//! For staff: the ledger, and the grants and suspensions that now stand.

use futures_util::{StreamExt, TryStreamExt, stream};
use gatepass_model::{
    CredentialKind, Invalid,
    ledger::EntryKind,
    paging::{MAX_PAGE_SIZE, Page},
    text::{non_empty, trim},
    time::DAY,
};
use gatepass_proto::{
    convert::{optional, optional_time},
    transactions::{self as pb, count_by_day_response::Day, ledger_service_server::LedgerService},
};
use sea_orm::DbErr;

use super::Reply;
use crate::{
    Context,
    store::{Grants, Ledger, Search, Suspensions, UserNames, Which},
};

/// Fewer than either database has connections.
const DAYS_AT_ONCE: usize = 3;

pub struct Records(pub(crate) Context);

gatepass_rpc::serve!(LedgerService for Records {
    query_ledger: QueryLedgerRequest -> QueryLedgerResponse,
    count_by_day: CountByDayRequest -> CountByDayResponse,
    list_grants: ListGrantsRequest -> ListGrantsResponse,
    list_suspensions: ListSuspensionsRequest -> ListSuspensionsResponse,
});

impl Records {
    pub async fn query_ledger(
        &self,
        request: pb::QueryLedgerRequest,
    ) -> Reply<pb::QueryLedgerResponse> {
        let page = Page::new(request.page_size, &request.page_token)?;
        let keys = &request.consumer_keys;
        if keys.len() > MAX_PAGE_SIZE as usize
            || keys.iter().any(|key| key.contains(char::is_control))
        {
            return Err(Invalid::new(
                "gateway",
                "Name at most 500 gateways, each by its consumer key.",
            )
            .into());
        }
        let search = Search {
            id: (request.id != 0).then_some(request.id),
            username: optional(trim(&request.username))?,
            run_as: None,
            gateways: keys.clone(),
            grant: optional(trim(&request.grant_id))?,
            cluster: optional(trim(&request.cluster))?,
            serial: non_empty(trim(&request.serial)).map(str::to_owned),
            kinds: request
                .kinds()
                .chain([request.kind()])
                .filter_map(pb::EntryKind::to_model)
                .collect(),
            since: optional_time(request.since),
            until: optional_time(request.until),
        };
        Ledger(self.0.database.reader()).search(search, &page).await
    }

    pub async fn count_by_day(
        &self,
        pb::CountByDayRequest { days }: pb::CountByDayRequest,
    ) -> Reply<pb::CountByDayResponse> {
        if !(1..=366).contains(&days) {
            return Err(Invalid::new("days", "Ask for 1 to 366 days.").into());
        }
        // Counting a range of the index for each day is far quicker than grouping by a computed day.
        let today = self.0.clock.now() / DAY;
        let counts = stream::iter(today + 1 - i64::from(days)..=today).map(|day| async move {
            let (ledger, start) = (Ledger(self.0.database.reader()), day * DAY);
            let issued = ledger.count(&CredentialKind::entry_kinds(), start, start + DAY).await?;
            let failed = ledger
                .count(&[EntryKind::FailedSignIn, EntryKind::Unfinished], start, start + DAY)
                .await?;
            Ok::<_, DbErr>(Day { start, issued, failed })
        });
        Ok(pb::CountByDayResponse { days: counts.buffered(DAYS_AT_ONCE).try_collect().await? })
    }

    pub async fn list_grants(
        &self,
        request: pb::ListGrantsRequest,
    ) -> Reply<pb::ListGrantsResponse> {
        let (username, gateway) =
            (optional(trim(&request.username))?, optional(trim(&request.consumer_key)));
        // Text that cannot be a consumer key matches no grant, like any other unknown key.
        let Ok(gateway) = gateway else { return Ok(pb::ListGrantsResponse::default()) };
        let filter = request.filter.unwrap_or_default().try_into()?;
        let person = match username {
            Some(name) => Some(UserNames(self.0.database.by_key()).person(name).await?),
            None => None,
        };
        let (id, db) = (optional(trim(&request.grant_id))?, self.0.database.reader());
        let which: Vec<_> = person
            .iter()
            .map(Which::User)
            .chain(gateway.iter().map(Which::Gateway))
            .chain(id.iter().map(Which::Id))
            .chain([Which::CanGet(&filter)])
            .collect();
        let (grants, next_page_token) =
            Grants(db).list(&which, &request.page_token, self.0.clock.now()).await?;
        let mut is_user_unknown = false;
        if let Some(person) =
            person.as_ref().filter(|it| grants.is_empty() && it.entry_id.is_none())
        {
            let mut names = Grants(db).spellings(&person.name).await?;
            names.extend([person.name.to_string(), person.name.folded()]);
            is_user_unknown = !Ledger(db).has_seen(names).await?;
        }
        Ok(pb::ListGrantsResponse {
            uses: Ledger(db).uses(&grants).await?,
            grants: grants.into_iter().map(|stored| stored.record.grant.into()).collect(),
            next_page_token,
            is_user_unknown,
        })
    }

    pub async fn list_suspensions(
        &self,
        _: pb::ListSuspensionsRequest,
    ) -> Reply<pb::ListSuspensionsResponse> {
        Ok(pb::ListSuspensionsResponse {
            suspensions: Suspensions(self.0.database.reader()).list().await?,
        })
    }
}
