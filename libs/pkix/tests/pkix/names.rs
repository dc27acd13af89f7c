use gatepass_pkix::DistinguishedName;

fn grid_form(text: &str) -> String {
    text.parse::<DistinguishedName>().unwrap().to_string()
}

#[test]
fn every_spelling_of_a_subject_is_the_same_name() {
    for text in [
        "/DC=org/DC=example/CN=host/a.example.org",
        "/DC=org/DC=example/CN=host\\/a.example.org",
        "CN=host/a.example.org,DC=example,DC=org",
        " cn=host/a.example.org, dc=example, dc=org\n",
        "DC = org, DC = example, CN = host/a.example.org",
    ] {
        assert_eq!(grid_form(text), "/DC=org/DC=example/CN=host/a.example.org");
    }
}

#[test]
fn a_value_may_hold_a_comma() {
    for text in ["/O=Example, Inc./CN=x", "CN=x,O=Example\\, Inc.", "O = \"Example, Inc.\", CN = x"]
    {
        assert_eq!(grid_form(text), "/O=Example, Inc./CN=x");
    }
}

#[test]
fn what_is_not_a_subject_is_refused() {
    for text in ["", "example.org", "/XX=1", "/CN="] {
        assert!(text.parse::<DistinguishedName>().is_err(), "{text}");
    }
}
