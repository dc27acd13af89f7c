//! The worked examples of RFC 5849, and the corners that servers have got wrong.

use gatepass_oauth1::{
    BaseString, MalformedHeader, Parameters, SignatureMethod, body_hash_matches, encode,
};
use rsa::{Generate, PrivateKey};

fn base_string(method: &str, url: &str, parameters: &Parameters) -> BaseString {
    BaseString::new(method, &url.parse().unwrap(), parameters)
}

fn from_header(header: &str) -> Result<String, MalformedHeader> {
    Parameters::from_header(header.as_bytes()).map(|parameters| parameters.to_form())
}

#[test]
fn section_3_4_1_1_gives_the_base_string_of_a_request() {
    let mut parameters = Parameters::from_form(b"b5=%3D%253D&a3=a&c%40=&a2=r%20b");
    parameters.append(Parameters::from_form(b"c2&a3=2+q"));
    let header = br#"OAuth realm="Example", oauth_consumer_key="9djdj82h48djs9d2",
        oauth_token="kkk9d7dh3k39sjv7", oauth_signature_method="HMAC-SHA1",
        oauth_timestamp="137131201", oauth_nonce="7d8f3e4a",
        oauth_signature="bYT5CMsGcbgUdFHObYMEfcx6bsw%3D""#;
    parameters.append(Parameters::from_header(header).unwrap());

    assert_eq!(
        base_string("POST", "http://example.com/request", &parameters).as_str(),
        "POST&http%3A%2F%2Fexample.com%2Frequest&a2%3Dr%2520b%26a3%3D2%2520q\
         %26a3%3Da%26b5%3D%253D%25253D%26c%2540%3D%26c2%3D%26oauth_consumer_\
         key%3D9djdj82h48djs9d2%26oauth_nonce%3D7d8f3e4a%26oauth_signature_m\
         ethod%3DHMAC-SHA1%26oauth_timestamp%3D137131201%26oauth_token%3Dkkk\
         9d7dh3k39sjv7"
    );
    assert_eq!(parameters.repeated_name(), Some(&b"a3"[..]));
}

#[test]
fn section_3_4_1_2_normalises_the_uri() {
    for (url, uri) in [
        ("HTTP://EXAMPLE.COM:80/r%20v/X?id=123", "http://example.com/r%20v/X"),
        ("https://www.example.net:8080/?q=1", "https://www.example.net:8080/"),
        ("https://example.net:443/a#b", "https://example.net/a"),
    ] {
        let base = base_string("get", url, &Parameters::default());
        assert_eq!(base.as_str(), format!("GET&{}&", encode(uri)));
    }
}

#[test]
fn section_3_5_1_reads_the_header() {
    let header = r#"OAuth realm="Example", oauth_consumer_key="0685bd9184jfhq22",
        oauth_signature="wOJIO9A2W5mFwDgiDvZbTSMK%2FPY%3D", oauth_version="1.0""#;
    assert_eq!(
        from_header(header).unwrap(),
        "oauth_consumer_key=0685bd9184jfhq22&oauth_signature=wOJIO9A2W5mFwDgiDvZbTSMK%2FPY%3D&oauth_version=1.0"
    );
}

#[test]
fn section_3_6_leaves_only_unreserved_characters_bare() {
    assert_eq!(encode("aZ9-._~ *+/é"), "aZ9-._~%20%2A%2B%2F%C3%A9");
}

#[test]
fn a_name_sorts_before_the_names_that_it_begins() {
    let base = base_string("GET", "https://a/", &Parameters::from_form(b"a1=x&a-b=y&a=z"));
    assert!(base.as_str().ends_with(&encode("a=z&a-b=y&a1=x")));
}

#[test]
fn headers_are_read_as_clients_write_them() {
    for (header, form) in [
        (r#"oauth a="x+y",b=bare , c = "" ,"#, "a=x%2By&b=bare&c="),
        (r#"OAuth realm="a, \"b\"", k="x,y=z""#, "k=x%2Cy%3Dz"),
        ("Basic dXNlcg==", ""),
    ] {
        assert_eq!(from_header(header).unwrap(), form);
    }
}

#[test]
fn a_malformed_header_names_its_fault() {
    assert_eq!(from_header("OAuth nonsense"), Err(MalformedHeader::NotAPair));
    assert_eq!(from_header(r#"OAuth a="x"#), Err(MalformedHeader::UnclosedQuote));
    assert_eq!(from_header(r#"OAuth a="x" b="y""#), Err(MalformedHeader::MissingComma));
}

#[test]
fn a_signature_holds_for_one_method_and_one_request() {
    use SignatureMethod::{RsaSha1, RsaSha256};
    let private = PrivateKey::generate();
    let public = private.to_public_key();
    let base = base_string("GET", "https://a/", &Parameters::from_form(b"a=1"));
    let other = base_string("GET", "https://a/", &Parameters::from_form(b"a=2"));

    for (method, wrong_method) in [(RsaSha1, RsaSha256), (RsaSha256, RsaSha1)] {
        let signature = base.sign(method, &private).unwrap();
        let mangled = signature.replace('+', " ") + "\r\n";
        assert!(base.is_signed_by(method, &public, signature.as_bytes()));
        assert!(base.is_signed_by(method, &public, mangled.as_bytes()));
        assert!(!base.is_signed_by(wrong_method, &public, signature.as_bytes()));
        assert!(!other.is_signed_by(method, &public, signature.as_bytes()));
        assert!(!base.is_signed_by(method, &public, b""));
    }
}

#[test]
fn a_body_hash_may_use_either_digest() {
    assert!(body_hash_matches(b"2jmj7l5rSw0yVb/vlWAYkK/YBwk=", b""));
    assert!(body_hash_matches(b"47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=", b""));
    assert!(!body_hash_matches(b"2jmj7l5rSw0yVb/vlWAYkK/YBwk=", b"x"));
}
