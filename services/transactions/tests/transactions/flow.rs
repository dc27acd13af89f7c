use futures_util::future::join_all;
use gatepass_model::time::MINUTE;
use gatepass_proto::{
    Reason,
    transactions::{
        BeginRequest, CollectRequest, DenyRequest, EntryKind, ExchangeRequest, Progress,
        SignedRequest,
    },
};
use gatepass_store::ServiceError;
use gatepass_transactions::Limits;

use crate::harness::{BROWSER, Harness, beginning, fault, reason};

#[tokio::test]
async fn each_token_works_once() {
    let h = Harness::new().await;
    let verifier = h.sign_in(&h.start("alice").await).await;
    let access_token = h.flow.exchange(h.exchanging(&verifier)).await.unwrap().access_token;
    assert_eq!(reason(h.flow.exchange(h.exchanging(&verifier)).await), Reason::TokenUsed);

    let collected = h.flow.collect(h.collecting(&access_token)).await.unwrap();
    assert_eq!((&*collected.username, &*collected.chain_pem), ("alice", "the chain"));
    assert_eq!(reason(h.flow.collect(h.collecting(&access_token)).await), Reason::TokenUsed);
}

#[tokio::test]
async fn fifty_simultaneous_uses_across_replicas_give_one_success() {
    fn only_success<T>(results: Vec<Result<T, ServiceError>>, others: Reason) -> T {
        let (mut won, lost): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_ok);
        assert_eq!(lost.into_iter().map(reason).collect::<Vec<_>>(), [others; 49]);
        won.remove(0).unwrap()
    }
    let h = Harness::new().await;
    let replicas = || h.replicas.iter().cycle().take(50);

    let signed = h.signed();
    only_success(
        join_all(replicas().map(|replica| replica.flow.open(beginning(signed.clone())))).await,
        Reason::NonceUsed,
    );
    let verifier = h.sign_in(&h.start("alice").await).await;
    let exchanges =
        join_all(replicas().map(|replica| replica.flow.exchange(h.exchanging(&verifier)))).await;
    let access_token = only_success(exchanges, Reason::TokenUsed).access_token;
    only_success(
        join_all(replicas().map(|replica| replica.flow.collect(h.collecting(&access_token)))).await,
        Reason::TokenUsed,
    );
}

#[tokio::test]
async fn another_gateway_can_neither_use_nor_spoil_a_token() {
    let h = Harness::new().await;
    let other = || Some(SignedRequest { consumer_key: "other".into(), ..h.signed() });
    let verifier = h.sign_in(&h.start("alice").await).await;

    assert_eq!(
        reason(
            h.flow.exchange(ExchangeRequest { signed: other(), ..h.exchanging(&verifier) }).await
        ),
        Reason::TokenUnknown
    );
    let access_token = h.flow.exchange(h.exchanging(&verifier)).await.unwrap().access_token;
    assert_eq!(
        reason(
            h.flow.collect(CollectRequest { signed: other(), ..h.collecting(&access_token) }).await
        ),
        Reason::TokenUnknown
    );
    h.flow.collect(h.collecting(&access_token)).await.unwrap();
}

#[tokio::test]
async fn a_token_and_a_verifier_must_belong_together() {
    let h = Harness::new().await;
    let (first, second, unapproved) =
        (h.start("alice").await, h.start("bob").await, h.start("carol").await);
    let verifier = h.sign_in(&first).await;
    h.sign_in(&second).await;
    let with_token = |token: &str| {
        h.flow.exchange(ExchangeRequest { token: token.into(), ..h.exchanging(&verifier) })
    };

    assert_eq!(reason(with_token(&second.token).await), Reason::TokenUnknown);
    assert_eq!(reason(with_token(&unapproved.token).await), Reason::TokenUnknown);
    assert_eq!(reason(h.flow.collect(h.collecting(&first.token)).await), Reason::TokenUnknown);
    with_token(&first.token).await.unwrap();
}

#[tokio::test]
async fn a_transaction_lives_fifteen_minutes_and_is_then_swept_away() {
    let h = Harness::new().await;
    let (waiting, approved, exchanged) =
        (h.start("a").await, h.start("b").await, h.start("c").await);
    h.clock.advance(15 * MINUTE - 1);
    h.sweeper.sweep().await.unwrap();
    let verifier = h.sign_in(&approved).await;
    let access_token =
        h.flow.exchange(h.exchanging(&h.sign_in(&exchanged).await)).await.unwrap().access_token;

    h.clock.advance(1);
    assert_eq!(h.describe(&waiting.token).await.unwrap().standing(), Progress::Expired);
    assert_eq!(reason(h.open(&waiting).await), Reason::TokenExpired);
    assert_eq!(reason(h.flow.exchange(h.exchanging(&verifier)).await), Reason::TokenExpired);
    assert_eq!(reason(h.flow.collect(h.collecting(&access_token)).await), Reason::TokenExpired);

    h.sweeper.sweep().await.unwrap();
    assert_eq!(reason(h.describe(&waiting.token).await), Reason::TokenUnknown);
    assert_eq!(h.kinds().await, [EntryKind::Issued; 2]);
}

