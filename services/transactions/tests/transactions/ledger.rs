use gatepass_model::time::DAY;
use gatepass_proto::{
    Reason,
    transactions::{
        CountByDayRequest, EntryKind, QueryLedgerRequest, RecordStaffActionsRequest,
        record_staff_actions_request::Action,
    },
};
use gatepass_transactions::Limits;
use sea_orm::ConnectionTrait;

use crate::harness::{BROWSER, GATEWAY, Harness, reason};

#[tokio::test]
async fn a_failure_names_the_user_only_if_the_name_is_known_to_be_an_account() {
    let h = Harness::new().await;
    h.sign_in(&h.start("alice").await).await;
    h.fail(&h.start("alice").await).await;
    h.fail(&h.start("correct horse").await).await;

    let entries = h.entries().await;
    assert_eq!(
        entries.iter().map(|entry| &*entry.username).collect::<Vec<_>>(),
        ["alice", "alice", ""]
    );
    assert_eq!(
        (&*entries[0].user_address, &*entries[0].gateway_address),
        (BROWSER, "198.51.100.1")
    );
}

#[tokio::test]
async fn the_ledger_is_searched_by_each_filter() {
    let h = Harness::new().await;
    let first_day = h.clock.now();
    h.sign_in(&h.start("alice").await).await;
    h.clock.advance(DAY);
    h.fail(&h.start("bob").await).await;

    let all = QueryLedgerRequest::default;
    for (request, count) in [
        (QueryLedgerRequest { username: " alice ".into(), ..all() }, 1),
        (QueryLedgerRequest { consumer_keys: vec![GATEWAY.into()], ..all() }, 2),
        (QueryLedgerRequest { consumer_keys: vec!["other".into()], ..all() }, 0),
        (QueryLedgerRequest { serial: "a3f".into(), ..all() }, 1),
        (QueryLedgerRequest { serial: "00:0a:3f".into(), ..all() }, 1),
        (QueryLedgerRequest { serial: "serial=0A3F\n".into(), ..all() }, 1),
        (QueryLedgerRequest { kind: EntryKind::FailedSignIn.into(), ..all() }, 1),
        (QueryLedgerRequest { since: first_day + 1, ..all() }, 1),
        (QueryLedgerRequest { until: first_day, ..all() }, 0),
    ] {
        assert_eq!(
            h.records.query_ledger(request.clone()).await.unwrap().entries.len(),
            count,
            "{request:?}"
        );
    }
    assert_eq!(
        reason(
            h.records.query_ledger(QueryLedgerRequest { username: "a\0".into(), ..all() }).await
        ),
        Reason::InvalidField
    );

    let days = h.records.count_by_day(CountByDayRequest { days: 3 }).await.unwrap().days;
    assert_eq!(
        days.iter().map(|day| (day.issued, day.failed)).collect::<Vec<_>>(),
        [(0, 0), (1, 0), (0, 1)]
    );
}

#[tokio::test]
async fn a_search_by_date_pages_through_every_kind_in_order() {
    let h = Harness::new().await;
    let since = h.clock.now() + 1;
    for _ in 0..5 {
        h.sign_in(&h.start("alice").await).await;
        h.fail(&h.start("bob").await).await;
        h.clock.advance(1);
    }
    let mut request =
        QueryLedgerRequest { since, until: since + 3, page_size: 2, ..Default::default() };
    let mut found = Vec::new();
    for _ in 0..3 {
        let page = h.records.query_ledger(request.clone()).await.unwrap();
        found.extend(page.entries.iter().map(|entry| entry.id));
        request.page_token = page.next_page_token;
    }
    assert_eq!((found, &*request.page_token), (vec![8, 7, 6, 5, 4, 3], ""));
}

#[tokio::test]
async fn pages_cover_every_entry_once_and_a_repeated_action_is_written_once() {
    let h = Harness::new().await;
    let actions: Vec<_> = (0..5)
        .map(|n| Action {
            at: h.clock.now(),
            id: n.to_string(),
            detail: n.to_string(),
            ..Action::default()
        })
        .collect();
    h.relay
        .record_staff_actions(RecordStaffActionsRequest { actions: actions.clone() })
        .await
        .unwrap();
    h.relay.record_staff_actions(RecordStaffActionsRequest { actions }).await.unwrap();

    let (mut seen, mut page_token) = (String::new(), String::new());
    for _ in 0..3 {
        let page = h
            .records
            .query_ledger(QueryLedgerRequest { page_size: 2, page_token, ..Default::default() })
            .await
            .unwrap();
        seen.extend(page.entries.into_iter().map(|entry| entry.detail));
        page_token = page.next_page_token;
    }
    assert_eq!((&*seen, &*page_token), ("43210", ""));
}

#[tokio::test]
async fn entries_cannot_be_changed_and_go_only_when_retention_ends() {
    let h =
        Harness::with_limits(Limits { ledger_days: 30.try_into().ok(), ..Limits::default() }).await;
    h.sign_in(&h.start("alice").await).await;
    let update = h.database.writer().execute_unprepared("UPDATE ledger SET username = 'bob'").await;
    assert!(update.unwrap_err().to_string().contains("append-only"));

    for (wait, left) in [(30 * DAY, 1), (1, 0)] {
        h.clock.advance(wait);
        h.sweeper.sweep().await.unwrap();
        assert_eq!(h.entries().await.len(), left);
    }
}

#[tokio::test]
async fn an_action_that_is_relayed_late_is_not_entered_with_an_old_time() {
    let h = Harness::new().await;
    let action =
        Action { id: "late".into(), at: DAY, detail: "approved".into(), ..Action::default() };
    h.relay
        .record_staff_actions(RecordStaffActionsRequest { actions: vec![action] })
        .await
        .unwrap();
    let entry = h.entries().await.remove(0);
    assert_eq!((entry.at, &*entry.detail), (h.clock.now(), "approved (at 1970-01-02T00:00:00Z)"));
}
