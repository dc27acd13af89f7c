use serde_json::{Value, json};

use super::{
    Unmapped::{
        ClaimMissing, EmailUnverified, EmailVerifiedMissing, NoName, NotListed, SeveralNames,
    },
    *,
};

fn mapping(mut config: Value) -> Result<Mapping> {
    for key in ["name", "issuer", "client_id", "client_secret"] {
        config[key] = "any".into();
    }
    Mapping::new(&serde_json::from_value(config)?)
}

fn token(subject: &str, claims: Value) -> IdToken {
    IdToken { subject: subject.to_owned(), acr: None, auth_time: None, claims: claims.into() }
}

fn by_rule(rule: &Value, claims: Value, userinfo: Option<Value>) -> Result<String, Unmapped> {
    let userinfo = userinfo.map(Claims::from);
    mapping(json!({ "rule": rule })).unwrap().username(&token("7", claims), userinfo.as_ref())
}

fn named(name: &str) -> Result<String, Unmapped> {
    name.parse::<Username>().map(String::from).map_err(|_| NotListed)
}

#[test]
fn a_name_is_cut_from_the_one_address_in_the_domain() {
    let rule = json!({ "claim": "eppn", "domain": "@x.edu" });
    let eppn = || "eppn".to_owned();
    for (value, expected) in [
        (json!("alice@x.edu"), named("alice")),
        (json!("Alice@X.EDU"), named("alice")),
        (json!("ÉLISE@x.edu"), named("élise")),
        (json!("\u{212a}im\u{130}@x.edu"), named("\u{212a}im\u{130}")),
        (json!(["alice@x.edu"]), named("alice")),
        (json!(["bob@y.edu", "Alice@x.edu", "alice@x.edu"]), named("alice")),
        (json!(["alice@x.edu", "bob@x.edu"]), Err(SeveralNames(eppn()))),
        (json!("alice"), Err(NoName(eppn()))),
        (json!("@x.edu"), Err(NoName(eppn()))),
        (json!("alice@cs.x.edu"), Err(NoName(eppn()))),
        (json!("alice@y.edu@x.edu"), Err(NoName(eppn()))),
        (json!("alice @x.edu"), Err(NoName(eppn()))),
        (json!("zed\nUSERNAME=alice@x.edu"), Err(NoName(eppn()))),
        (json!([]), Err(ClaimMissing(eppn()))),
        (json!(""), Err(ClaimMissing(eppn()))),
        (json!(null), Err(ClaimMissing(eppn()))),
    ] {
        assert_eq!(by_rule(&rule, json!({ "eppn": value }), None), expected, "{value}");
    }
}

#[test]
fn case_is_kept_on_request_and_where_nothing_is_cut() {
    let rule = json!({ "claim": "eppn", "domain": "x.edu", "keep_case": true });
    assert_eq!(by_rule(&rule, json!({ "eppn": "Alice@x.edu" }), None), named("Alice"));
    assert_eq!(by_rule(&json!({ "claim": "uid" }), json!({ "uid": "Al" }), None), named("Al"));
}

#[test]
fn trust_excuses_a_missing_email_verified_and_never_a_false_one() {
    for trust in [false, true] {
        let rule = json!({ "claim": "email", "domain": "x.edu", "trust_unverified": trust });
        let with =
            |flag| by_rule(&rule, json!({ "email": "al@x.edu", "email_verified": flag }), None);
        for yes in [json!(true), json!("true"), json!("True"), json!([true])] {
            assert_eq!(with(yes), named("al"));
        }
        for no in [json!(false), json!("false"), json!(0), json!(""), json!([true, false])] {
            assert_eq!(with(no), Err(EmailUnverified));
        }
        assert_eq!(with(json!(null)), if trust { named("al") } else { Err(EmailVerifiedMissing) });
    }
}

#[test]
fn email_verified_vouches_only_for_the_address_that_it_came_with() {
    let rule = json!({ "claim": "email", "domain": "x.edu" });
    let said =
        |email: Option<&str>, flag: Option<bool>| json!({ "email": email, "email_verified": flag });
    let (al, bo) = (Some("al@x.edu"), Some("bo@x.edu"));
    for (claims, userinfo, expected) in [
        (said(None, None), said(al, Some(true)), named("al")),
        (said(bo, None), said(al, Some(true)), named("al")),
        (said(al, None), said(None, Some(true)), Err(EmailVerifiedMissing)),
        (said(None, Some(true)), said(al, None), Err(EmailVerifiedMissing)),
        (said(None, Some(false)), said(al, Some(true)), Err(EmailUnverified)),
    ] {
        assert_eq!(by_rule(&rule, claims, Some(userinfo)), expected);
    }
}

#[test]
fn only_a_missing_claim_is_a_reason_to_ask_for_userinfo() {
    assert!(ClaimMissing(String::new()).lacks_a_claim() && EmailVerifiedMissing.lacks_a_claim());
    for other in [NotListed, EmailUnverified, NoName(String::new()), SeveralNames(String::new())] {
        assert!(!other.lacks_a_claim());
    }
}

#[tokio::test]
async fn the_file_comes_before_the_rule_and_a_doubtful_line_is_an_error() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let with = |lines: &str, rule: Value| {
        std::fs::write(&file, lines).unwrap();
        mapping(json!({ "map_file": file.path(), "rule": rule }))
    };
    let lines = "\u{feff}# Staff\r\n\r\n 7\tBob\t# a note\r\n7 Bob\r\n\"a b\" c#d\r\n";
    let both = with(lines, json!({ "claim": "uid" })).unwrap();
    for (subject, name) in [("7", "Bob"), ("a b", "c#d"), ("8", "al")] {
        assert_eq!(both.username(&token(subject, json!({ "uid": "al" })), None), named(name));
    }
    let file_alone = with(lines, Value::Null).unwrap();
    assert_eq!(file_alone.username(&token("8", json!({})), None), Err(NotListed));

    for bad in ["8", "8 al bo", "\"8 al", "7 al"] {
        let error = with(&format!("7 bob\n# A note\n{bad}"), Value::Null).err().unwrap();
        assert!(error.to_string().contains("line 3"), "{error}");
    }
    assert!(mapping(json!({})).is_err());
}
