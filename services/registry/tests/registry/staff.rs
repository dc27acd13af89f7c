use futures_util::future::join_all;
use gatepass_model::time::MINUTE;
use gatepass_proto::{
    Reason,
    registry::{AddStaffRequest, OpenSessionRequest},
};
use gatepass_registry::Limits;

use crate::harness::{Harness, actor, fault};

const PASSWORD: &str = "a long password";

async fn with_account() -> Harness {
    let h = Harness::new(Limits::default()).await;
    h.staff
        .add_staff(
            &actor(),
            AddStaffRequest { name: "Desk".into(), password: PASSWORD.into(), role: String::new() },
        )
        .await
        .unwrap();
    h
}

fn signing_in(password: &str) -> OpenSessionRequest {
    OpenSessionRequest {
        name: " desk".into(),
        password: password.into(),
        address: "192.0.2.1".into(),
    }
}

#[tokio::test]
async fn a_session_ends_after_half_an_hour_idle_or_eight_hours_in_all() {
    let h = with_account().await;
    let (busy, idle) = (
        h.sign_in.open(signing_in(PASSWORD)).await.unwrap(),
        h.sign_in.open(signing_in(PASSWORD)).await.unwrap(),
    );
    for round in 1..32 {
        h.clock.advance(15 * MINUTE);
        assert_eq!(h.sign_in.check(&busy).await.unwrap().0.name(), "desk");
        if round == 2 {
            assert_eq!(fault(h.sign_in.check(&idle).await).reason, Reason::SessionEnded);
        }
    }
    h.clock.advance(15 * MINUTE);
    assert_eq!(fault(h.sign_in.check(&busy).await).reason, Reason::SessionEnded);
}

#[tokio::test]
async fn guessing_in_parallel_gains_nothing_and_the_limit_passes() {
    let h = with_account().await;
    let guesses =
        h.replicas.iter().cycle().take(25).map(|replica| replica.sign_in.open(signing_in("wrong")));
    let checked = join_all(guesses)
        .await
        .into_iter()
        .map(fault)
        .filter(|fault| fault.reason == Reason::WrongPassword);
    assert_eq!(checked.count(), 10);
    assert_eq!(fault(h.sign_in.open(signing_in(PASSWORD)).await).reason, Reason::RateLimited);
    h.clock.advance(15 * MINUTE);
    h.sign_in.open(signing_in(PASSWORD)).await.unwrap();
}
