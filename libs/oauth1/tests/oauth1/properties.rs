use gatepass_oauth1::{BaseString, Parameters, encode};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

fn pairs() -> impl Strategy<Value = Pairs> {
    vec((vec(any::<u8>(), 1..8), vec(any::<u8>(), 0..16)), 0..8)
}

fn base_string(pairs: Pairs) -> String {
    let url = "https://example.org/initiate".parse().unwrap();
    BaseString::new("GET", &url, &pairs.into_iter().collect()).as_str().to_owned()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(5849),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_form_round_trips_with_either_spelling_of_a_space(pairs in pairs()) {
        let parameters: Parameters = pairs.into_iter().collect();
        let form = parameters.to_form();
        prop_assert!(Parameters::from_form(form.as_bytes()) == parameters);
        prop_assert!(Parameters::from_form(form.replace("%20", "+").as_bytes()) == parameters);
    }

    #[test]
    fn a_header_round_trips(pairs in pairs(), comma in "[ \t]{0,2},[ \t]{0,2}") {
        let fields: Vec<_> = pairs.iter().map(|(n, v)| format!("{}=\"{}\"", encode(n), encode(v))).collect();
        let header = format!("OAuth {}", fields.join(&comma));
        prop_assert!(Parameters::from_header(header.as_bytes()) == Ok(pairs.into_iter().collect()));
    }

    #[test]
    fn whatever_a_header_yields_survives_as_a_form(noise in r#"OAuth [a-c=",% \\+2é]{0,24}"#) {
        if let Ok(parameters) = Parameters::from_header(noise.as_bytes()) {
            prop_assert!(Parameters::from_form(parameters.to_form().as_bytes()) == parameters);
        }
    }

    #[test]
    fn order_does_not_change_the_base_string(
        (pairs, shuffled) in pairs().prop_flat_map(|pairs| (Just(pairs.clone()), Just(pairs).prop_shuffle()))
    ) {
        prop_assert_eq!(base_string(pairs), base_string(shuffled));
    }

    #[test]
    fn moving_a_delimiter_into_a_value_changes_the_base_string(a in "[a-z=&%]{0,6}", b in "[a-z=&%]{0,6}") {
        let apart = vec![(b"a".to_vec(), a.clone().into_bytes()), (b"b".to_vec(), b.clone().into_bytes())];
        let joined = vec![(b"a".to_vec(), format!("{a}&b={b}").into_bytes())];
        prop_assert_ne!(base_string(apart), base_string(joined));
    }
}
