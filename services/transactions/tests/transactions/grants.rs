use futures_util::future::join_all;
use gatepass_model::time::{DAY, HOUR, MINUTE};
use gatepass_proto::{
    Reason,
    transactions::{
        self as pb, ApprovalRequest, Authorization, CloseIssueRequest, EntryKind, InspectRequest,
        IssuedCertificate, Purpose, Tokens, ViewAccountRequest, user_action::Kind,
    },
};
use gatepass_secrets::token;

use crate::{
    harness::{BROWSER, GATEWAY, Harness, issued, reason},
    holder::{EVERYTHING, by_code, by_refresh, for_ssh, holder, opening},
};

#[tokio::test]
async fn a_code_lasts_five_minutes_and_an_access_token_fifteen() {
    let h = Harness::new().await;
    let (late, tokens) = (h.code(EVERYTHING).await, h.grant(EVERYTHING).await);
    h.clock.advance(5 * MINUTE);
    assert_eq!(reason(h.issuing.redeem(by_code(&late)).await), Reason::GrantInvalid);
    h.clock.advance(10 * MINUTE - 1);
    assert_eq!(
        h.issuing
            .inspect(InspectRequest {
                access_token: tokens.access_token.clone(),
                ..Default::default()
            })
            .await
            .unwrap()
            .grant
            .unwrap()
            .username,
        "alice"
    );
    h.clock.advance(1);
    assert_eq!(reason(h.issuing.open_issue(opening(&tokens)).await), Reason::GrantInvalid);
}

#[tokio::test]
async fn workers_that_renew_at_once_on_two_replicas_all_get_the_same_refresh_token() {
    let h = Harness::new().await;
    let tokens = h.grant(EVERYTHING).await;
    let uses = h
        .replicas
        .iter()
        .cycle()
        .take(20)
        .map(|replica| replica.issuing.redeem(by_refresh(&tokens, 7)));
    let all: Vec<_> =
        join_all(uses).await.into_iter().map(|reply| reply.unwrap().tokens.unwrap()).collect();
    for each in &all {
        assert_eq!(each.refresh_token, all[0].refresh_token);
        h.issuing.record_credential(for_ssh(each)).await.unwrap();
        assert_eq!(reason(h.issuing.record_credential(for_ssh(each)).await), Reason::GrantInvalid);
    }
    assert!(!h.kinds().await.contains(&EntryKind::GrantEnded));
}

#[tokio::test]
async fn a_refresh_token_is_taken_for_theft_a_minute_after_its_successor_is_used() {
    let h = Harness::new().await;
    let first = h.grant(EVERYTHING).await;
    h.tokens(by_refresh(&first, 7)).await;
    h.clock.advance(2 * DAY);
    let second = h.tokens(by_refresh(&first, 7)).await;
    let third = h.tokens(by_refresh(&second, 7)).await;
    h.clock.advance(59);
    h.tokens(by_refresh(&first, 7)).await;
    h.clock.advance(1);
    for tokens in [first, third] {
        assert_eq!(reason(h.issuing.redeem(by_refresh(&tokens, 7)).await), Reason::GrantInvalid);
    }
    assert_eq!(h.kinds().await, [EntryKind::Granted, EntryKind::GrantEnded]);
}

#[tokio::test]
async fn a_grant_keeps_only_its_newest_two_hundred_access_tokens() {
    let h = Harness::new().await;
    let first = h.grant(EVERYTHING).await;
    let works = async || {
        h.issuing
            .inspect(InspectRequest {
                access_token: first.access_token.clone(),
                ..Default::default()
            })
            .await
            .is_ok()
    };
    h.clock.advance(1);
    for _ in 0..200 {
        assert!(works().await);
        h.tokens(by_refresh(&first, 7)).await;
    }
    assert!(!works().await);
}

