use gatepass_model::time::{DAY, HOUR, MINUTE};
use gatepass_proto::{
    Reason,
    transactions::{
        GetEndingProgressRequest, ListRevokedSerialsRequest, ReadRevocationsRequest,
        RecordStaffActionsRequest, RedeemRequest, RevokeRequest, TakeFindingsRequest, Tokens,
        record_staff_actions_request::Action,
        user_action::{Kind, RevokeCertificate},
    },
};
use gatepass_transactions::{Limits, recover};

use crate::{
    harness::{GATEWAY, Harness, reason},
    holder::{EVERYTHING, by_refresh, for_ssh, holder},
};

impl Harness {
    async fn with_certificate(&self) -> (Tokens, u64) {
        let tokens = self.grant(EVERYTHING).await;
        let serial = self.issuing.record_credential(for_ssh(&tokens)).await.unwrap().serial;
        (tokens, serial)
    }

    async fn give_up(&self, token: &str) {
        let request =
            RevokeRequest { client: holder(7).client, token: token.into(), bearer: String::new() };
        self.access.revoke(request).await.unwrap();
    }

    async fn revoke_gateway(&self, at: i64) {
        let action = Action {
            id: "1".into(),
            at,
            actor: "staff".into(),
            consumer_key: GATEWAY.into(),
            ends_grants: true,
            ..Action::default()
        };
        self.relay
            .record_staff_actions(RecordStaffActionsRequest { actions: vec![action] })
            .await
            .unwrap();
    }
}

#[tokio::test]
async fn the_log_numbers_what_any_replica_has_ended_and_every_replica_lists_it() {
    let h = Harness::new().await;
    let ((first, one), (_, another)) = (h.with_certificate().await, h.with_certificate().await);
    h.give_up(&first.refresh_token).await;
    h.staff(Kind::RevokeCertificate(RevokeCertificate {
        serial: another.to_string(),
        force: false,
    }))
    .await;

    let other = &h.replicas[1];
    other.list.update().await.unwrap();
    let read = other.revocations.read_revocations(ReadRevocationsRequest::default()).await.unwrap();
    let log: Vec<_> = read
        .entries
        .iter()
        .map(|it| (it.number, it.ends_grant, it.certificates[0].serial))
        .collect();
    assert_eq!(log, [(1, true, one), (2, false, another)]);
    let listed =
        other.access.list_revoked_serials(ListRevokedSerialsRequest::default()).await.unwrap();
    assert_eq!(listed.serials, [one.min(another), one.max(another)]);
}

#[tokio::test]
async fn an_access_token_that_is_long_forgotten_ends_its_grant_and_a_changed_one_does_not() {
    let h = Harness::new().await;
    let (tokens, serial) = h.with_certificate().await;
    h.clock.advance(2 * HOUR);
    h.sweeper.sweep().await.unwrap();
    h.give_up(&format!("{}{}", &tokens.access_token[..40], "0".repeat(24))).await;
    assert_eq!(h.revoked().await, [0; 0]);
    h.give_up(&tokens.access_token).await;
    assert_eq!(h.revoked().await, [serial]);
}

#[tokio::test]
async fn a_gateways_grants_end_in_batches_whatever_the_registrys_clock_says() {
    let h = Harness::new().await;
    for _ in 0..260 {
        h.code(EVERYTHING).await;
    }
    let (_, serial) = h.with_certificate().await;
    h.revoke_gateway(h.clock.now() - 2 * MINUTE).await;
    let progress = async || {
        let request = GetEndingProgressRequest { consumer_key: GATEWAY.into() };
        let progress = h.relay.get_ending_progress(request).await.unwrap();
        (progress.is_done, progress.grants_ended)
    };
    assert_eq!(progress().await, (false, 250));
    h.replicas[1].ender.end_for_revoked_gateways().await.unwrap();
    assert_eq!(progress().await, (true, 0));
    h.list.update().await.unwrap();
    assert_eq!(h.revoked().await, [serial]);
}

#[tokio::test]
async fn a_clock_that_jumps_deletes_nothing_ends_nothing_and_spares_nothing() {
    let h =
        Harness::with_limits(Limits { ledger_days: 30.try_into().ok(), ..Limits::default() }).await;
    let [(ended, first), (kept, second), (during, third)] =
        [h.with_certificate().await, h.with_certificate().await, h.with_certificate().await];
    h.give_up(&ended.refresh_token).await;
    let next = h.tokens(by_refresh(&kept, 7)).await;
    h.tokens(by_refresh(&next, 7)).await;
    let entries = h.entries().await.len();

    h.clock.jump(40 * DAY);
    h.sweeper.sweep().await.unwrap();
    h.sweeper.check_clocks().await.unwrap();
    assert_eq!(reason(h.issuing.redeem(by_refresh(&next, 7)).await), Reason::Unavailable);
    h.give_up(&during.refresh_token).await;
    h.clock.jump(-40 * DAY + 13 * HOUR);
    h.tokens(by_refresh(&kept, 7)).await;
    h.clock.jump(-13 * HOUR);

    assert_eq!(h.entries().await.len(), entries + 1);
    h.give_up(&kept.refresh_token).await;
    let mut all = [first, second, third];
    all.sort_unstable();
    assert_eq!(h.revoked().await, all);
    let findings = h.relay.take_findings(TakeFindingsRequest::default()).await.unwrap().findings;
    assert!(findings.iter().any(|it| it.rule == "clock" && it.summary.contains("40 days ahead")));
}

#[tokio::test]
async fn nothing_is_deleted_that_another_services_clock_would_keep() {
    let h = Harness::new().await;
    let (tokens, serial) = h.with_certificate().await;
    h.give_up(&tokens.refresh_token).await;
    let now = h.clock.now();
    h.clock.advance(13 * HOUR);
    h.relay.take_findings(TakeFindingsRequest { now, acknowledged_ids: Vec::new() }).await.unwrap();
    h.sweeper.sweep().await.unwrap();
    assert_eq!(h.revoked().await, [serial]);
    h.clock.advance(MINUTE);
    assert_eq!(h.revoked().await, [0; 0]);
}

#[tokio::test]
async fn after_a_restore_a_grant_takes_one_token_that_it_does_not_know_and_ids_skip_ahead() {
    let h = Harness::new().await;
    let known = h.grant(EVERYTHING).await;
    let unknown = |digit: &str| {
        let refresh_token = known.refresh_token[..32].to_owned() + &digit.repeat(64);
        by_refresh(&Tokens { refresh_token, ..Tokens::default() }, 7)
    };
    let recovered = recover(&h.database, &h.clock).await.unwrap();
    let listed = h.access.list_revoked_serials(ListRevokedSerialsRequest::default()).await;
    assert_eq!((recovered.grants, reason(listed)), (1, Reason::Unavailable));

    let asked =
        h.issuing.redeem(RedeemRequest { check_first: true, ..unknown("0") }).await.unwrap();
    assert!(asked.tokens.is_none());
    let renewed = h.tokens(unknown("1")).await;
    let entry = h.issuing.record_credential(for_ssh(&renewed)).await.unwrap().entry_id;
    assert!(entry > recovered.ledger_id && recovered.ledger_id > 1_000_000_000);
    assert_eq!(reason(h.issuing.redeem(unknown("2")).await), Reason::GrantInvalid);
    assert_eq!(reason(h.issuing.redeem(by_refresh(&renewed, 7)).await), Reason::GrantInvalid);
}
