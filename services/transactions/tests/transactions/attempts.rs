use std::time::Duration;

use futures_util::future::join_all;
use gatepass_model::time::MINUTE;
use gatepass_proto::{
    Reason,
    transactions::{
        DenyRequest, EntryKind, ExtendAttemptsRequest, OpenAttemptRequest, SignInForm,
        close_attempt_request::{Abandoned, Outcome, WrongPassword},
        open_attempt_response::Result as Opening,
    },
};
use gatepass_secrets::token;
use gatepass_transactions::Limits;

use crate::harness::{BROWSER, Harness, Open, fault, issued, reason};

async fn with_failure_limits(per_name: u16, per_address: u16) -> Harness {
    let (failures_per_name, failures_per_address) =
        (per_name.try_into().unwrap(), per_address.try_into().unwrap());
    Harness::with_limits(Limits { failures_per_name, failures_per_address, ..Limits::default() })
        .await
}

#[tokio::test]
async fn a_second_click_waits_and_gets_the_same_verifier_but_another_page_does_not() {
    let h = Harness::new().await;
    let claim = h.start("alice").await;
    let attempt = h.attempt(&claim).await;
    assert!(matches!(h.open(&claim).await, Ok(Opening::Busy(_))));

    let approval = h.close(&attempt, &claim, issued()).await.unwrap().unwrap();
    h.finish(&approval.verifier).await;
    assert_eq!(h.open(&claim).await.unwrap(), Opening::Repeated(approval));
    assert_eq!(
        reason(h.open(&SignInForm { page_secret: token::secret(), ..claim.clone() }).await),
        Reason::TokenUsed
    );
    assert_eq!(
        reason(h.open(&SignInForm { username: "bob".into(), ..claim }).await),
        Reason::TokenUsed
    );
}

#[tokio::test]
async fn a_guessable_page_secret_is_refused() {
    let h = Harness::new().await;
    let claim = SignInForm { page_secret: String::new(), ..h.start("alice").await };
    assert_eq!(reason(h.open(&claim).await), Reason::InvalidField);
}

#[tokio::test]
async fn closing_twice_records_one_certificate() {
    let h = Harness::new().await;
    let claim = h.start("alice").await;
    let attempt = h.attempt(&claim).await;
    assert_eq!(
        h.close(&attempt, &claim, issued()).await.unwrap(),
        h.close(&attempt, &claim, issued()).await.unwrap()
    );
    assert_eq!(h.kinds().await, [EntryKind::Issued]);
}

#[tokio::test]
async fn a_transaction_ends_with_its_fifth_failure_and_a_down_ca_is_not_one() {
    let h = Harness::new().await;
    let claim = h.start("alice").await;
    for attempts_left in (1..=5).rev() {
        h.close(&h.attempt(&claim).await, &claim, Outcome::Abandoned(Abandoned {})).await.unwrap();
        assert_eq!(h.describe(&claim.token).await.unwrap().attempts_left, attempts_left);
        h.fail(&claim).await;
    }
    assert_eq!(reason(h.open(&claim).await), Reason::AttemptsExhausted);
}

#[tokio::test]
async fn failures_are_limited_by_name_in_any_case_until_they_age_out() {
    let h = with_failure_limits(2, 100).await;
    h.fail(&h.start("alice").await).await;
    h.clock.advance(5 * MINUTE);
    h.fail(&h.start("ALICE").await).await;

    let claim = h.start("alice").await;
    let elsewhere = OpenAttemptRequest {
        proven: false,
        browser_proofs: Vec::new(),
        claim: Some(claim.clone()),
        address: "203.0.113.1".into(),
    };
    assert_eq!(
        fault(h.replicas[1].open_attempt(elsewhere).await).retry_after,
        Some(Duration::from_mins(10))
    );
    h.sign_in(&h.start("bob").await).await;
    h.clock.advance(10 * MINUTE);
    h.sign_in(&claim).await;
}

#[tokio::test]
async fn failures_are_limited_by_address_and_successes_are_not() {
    let h = with_failure_limits(2, 2).await;
    for _ in 0..5 {
        h.sign_in(&h.start("alice").await).await;
    }
    h.fail(&h.start("a").await).await;
    h.fail(&h.start("b").await).await;
    let claim = h.start("c").await;
    assert_eq!(reason(h.open(&claim).await), Reason::RateLimited);
    let elsewhere = OpenAttemptRequest {
        proven: false,
        browser_proofs: Vec::new(),
        claim: Some(claim),
        address: "203.0.113.1".into(),
    };
    assert!(matches!(h.open_attempt(elsewhere).await, Ok(Opening::Opened(_))));
}

