use proptest::{prelude::*, sample::select, test_runner::RngSeed};

use super::{Cause, ErrorReply, Expired, MAX_CHARS, OTHER_PROOF, PAM_FAULTS, Pam, SERVER_FAULTS};

fn read(text: &str, name: &str) -> ErrorReply {
    ErrorReply::read(&text.lines().map(str::to_owned).collect::<Vec<_>>(), name)
}

#[test]
fn each_message_has_its_cause() {
    let lookup = |suspicious| Cause::LookupFailed { suspicious };
    for (text, cause) in [
        ("invalid password", Cause::Pam(Pam::WrongPassword)),
        ("invalid username", Cause::Pam(Pam::UnknownName)),
        ("invalid credential passphrase", Cause::WrongPassphrase),
        ("credential locked\nSee the help desk", Cause::StoredCredentialUnusable),
        ("requested credentials have expired", Cause::StoredCredentialUnusable),
        ("unknown username: zed", Cause::UnknownName),
        ("No credentials exist for username \"zed\".", Cause::UnknownName),
        ("LDAP search returned 0 results - resolution failed", Cause::UnknownName),
        ("no passphrase\nauthentication failed", Cause::NoUsableProof),
        ("authentication failed", Cause::NoUsableProof),
        (OTHER_PROOF, Cause::NoUsableProof),
        ("Mapping call-out returned error\nunknown username: zed", lookup(false)),
        ("Mapping call-out returned error\nno database\nunknown username: zed", lookup(true)),
        ("Error reading from mapping application.", lookup(false)),
        ("Got zero-length DN from mapping application.", lookup(false)),
        ("Error checking credential existence", lookup(true)),
        ("ldap_sasl_bind() failed\nunknown username: zed", Cause::ServerFault),
        ("ldap_search_ext_s() failed", Cause::ServerFault),
        ("/etc/map not executable\nunknown username: zed", Cause::ServerFault),
        ("/var/lib/myproxy/zed.creds is damaged", Cause::Unrecognized),
        ("zed not executable", Cause::Unrecognized),
        ("error parsing request", Cause::Unrecognized),
        ("", Cause::Unrecognized),
    ] {
        assert_eq!(read(text, "zed").cause, cause, "{text}");
    }
}

#[test]
fn pam_results_that_could_answer_a_wrong_password_are_not_faults() {
    for (result, meaning) in [
        ("Authentication service cannot retrieve authentication info", Pam::Fault),
        ("Module is unknown", Pam::Fault),
        ("User account has expired", Pam::Expired(Expired::Account)),
        ("Authentication token expired", Pam::Expired(Expired::Password)),
        ("Permission denied", Pam::Denied),
        ("Failure setting user credentials", Pam::Denied),
        ("Have exhausted maximum number of retries for service", Pam::Denied),
        ("Unknown PAM error", Pam::Denied),
    ] {
        let text = format!("PAM authentication failed: {result}");
        assert_eq!(read(&text, "zed").cause, Cause::Pam(meaning), "{result}");
    }
}

#[test]
fn only_a_policy_for_the_whole_server_is_surely_its_fault() {
    for (whose, cause) in [
        ("server's", Cause::ServerFault),
        ("server's default", Cause::LookupFailed { suspicious: true }),
        ("credential's", Cause::Unrecognized),
    ] {
        let text = format!(
            "\"<anonymous>\" not authorized by server's trusted_retrievers policy\n\
             \"<anonymous>\" not authorized by {whose} authorized_retrievers policy"
        );
        assert_eq!(read(&text, "zed").cause, cause);
    }
    let quoted = "no zed by server's authorized_retrievers policy";
    assert_eq!(read(quoted, "zed").cause, Cause::Unrecognized);
}

#[test]
fn a_name_that_breaks_the_ldap_filter_is_unknown() {
    for name in ["a*", "a(", "a)", "a\\"] {
        assert_eq!(read("ldap_search_ext_s() failed", name).cause, Cause::UnknownName);
    }
}

#[test]
fn the_text_keeps_the_cause_and_loses_the_name() {
    let text = "Mapping call-out returned error\nno row for TR0UB4\ndor&error\u{7}\n\
                unknown username: Tr0ub4dor&error";
    assert_eq!(
        read(text, "Tr0ub4dor&error").text,
        "Mapping call-out returned error; no row for …; …\\u{7}"
    );
    assert_eq!(read("who is pw?", "pw").text, "who is …?");
    assert_eq!(read("unknown username: zed", "zed").text, "unknown username");
    assert_eq!(read("ldap_search_ext_s() failed", "a*").text, "ldap_search_ext_s() failed");
    assert_eq!(read(&"x".repeat(5000), "zed").text.len(), MAX_CHARS);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7512), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_name_passes_for_a_fault(
        before in "(PAM authentication failed: |\"|/|)",
        words in select([&PAM_FAULTS[..], &SERVER_FAULTS].concat()),
        after in "( not executable|by server's authorized_retrievers policy|)",
    ) {
        let name = format!("{before}{words}{after}");
        prop_assert_eq!(read(&format!("unknown username: {name}"), &name).cause, Cause::UnknownName);
    }
}
