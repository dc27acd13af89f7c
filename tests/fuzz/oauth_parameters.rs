#![no_main]

use gatepass_oauth1::{BaseString, Parameters};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let url = url::Url::parse("https://portal.example/oauth/initiate").unwrap();
    for parameters in
        Parameters::from_header(bytes).into_iter().chain([Parameters::from_form(bytes)])
    {
        assert!(Parameters::from_form(parameters.to_form().as_bytes()) == parameters);
        let base = BaseString::new("GET", &url, &parameters);
        assert!(base.as_str().is_ascii() && base.as_str().matches('&').count() == 2);
    }
});