#[tokio::test]
async fn a_timestamp_must_be_within_fifteen_minutes() {
    let h = Harness::new().await;
    let now = h.clock.now();
    let begin = |timestamp| h.flow.open(beginning(SignedRequest { timestamp, ..h.signed() }));
    begin(now - 900).await.unwrap();
    begin(now + 900).await.unwrap();
    for timestamp in [now - 901, now + 901, i64::MIN, i64::MAX] {
        let fault = fault(begin(timestamp).await);
        assert_eq!(fault.reason, Reason::TimestampRefused);
        assert!(fault.message.contains(&now.to_string()));
    }
}

#[tokio::test]
async fn a_nonce_is_remembered_for_as_long_as_its_timestamp_passes() {
    let h = Harness::new().await;
    let signed = SignedRequest { timestamp: h.clock.now() + 900, ..h.signed() };
    h.flow.open(beginning(signed.clone())).await.unwrap();
    h.flow
        .open(beginning(SignedRequest { consumer_key: "other".into(), ..signed.clone() }))
        .await
        .unwrap();
    h.clock.advance(1800);
    h.sweeper.sweep().await.unwrap();
    assert_eq!(reason(h.flow.open(beginning(signed)).await), Reason::NonceUsed);
}

#[tokio::test]
async fn a_refused_step_still_spends_its_nonce() {
    let h = Harness::new().await;
    let request = h.exchanging("no such verifier");
    assert_eq!(reason(h.flow.exchange(request.clone()).await), Reason::TokenUnknown);
    assert_eq!(reason(h.flow.exchange(request).await), Reason::NonceUsed);
}

#[tokio::test]
async fn a_lifetime_has_a_default_and_is_cut_to_both_limits() {
    let h = Harness::new().await;
    for (lifetime_seconds, max_lifetime_seconds, granted) in [
        (0, 0, 43_200),
        (1, 0, 1),
        (u32::MAX, 0, 950_400),
        (0, 3600, 3600),
        (u32::MAX, u32::MAX, 950_400),
    ] {
        let token = h
            .flow
            .begin(BeginRequest {
                lifetime_seconds,
                max_lifetime_seconds,
                signed: Some(h.signed()),
                ..Default::default()
            })
            .await
            .unwrap()
            .token;
        assert_eq!(h.describe(&token).await.unwrap().lifetime_seconds, granted);
    }
}

#[tokio::test]
async fn a_denial_is_final_and_is_recorded_once() {
    let h = Harness::new().await;
    let claim = h.start("alice").await;
    for _ in 0..2 {
        h.flow
            .deny(DenyRequest { token: claim.token.clone(), address: BROWSER.into() })
            .await
            .unwrap();
    }
    assert_eq!(reason(h.open(&claim).await), Reason::Denied);
    assert_eq!(
        reason(h.flow.exchange(ExchangeRequest { token: claim.token, ..h.exchanging("x") }).await),
        Reason::Denied
    );
    assert_eq!(h.kinds().await, [EntryKind::Denied]);
}

#[tokio::test]
async fn a_gateway_can_have_only_so_many_transactions_pending() {
    let h = Harness::with_limits(Limits {
        pending_per_gateway: 2.try_into().unwrap(),
        ..Limits::default()
    })
    .await;
    let (first, _) = (h.start("a").await, h.start("b").await);
    assert_eq!(reason(h.flow.open(beginning(h.signed())).await), Reason::RateLimited);
    h.flow
        .open(beginning(SignedRequest { consumer_key: "other".into(), ..h.signed() }))
        .await
        .unwrap();
    h.sign_in(&first).await;
    h.flow.open(beginning(h.signed())).await.unwrap();
}

#[tokio::test]
async fn a_signed_request_opens_only_in_its_signers_name() {
    let h = Harness::new().await;
    let mut request = beginning(h.signed());
    request.request.as_mut().unwrap().consumer_key = "another-gateway".into();
    assert_eq!(reason(h.flow.open(request).await), Reason::InvalidField);
}
