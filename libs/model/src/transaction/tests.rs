use super::{TransactionError as Refused, *};
use crate::{Lifetime, ledger::ClientRef, request::CertificateRequest};

fn key(name: &str) -> ConsumerKey {
    name.parse().unwrap()
}

fn consent() -> Consent {
    Consent { username: "alice".parse().unwrap(), verifier_hash: b"verifier".into() }
}

fn oauth1(state: State) -> Transaction {
    let request = CertificateRequest {
        gateway: ClientRef { consumer_key: key("ours"), name: "Ours".into() },
        gateway_address: [192, 0, 2, 1].into(),
        callback: "https://gateway.example/".into(),
        der: Vec::new(),
        lifetime: Lifetime::from_seconds(60).unwrap(),
    };
    Transaction { state, ..Transaction::new(Purpose::Oauth1(request), 0) }
}

fn account(state: State) -> Transaction {
    Transaction { state, ..Transaction::new(Purpose::Account, 0) }
}

fn signing_in(failures: u32) -> State {
    State::SigningIn { attempt_id: "first".into(), failures }
}

fn approved() -> State {
    State::Approved { consent: consent(), chain_pem: Some("chain".into()) }
}

#[test]
fn the_fifth_wrong_password_is_the_last_and_other_failures_are_free() {
    let pending = oauth1(State::Pending { failures: 3 });
    assert_eq!(pending.state.attempts_left(), 2);
    assert_eq!(pending.start_sign_in("first", 899), Ok(signing_in(3)));
    assert_eq!(pending.start_sign_in("first", 900), Err(Refused::Expired));
    assert_eq!(oauth1(signing_in(3)).release("first", true), Some(State::Pending { failures: 4 }));
    assert_eq!(oauth1(signing_in(4)).release("first", false), Some(State::Pending { failures: 4 }));
    assert_eq!(oauth1(signing_in(4)).release("first", true), Some(State::Exhausted));
    assert_eq!(oauth1(signing_in(4)).release("other", true), None);
    assert_eq!(oauth1(State::Exhausted).start_sign_in("next", 0), Err(Refused::Exhausted));
}

#[test]
fn only_the_attempt_that_holds_a_transaction_approves_it() {
    let approve =
        |state, attempt, now| oauth1(state).approve(attempt, consent(), Some("chain".into()), now);
    assert_eq!(approve(signing_in(0), "first", 0), Ok(approved()));
    assert_eq!(approve(signing_in(0), "first", LIFE), Err(Refused::Expired));
    assert_eq!(approve(signing_in(0), "other", 0), Err(Refused::Interrupted));
    assert_eq!(approve(State::Pending { failures: 0 }, "first", 0), Err(Refused::Interrupted));
    assert_eq!(approve(State::Denied, "first", 0), Err(Refused::Denied));
    assert_eq!(approve(approved(), "first", 0), Err(Refused::Used));
}

#[test]
fn exactly_oauth1_is_approved_with_a_certificate() {
    let wrong = Err(Refused::WrongOutcome);
    assert_eq!(oauth1(signing_in(0)).approve("first", consent(), None, 0), wrong);
    assert_eq!(account(signing_in(0)).approve("first", consent(), Some("chain".into()), 0), wrong);
}

#[test]
fn a_user_can_deny_until_they_have_approved() {
    assert_eq!(oauth1(signing_in(0)).deny(0), Ok(State::Denied));
    assert_eq!(oauth1(signing_in(0)).deny(LIFE), Err(Refused::Expired));
    assert_eq!(oauth1(approved()).deny(0), Err(Refused::Used));
}

#[test]
fn its_own_gateway_gets_the_certificate_once_for_the_right_verifier() {
    let exchange = |state, gateway, verifier: &[u8], now| {
        oauth1(state).exchange(&key(gateway), verifier, Vec::new(), now)
    };
    assert_eq!(exchange(signing_in(0), "ours", b"verifier", 0), Err(Refused::NotApproved));
    assert_eq!(exchange(approved(), "theirs", b"verifier", 0), Err(Refused::Unknown));
    assert_eq!(exchange(approved(), "ours", b"guess", 0), Err(Refused::Unknown));
    assert_eq!(exchange(approved(), "ours", b"verifier", LIFE), Err(Refused::Expired));
    let exchanged = exchange(approved(), "ours", b"verifier", 0).unwrap();
    assert_eq!(exchange(exchanged.clone(), "ours", b"verifier", 0), Err(Refused::Used));

    assert_eq!(oauth1(exchanged.clone()).collect(&key("theirs"), 0), Err(Refused::Unknown));
    let (collected, username, chain) = oauth1(exchanged).collect(&key("ours"), 0).unwrap();
    assert_eq!((&*username, &*chain), ("alice", "chain"));
    assert_eq!(oauth1(collected).collect(&key("ours"), 0), Err(Refused::Used));
}

#[test]
fn only_a_live_account_sign_in_has_an_owner() {
    assert_eq!(account(approved()).account_owner(0), Some(&consent().username));
    assert_eq!(account(approved()).account_owner(LIFE), None);
    assert_eq!(account(signing_in(0)).account_owner(0), None);
    assert_eq!(oauth1(approved()).account_owner(0), None);
}
