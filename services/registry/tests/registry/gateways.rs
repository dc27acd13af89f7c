use std::{fs, time::Duration};

use futures_util::future::join_all;
use gatepass_model::time::{HOUR, MINUTE};
use gatepass_proto::{
    Reason,
    registry::{
        DecideRequest, Decision, EditGatewayRequest, GatewayStatus, GetGatewayRequest,
        ListAlertsRequest, ListGatewaysRequest, RotateKeyRequest,
    },
    transactions::Finding,
};
use gatepass_registry::Limits;

use crate::harness::{Harness, KEYS, actor, fault, form};

fn deciding(consumer_key: &str, decision: Decision) -> DecideRequest {
    DecideRequest {
        consumer_key: consumer_key.into(),
        decision: decision.into(),
        ..DecideRequest::default()
    }
}

#[tokio::test]
async fn decisions_follow_the_status_and_are_recorded_once() {
    let h = Harness::new(Limits::default()).await;
    let key = h.add("One").await;
    assert_eq!(
        fault(h.gateways.decide(&actor(), deciding(&key, Decision::Revoke)).await).reason,
        Reason::Conflict
    );
    for decision in [Decision::Reject, Decision::Approve, Decision::Approve, Decision::Revoke] {
        h.gateways.decide(&actor(), deciding(&key, decision)).await.unwrap();
    }
    assert_eq!(h.replicas[1].lookup(&key).await.unwrap().status(), GatewayStatus::Revoked);
    let found =
        h.gateways.get_gateway(&actor(), GetGatewayRequest { consumer_key: key }).await.unwrap();
    assert_eq!(
        found.history.iter().map(|each| &each.action).collect::<Vec<_>>(),
        ["revoked", "approved", "rejected"]
    );
    let gateway = found.gateway.unwrap();
    assert_eq!((&*gateway.approver, gateway.decided_at), ("reviewer", h.clock.now()));
}

#[tokio::test]
async fn the_limit_on_pending_registrations_holds_across_replicas() {
    let h = Harness::new(Limits { pending: 5.try_into().unwrap(), ..Limits::default() }).await;
    let forms = h
        .replicas
        .iter()
        .cycle()
        .zip(0..20)
        .map(|(replica, n)| replica.registration.register(form(&n.to_string(), "192.0.2.1")));
    assert_eq!(join_all(forms).await.iter().flatten().count(), 5);
}

#[tokio::test]
async fn an_address_may_register_again_once_its_hour_has_passed() {
    let h = Harness::new(Limits { per_address: 1.try_into().unwrap(), ..Limits::default() }).await;
    let first = h.add("One").await;
    h.clock.advance(20 * MINUTE);
    assert_eq!(h.add("One").await, first);
    assert_eq!(
        fault(h.registration.register(form("Two", "192.0.2.1")).await).retry_after,
        Some(Duration::from_mins(40))
    );
    h.registration.register(form("Two", "192.0.2.2")).await.unwrap();
    h.clock.advance(40 * MINUTE);
    assert_ne!(h.add("Three").await, first);
}

#[tokio::test]
async fn the_old_key_works_until_its_overlap_ends() {
    let h = Harness::new(Limits::default()).await;
    let key = h.add("One").await;
    let request = RotateKeyRequest {
        consumer_key: key.clone(),
        public_key: KEYS[1].clone(),
        overlap_seconds: 3600,
        version: None,
    };
    h.gateways.rotate_key(&actor(), request).await.unwrap();
    h.clock.advance(HOUR - 1);
    assert_eq!(h.lookup(&key).await.unwrap().public_keys, [&KEYS[1][..], &KEYS[0]]);
    h.clock.advance(1);
    assert_eq!(h.lookup(&key).await.unwrap().public_keys, [&KEYS[1][..]]);
}

#[tokio::test]
async fn search_takes_any_script_in_any_case_and_no_wildcards() {
    let h = Harness::new(Limits::default()).await;
    let renamed = h.add("Old").await;
    h.add("100% ΓΕΩ").await;
    let edit = EditGatewayRequest {
        consumer_key: renamed,
        name: Some("１００ γεω".into()),
        ..Default::default()
    };
    assert!(h.gateways.edit_gateway(&actor(), edit).await.unwrap().gateway.unwrap().name_repeated);
    for (search, total) in [("Γεω", 2), ("%", 1), ("_", 0), ("Old", 0)] {
        let request = ListGatewaysRequest { search: search.into(), ..Default::default() };
        assert_eq!(
            h.gateways.list_gateways(&actor(), request).await.unwrap().total,
            total,
            "{search}"
        );
    }
}

#[tokio::test]
async fn mail_waits_out_a_failure_and_trouble_that_goes_on_sends_one_message() {
    let h = Harness::new(Limits::default()).await;
    let (consumer_key, out) = (h.add("One").await, h.mail.path().join("out"));
    for id in ["a", "a", "b"] {
        h.alerts
            .raise(Finding {
                id: id.into(),
                consumer_key: consumer_key.clone(),
                rule: "replays".into(),
                ..Finding::default()
            })
            .await
            .unwrap();
    }
    assert_eq!(h.alerts.list_alerts(&actor(), ListAlertsRequest {}).await.unwrap().alerts.len(), 1);

    fs::write(&out, "a file where the folder should be").unwrap();
    h.context.outbox.send_due().await.unwrap();
    fs::remove_file(&out).unwrap();
    h.clock.advance(MINUTE);
    for sent in join_all(h.replicas.iter().map(|replica| replica.context.outbox.send_due())).await {
        sent.unwrap();
    }
    assert_eq!(fs::read_dir(out).unwrap().count(), 2);
}