#[tokio::test]
async fn no_certificate_outlives_a_renewable_grant() {
    let h = Harness::new().await;
    let (tokens, end) = (h.grant(EVERYTHING).await, h.clock.now() + 7 * DAY);
    h.clock.advance(7 * DAY - HOUR);
    h.sweeper.sweep().await.unwrap();
    let tokens = h.tokens(by_refresh(&tokens, 7)).await;
    let opened = h.issuing.open_issue(opening(&tokens)).await.unwrap();
    assert_eq!((opened.lifetime_seconds, opened.not_after), (3600, end));
    assert_eq!(h.issuing.record_credential(for_ssh(&tokens)).await.unwrap().not_after, end);
    h.clock.advance(HOUR);
    assert_eq!(reason(h.issuing.redeem(by_refresh(&tokens, 7)).await), Reason::GrantInvalid);
}

#[tokio::test]
async fn a_lowered_limit_holds_for_older_grants_and_a_raised_one_does_not() {
    let h = Harness::new().await;
    let tokens = h.grant(EVERYTHING).await;
    h.clock.advance(2 * DAY);
    assert_eq!(reason(h.issuing.redeem(by_refresh(&tokens, 2)).await), Reason::GrantInvalid);
    assert_eq!(i64::from(h.tokens(by_refresh(&tokens, 30)).await.refresh_expires_in), 5 * DAY);
}

#[tokio::test]
async fn an_access_token_is_handed_back_only_if_nothing_was_delivered() {
    let h = Harness::new().await;
    let tokens = h.grant(EVERYTHING).await;
    for issued in [None, Some(IssuedCertificate::default())] {
        let opened = h.issuing.open_issue(opening(&tokens)).await.unwrap();
        assert_eq!(reason(h.issuing.open_issue(opening(&tokens)).await), Reason::GrantInvalid);
        let closing = CloseIssueRequest {
            attempt_id: opened.attempt_id,
            grant: opened.grant,
            issued,
            ..Default::default()
        };
        h.issuing.close_issue(closing.clone()).await.unwrap();
        h.issuing.close_issue(closing).await.unwrap();
    }
    assert_eq!(reason(h.issuing.open_issue(opening(&tokens)).await), Reason::GrantInvalid);
    assert_eq!(h.kinds().await, [EntryKind::Granted, EntryKind::Issued]);
}

#[tokio::test]
async fn a_certificate_signed_while_its_user_is_suspended_is_recorded_and_withheld() {
    let h = Harness::new().await;
    let opened = h.issuing.open_issue(opening(&h.grant(EVERYTHING).await)).await.unwrap();
    let claim = h.start("alice").await;
    let attempt = h.attempt(&claim).await;
    h.staff(Kind::Suspend("ALICE".into())).await;

    let closing = CloseIssueRequest {
        attempt_id: opened.attempt_id,
        grant: opened.grant,
        issued: Some(IssuedCertificate::default()),
        ..Default::default()
    };
    assert_eq!(reason(h.issuing.close_issue(closing).await), Reason::GrantInvalid);
    assert_eq!(reason(h.close(&attempt, &claim, issued()).await), Reason::UserSuspended);
    let kinds = h.kinds().await;
    assert_eq!(kinds.iter().filter(|kind| **kind == EntryKind::Unfinished).count(), 2);
    assert!(!kinds.contains(&EntryKind::Issued));
}

#[tokio::test]
async fn a_grant_holds_at_most_a_thousand_ssh_certificates() {
    let h = Harness::new().await;
    let mut tokens = h.grant(EVERYTHING).await;
    for _ in 0..1000 {
        h.issuing.record_credential(for_ssh(&tokens)).await.unwrap();
        tokens = h.tokens(by_refresh(&tokens, 7)).await;
    }
    assert_eq!(reason(h.issuing.record_credential(for_ssh(&tokens)).await), Reason::RateLimited);

    h.clock.advance(DAY);
    h.sweeper.sweep().await.unwrap();
    h.issuing.record_credential(for_ssh(&h.tokens(by_refresh(&tokens, 7)).await)).await.unwrap();
}