#[tokio::test]
async fn strangers_lock_a_user_out_of_no_browser_address_or_network_that_she_has_used() {
    let h = with_failure_limits(1, 100).await;
    let claim = h.start("alice").await;
    let proof =
        h.close(&h.attempt(&claim).await, &claim, issued()).await.unwrap().unwrap().browser_proof;
    let guess = async |name, address: &str, proof: &str| {
        let claim = h.start(name).await;
        let request = OpenAttemptRequest {
            proven: false,
            claim: Some(claim.clone()),
            address: address.into(),
            browser_proofs: vec![proof.into()],
        };
        let Ok(Opening::Opened(opened)) = h.open_attempt(request).await else { return false };
        h.close(&opened.attempt_id, &claim, Outcome::WrongPassword(WrongPassword::default()))
            .await
            .is_ok()
    };
    // Each of these has one guess, whatever the others have used.
    for (first, second, proof) in [
        ("203.0.113.1", "198.51.100.1", "forged"),
        ("192.0.2.11", "192.0.2.12", ""),
        (BROWSER, BROWSER, ""),
        ("203.0.113.1", BROWSER, &proof),
    ] {
        assert!(
            guess("alice", first, proof).await && !guess("alice", second, proof).await,
            "{first}"
        );
    }
    assert!(guess("bob", "203.0.113.1", "").await && !guess("bob", BROWSER, &proof).await);

    h.clock.advance(91 * 24 * 60 * MINUTE);
    h.sweeper.sweep().await.unwrap();
    assert!(guess("alice", "203.0.113.1", "").await && !guess("alice", BROWSER, "").await);
}

#[tokio::test]
async fn guesses_in_parallel_cannot_pass_the_limit() {
    let h = with_failure_limits(3, 100).await;
    let claims = join_all((0..20).map(|_| h.start("alice"))).await;
    let opens = claims.into_iter().zip(h.replicas.iter().cycle()).map(|(claim, replica)| {
        replica.open_attempt(OpenAttemptRequest {
            proven: false,
            browser_proofs: Vec::new(),
            claim: Some(claim),
            address: BROWSER.into(),
        })
    });
    let results = join_all(opens).await.into_iter().map(Result::unwrap);
    assert_eq!(results.filter(|result| matches!(result, Opening::Opened(_))).count(), 3);
}

#[tokio::test]
async fn an_attempt_whose_issuer_goes_quiet_is_recorded_and_the_user_can_retry() {
    let h = Harness::new().await;
    let claim = h.start("alice").await;
    let lost = h.attempt(&claim).await;
    h.clock.advance(3);
    h.sign_ins
        .extend_attempts(ExtendAttemptsRequest { attempt_ids: vec![lost.clone()] })
        .await
        .unwrap();
    h.clock.advance(3);
    h.open(&claim).await.unwrap();
    assert_eq!(h.kinds().await, []);

    h.clock.advance(1);
    assert!(matches!(h.open(&claim).await, Ok(Opening::Busy(_))));
    let retry = h.attempt(&claim).await;
    assert_eq!(reason(h.close(&lost, &claim, issued()).await), Reason::Conflict);
    h.close(&retry, &claim, issued()).await.unwrap();
    assert_eq!(h.kinds().await, [EntryKind::Unfinished, EntryKind::Unfinished, EntryKind::Issued]);
    assert_eq!(h.entries().await[1].serial, "0A3F");
}

#[tokio::test]
async fn the_sweep_records_an_attempt_that_nobody_retries() {
    let h = Harness::new().await;
    h.attempt(&h.start("alice").await).await;
    h.clock.advance(20 * MINUTE);
    for result in join_all(h.replicas.iter().map(|replica| replica.sweeper.sweep())).await {
        result.unwrap();
    }
    assert_eq!(h.kinds().await, [EntryKind::Unfinished]);
}

#[tokio::test]
async fn a_certificate_signed_after_a_denial_is_recorded_but_never_delivered() {
    let h = Harness::new().await;
    let claim = h.start("alice").await;
    let attempt = h.attempt(&claim).await;
    h.flow.deny(DenyRequest { token: claim.token.clone(), address: BROWSER.into() }).await.unwrap();
    assert_eq!(reason(h.close(&attempt, &claim, issued()).await), Reason::Denied);
    assert_eq!(h.kinds().await, [EntryKind::Denied, EntryKind::Unfinished]);
}
