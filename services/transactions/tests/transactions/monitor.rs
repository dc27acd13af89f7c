use gatepass_model::time::{HOUR, MINUTE};
use gatepass_proto::transactions::{ReportBadSignatureRequest, SignedRequest, TakeFindingsRequest};

use crate::harness::{GATEWAY, Harness, beginning};

/// The rules of the findings made since the last call.
async fn new_findings(h: &Harness) -> Vec<String> {
    for replica in &h.replicas {
        replica.monitor.review().await.unwrap();
    }
    let take = async |acknowledged_ids| {
        h.relay
            .take_findings(TakeFindingsRequest { acknowledged_ids, now: 0 })
            .await
            .unwrap()
            .findings
    };
    let (ids, rules) =
        take(vec![]).await.into_iter().map(|finding| (finding.id, finding.rule)).unzip();
    assert_eq!(take(ids).await, []);
    rules
}

const NONE: [&str; 0] = [];

#[tokio::test]
async fn only_a_network_after_the_first_is_news_and_only_once() {
    let h = Harness::new().await;
    for (address, expected) in [
        ("198.51.100.1", &NONE[..]),
        ("198.51.100.200", &NONE),
        ("203.0.113.1", &["new_network"]),
        ("203.0.113.2", &NONE),
    ] {
        h.flow
            .open(beginning(SignedRequest { address: address.into(), ..h.signed() }))
            .await
            .unwrap();
        assert_eq!(new_findings(&h).await, expected, "{address}");
    }
}

#[tokio::test]
async fn a_run_of_bad_signatures_is_counted_across_replicas_within_ten_minutes() {
    let h = Harness::new().await;
    for (wait, count, expected) in [
        (0, 9, &NONE[..]),
        (10 * MINUTE, 9, &NONE),
        (9 * MINUTE, 1, &["bad_signatures"]),
        (0, 50, &NONE),
    ] {
        h.clock.advance(wait);
        for replica in h.replicas.iter().cycle().take(count) {
            replica
                .flow
                .report_bad_signature(ReportBadSignatureRequest {
                    consumer_key: GATEWAY.into(),
                    address: "192.0.2.7".into(),
                })
                .await
                .unwrap();
        }
        assert_eq!(new_findings(&h).await, expected);
    }
}

#[tokio::test]
async fn runs_of_replays_and_of_failed_sign_ins_are_found() {
    let h = Harness::new().await;
    let request = beginning(h.signed());
    for _ in 0..6 {
        assert_eq!(new_findings(&h).await, NONE);
        drop(h.flow.open(request.clone()).await);
    }
    assert_eq!(new_findings(&h).await, ["replays"]);

    for user in 0..20 {
        assert_eq!(new_findings(&h).await, NONE);
        h.fail(&h.start(&user.to_string()).await).await;
    }
    assert_eq!(new_findings(&h).await, ["failed_sign_ins"]);
}

#[tokio::test]
async fn volume_is_judged_against_the_gateways_own_history() {
    let h = Harness::new().await;
    for (wait, count, expected) in
        [(0, 25, &NONE[..]), (HOUR, 125, &NONE), (0, 1, &["volume"]), (HOUR, 126, &NONE)]
    {
        h.clock.advance(wait);
        for _ in 0..count {
            h.start("alice").await;
        }
        assert_eq!(new_findings(&h).await, expected);
    }
}
