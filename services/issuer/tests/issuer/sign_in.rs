use gatepass_model::request::{ApprovalRequest, Purpose};
use gatepass_proto::{Reason, transactions as pb};

use crate::site::{PASSWORD, REDIRECT_URI, Site, reason};

#[tokio::test]
async fn the_right_password_gets_a_verifier_and_a_second_click_gets_the_same() {
    let site = Site::start().await;
    let token = site.open(site.request("ssh:alpine")).await;
    let first = site.sign_in(&token, "alice", PASSWORD).await.unwrap();
    assert_eq!((first.purpose(), &*first.callback), (pb::Purpose::Oauth2, REDIRECT_URI));
    assert!(!first.verifier.is_empty());
    assert_eq!(site.sign_in(&token, "alice", PASSWORD).await.unwrap().verifier, first.verifier);
}

#[tokio::test]
async fn the_users_own_page_needs_no_client_and_has_no_callback() {
    let site = Site::start().await;
    let token = site.open(ApprovalRequest { purpose: Purpose::Account, ..site.request("") }).await;
    let signed_in = site.sign_in(&token, "alice", PASSWORD).await.unwrap();
    assert_eq!((signed_in.purpose(), &*signed_in.callback), (pb::Purpose::Account, ""));
}

#[tokio::test]
async fn a_wrong_password_reads_like_an_unknown_name_and_leaves_the_request_open() {
    let site = Site::start().await;
    let token = site.open(site.request("ssh:alpine")).await;
    let wrong = site.sign_in(&token, "alice", "not this").await.unwrap_err();
    let unknown = site.sign_in(&token, "nobody", PASSWORD).await.unwrap_err();
    assert_eq!(wrong.message(), unknown.message());
    assert_eq!(reason::<()>(Err(wrong)), Reason::WrongPassword);
    site.sign_in(&token, "alice", PASSWORD).await.unwrap();
}

#[tokio::test]
async fn guesses_are_counted_across_requests_until_the_right_password_is_refused_too() {
    let site = Site::start().await;
    let mut reasons = Vec::new();
    for password in ["guess one", "guess two", "guess three", PASSWORD] {
        let token = site.open(site.request("ssh:alpine")).await;
        reasons.push(reason(site.sign_in(&token, "alice", password).await));
    }
    assert_eq!(reasons[..3], [Reason::WrongPassword; 3]);
    assert_eq!(reasons[3], Reason::RateLimited);
}

#[tokio::test]
async fn text_that_can_be_no_password_is_refused_and_not_counted() {
    let site = Site::start().await;
    let token = site.open(site.request("ssh:alpine")).await;
    for text in ["", "two\nlines", "a\0", &"a".repeat(1024)] {
        assert_eq!(reason(site.sign_in(&token, "alice", text).await), Reason::InvalidField);
    }
    site.sign_in(&token, "alice", PASSWORD).await.unwrap();
}

#[tokio::test]
async fn a_request_that_was_stored_otherwise_than_it_was_sealed_is_refused() {
    let site = Site::start().await;
    let own_page = ApprovalRequest { purpose: Purpose::Account, ..site.request("") };
    for sealed in [own_page, site.request("ssh:alpine")] {
        let token = site.open_sealed_as(site.request("ssh:alpine ssh:birch"), sealed).await;
        assert_eq!(reason(site.sign_in(&token, "alice", PASSWORD).await), Reason::TokenUnknown);
    }
}
