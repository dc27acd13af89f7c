use der::{AnyRef, Encode, Tag};
use gatepass_issuer::myproxy::wire::{self, Response, WireError};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

const OK: &[u8] = b"VERSION=MYPROXYv2\nRESPONSE=0\n\0";

fn refusal(text: &str) -> Vec<u8> {
    format!("VERSION=MYPROXYv2\nNEW=line\nRESPONSE=1\nERROR={text}\n\0").into_bytes()
}

fn sequence(content: &[u8]) -> Vec<u8> {
    AnyRef::new(Tag::Sequence, content).unwrap().to_der().unwrap()
}

#[test]
fn an_error_may_stand_in_place_of_the_count() {
    let failure = "Certificate generation failure.";
    assert_eq!(wire::chain(&refusal(failure)), Ok(Some(Err(failure.to_owned()))));
}

#[test]
fn a_request_for_another_kind_of_proof_is_a_refusal() {
    let challenge = b"VERSION=MYPROXYv2\nRESPONSE=2\nAUTHORIZATION_DATA=SASL:\n\0";
    assert!(matches!(wire::response(challenge), Ok(Some(Response::Refused(_)))));
}

#[test]
fn another_protocol_is_refused_at_its_first_byte() {
    assert_eq!(wire::response(b"H"), Err(WireError::NotAResponse));
    assert_eq!(wire::chain(b"\x01-"), Err(WireError::NotDer));
    assert_eq!(wire::chain(b"\x01\x30\xff"), Err(WireError::NotDer));
}

#[test]
fn an_answer_that_never_ends_is_refused() {
    assert_eq!(
        wire::response(&[&OK[..20], &vec![b'x'; 300_000]].concat()),
        Err(WireError::TooLong)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7512), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_chain_is_framed_by_its_lengths_wherever_the_reads_end(contents in vec(vec(any::<u8>(), 0..300), 1..4)) {
        let certificates: Vec<_> = contents.iter().map(|content| sequence(content)).collect();
        let bytes = [&[u8::try_from(certificates.len()).unwrap()][..], &certificates.concat(), OK].concat();
        for end in 0..bytes.len() {
            prop_assert_eq!(wire::chain(&bytes[..end]), Ok(None));
        }
        let chain = wire::chain(&bytes).unwrap().unwrap().unwrap();
        prop_assert_eq!(chain.iter().map(|der| der.to_vec()).collect::<Vec<_>>(), certificates);
    }

    #[test]
    fn no_user_name_turns_a_refusal_into_anything_else(name in "(RESPONSE=0|\\PC){0,20}") {
        let response = wire::response(&refusal(&format!("unknown username: {name}")));
        prop_assert!(matches!(response, Ok(Some(Response::Refused(_)))));
    }

    #[test]
    fn noise_is_never_a_chain(bytes in vec(any::<u8>(), 0..400)) {
        prop_assert!(!matches!(wire::chain(&bytes), Ok(Some(Ok(_)))));
    }
}