#[tokio::test]
async fn an_ssh_certificate_can_be_revoked_until_it_expires() {
    let h = Harness::new().await;
    let serial = h.issuing.record_credential(for_ssh(&h.grant("ssh").await)).await.unwrap().serial;
    h.clock.advance(11 * HOUR);
    h.sweeper.sweep().await.unwrap();
    assert!(h.revoked().await.is_empty());
    h.staff(Kind::EndGrantsOf("alice".into())).await;
    h.clock.advance(HOUR);
    h.sweeper.sweep().await.unwrap();
    assert_eq!(h.revoked().await, [serial]);
    // The list is pruned by the minute.
    h.clock.advance(6 * MINUTE);
    assert!(h.revoked().await.is_empty());
}

#[tokio::test]
async fn only_an_account_sign_in_opens_the_users_page_and_only_for_a_while() {
    let h = Harness::new().await;
    let view = async |session: &str| {
        h.access
            .view_account(ViewAccountRequest { session: session.into(), ..Default::default() })
            .await
    };
    for verifier in [h.code(EVERYTHING).await, h.sign_in(&h.start("alice").await).await] {
        assert_eq!(reason(view(&verifier).await), Reason::SessionEnded);
    }
    let session =
        h.authenticate(h.begin(Purpose::Account, ApprovalRequest::default()).await).await.unwrap();
    let account = view(&session).await.unwrap();
    assert_eq!((account.grants.len(), account.certificates.len()), (1, 1));
    h.clock.advance(15 * MINUTE);
    assert_eq!(reason(view(&session).await), Reason::SessionEnded);
}

#[tokio::test]
async fn a_suspension_stops_a_certificate_that_has_not_been_collected() {
    let h = Harness::new().await;
    let (stopped, other) =
        (h.sign_in(&h.start("Alice").await).await, h.sign_in(&h.start("bob").await).await);
    h.staff(Kind::Suspend("alice".into())).await;
    assert_eq!(reason(h.flow.exchange(h.exchanging(&stopped)).await), Reason::TokenUnknown);
    assert_eq!(h.finish(&other).await.username, "bob");
}

#[tokio::test]
async fn a_suspended_user_is_told_so_when_no_certificate_was_asked_for() {
    let h = Harness::new().await;
    h.staff(Kind::Suspend("alice".into())).await;
    assert_eq!(reason(h.authenticate(h.start("alice").await.token).await), Reason::UserSuspended);
}

#[tokio::test]
async fn the_methods_of_earlier_releases_still_lead_to_a_certificate() {
    let h = Harness::new().await;
    let scope = pb::Scope { openid: true, ssh: true, ..Default::default() };
    let authorization = Authorization {
        scope: Some(scope),
        code_challenge: token::pkce_challenge("pkce"),
        ..Default::default()
    };
    let request = pb::BeginAuthorizationRequest {
        consumer_key: GATEWAY.into(),
        authorization: Some(authorization),
        address: BROWSER.into(),
        ..Default::default()
    };
    let token = h.flow.begin_authorization(request).await.unwrap().token;
    assert_eq!(h.describe(&token).await.unwrap().consumer_key, GATEWAY);
    let Tokens { access_token, .. } =
        h.tokens(by_code(&h.authenticate(token).await.unwrap())).await;
    let request = pb::IdentifyRequest { access_token: format!("{access_token}-tag-5") };
    assert_eq!(h.access.identify(request).await.unwrap().username, "alice");
    let request = pb::RecordSshCertificateRequest {
        holder: Some(holder(0)),
        access_token,
        lifetime_seconds: 60,
        ..Default::default()
    };
    assert_eq!(
        h.issuing.record_ssh_certificate(request).await.unwrap().not_after,
        h.clock.now() + 60
    );
    let request = pb::BeginAccountRequest { address: BROWSER.into(), ..Default::default() };
    let token = h.flow.begin_account(request).await.unwrap().token;
    assert_eq!(h.describe(&token).await.unwrap().purpose(), Purpose::Account);
}
