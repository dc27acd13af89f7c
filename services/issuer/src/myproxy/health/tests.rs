use super::{
    BackendError, Duration,
    Duty::{AdmitRetriever, CheckPasswords, Sign},
    Health, Instant,
    Priority::{LastResort, Normal, Trial},
    RetrieverRefusal,
};

/// A server that has just been reached, and the time so many seconds later.
fn reached() -> (Health, impl Fn(u64) -> Instant) {
    let (mut health, start) = (Health::new(Duration::from_secs(30)), Instant::now());
    assert!(!health.is_up() && !health.connected(start) && health.is_up());
    (health, move |seconds| start + Duration::from_secs(seconds))
}

#[test]
fn only_doing_the_duty_ends_an_outage() {
    let (mut health, at) = reached();
    health.failed(CheckPasswords, BackendError::SiteFault("PAM".to_owned()), at(0));
    health.probed(true, at(1));
    assert!(!health.succeeded(AdmitRetriever) && !health.is_up());
    assert!(health.was_just_reached(at(1)));
    assert!(health.succeeded(CheckPasswords) && health.is_up());
}

#[test]
fn after_its_rest_a_server_gets_one_trial() {
    let (mut health, at) = reached();
    health.failed(Sign, BackendError::Misbehaved("no key".to_owned()), at(0));
    assert_eq!(health.priority(&[CheckPasswords], at(0)), Ok(Normal));
    assert_eq!(health.priority(&[CheckPasswords, Sign], at(29)), Ok(LastResort));
    health.asking(&[CheckPasswords], at(29));
    assert_eq!(health.priority(&[Sign], at(30)), Ok(Trial));
    health.asking(&[Sign], at(30));
    assert_eq!(health.priority(&[Sign], at(30)), Ok(LastResort));
}

#[test]
fn one_unanswered_password_rests_a_server_and_two_mark_it_down() {
    let (mut health, at) = reached();
    for up in [true, false] {
        health.failed(CheckPasswords, BackendError::Unanswered("slow".to_owned()), at(0));
        assert_eq!(health.is_up(), up);
        let priorities = [29, 30, 299, 300].map(|s| health.priority(&[CheckPasswords], at(s)));
        assert_eq!(priorities, [LastResort, Normal, Normal, Trial].map(Ok));
    }
}

#[test]
fn a_server_that_refused_the_retriever_is_not_even_a_last_resort() {
    for (why, rests) in [
        (RetrieverRefusal::NotTrusted, [30; 6]),
        (RetrieverRefusal::PamRequired, [300, 600, 1200, 2400, 4800, 4800]),
    ] {
        let ((mut health, at), error) = (reached(), BackendError::RetrieverRefused(why));
        for rest in rests {
            health.failed(AdmitRetriever, error.clone(), at(0));
            assert_eq!(health.priority(&[AdmitRetriever], at(rest - 1)), Err(error.clone()));
            assert_eq!(health.priority(&[AdmitRetriever], at(rest)), Ok(Trial));
            assert_eq!(health.priority(&[CheckPasswords], at(0)), Ok(Normal));
        }
    }
}

#[test]
fn an_unreachable_server_rests_from_requests_and_probes() {
    let (mut health, at) = reached();
    health.unreachable(at(0));
    assert!(!health.is_up() && !health.was_just_reached(at(0)));
    assert_eq!([29, 30].map(|s| health.priority(&[Sign], at(s))), [LastResort, Normal].map(Ok));
    assert_eq!([29, 30, 39, 40].map(|s| health.start_probe(at(s))), [false, true, false, true]);
    assert!(health.connected(at(41)));
    assert_eq!([50, 51].map(|s| health.was_just_reached(at(s))), [true, false]);
}
