use gatepass_proto::transactions::RecordCredentialResponse;
use serde_json::json;
use ssh_key::PublicKey;

use super::*;
use crate::identity::VerifiedUser;

fn ssh_ca() -> SshCa {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    CaKey::create(&path).unwrap();
    let config = json!({ "ca_key": path, "refuse": [" Backup "] });
    SshCa::new(&serde_json::from_value(config).unwrap()).unwrap()
}

fn any_key() -> UserKey {
    UserKey::find(&ssh_ca().public_line()).unwrap()
}

fn recorded(ssh: SshTerms) -> Recorded {
    Recorded {
        user: VerifiedUser::for_tests("alice"),
        _standing: crate::policy::GoodStanding::for_tests(),
        gateway: "portal".parse().unwrap(),
        terms: Terms { ssh: SshTerms { enabled: true, ..ssh }, ..Terms::default() },
        entry: RecordCredentialResponse { entry_id: 42, serial: 7, not_before: 10, not_after: 20 },
    }
}

#[tokio::test]
async fn a_principal_is_one_plain_name_that_is_not_refused() {
    let ca = ssh_ca();
    let signer = ca.signer_for(any_key());
    let check = |name: &str| signer.check_user(&name.parse().unwrap());
    for name in ["alice", "Alice", "a.b-c_d@x.edu", "rooted"] {
        assert_eq!(check(name), Ok(()));
    }
    for name in ["root", "ROOT", "backup", "alice,root", "*", "al?ce", "a b", &"a".repeat(65)] {
        assert_eq!(check(name).unwrap_err().reason, Reason::NotOffered, "{name}");
    }
    assert_eq!(signer.offer(&Terms::default()).err().unwrap().reason, Reason::ScopeMissing);
}

#[tokio::test]
async fn a_certificate_holds_its_key_its_ledger_entry_and_only_what_staff_permit() {
    let (ca, user_line) = (ssh_ca(), ssh_ca().public_line());
    let signer = ca.signer_for(UserKey::find(&user_line).unwrap());
    let key_of = |line: &str| PublicKey::from_openssh(line).unwrap().key_data().clone();
    let restricted = SshTerms {
        force_command: Some("run".to_owned()),
        source_address: Some("192.0.2.0/24".to_owned()),
        permit_pty: true,
        ..SshTerms::default()
    };
    let forwarding = SshTerms { permit_forwarding: true, ..SshTerms::default() };
    for (ssh, terms) in [
        (SshTerms::default(), ""),
        (restricted, r#"force-command "run", source-address "192.0.2.0/24", permit-pty"#),
        (forwarding, "permit-X11-forwarding, permit-agent-forwarding, permit-port-forwarding"),
    ] {
        let recorded = recorded(ssh);
        let line = signer.sign(&recorded).await.unwrap();
        signer.check(&line, &recorded).unwrap();
        let certificate = Certificate::from_openssh(&line).unwrap();
        assert_eq!(certificate.public_key(), &key_of(&user_line));
        assert_eq!(certificate.signature_key(), &key_of(&ca.public_line()));
        assert_eq!(certificate.cert_type(), CertType::User);
        assert_eq!(certificate.valid_principals(), ["alice"]);
        assert_eq!(certificate.key_id(), "user=alice gateway=portal ledger=42");
        assert_eq!(
            (certificate.serial(), certificate.valid_after(), certificate.valid_before()),
            (7, 10, 20)
        );

        let options =
            certificate.critical_options().iter().map(|(name, it)| format!("{name} {it:?}"));
        let held: Vec<_> = options.chain(certificate.extensions().keys().cloned()).collect();
        assert_eq!(held.join(", "), terms);
        let words = if terms.is_empty() { "no options or extensions" } else { terms };
        assert_eq!(signer.offer(&recorded.terms).unwrap().detail, format!("With {words}."));
    }
}

#[tokio::test]
async fn a_certificate_that_differs_from_its_ledger_entry_fails_the_check() {
    let (ca, plain) = (ssh_ca(), || recorded(SshTerms::default()));
    let signer = ca.signer_for(any_key());
    let line = signer.sign(&plain()).await.unwrap();
    assert!(ca.signer_for(any_key()).check(&line, &plain()).is_err());
    for other in [
        Recorded { user: VerifiedUser::for_tests("bob"), ..plain() },
        Recorded { entry: RecordCredentialResponse { serial: 8, ..plain().entry }, ..plain() },
        Recorded { entry: RecordCredentialResponse { not_after: 19, ..plain().entry }, ..plain() },
        recorded(SshTerms { force_command: Some("run".to_owned()), ..SshTerms::default() }),
        recorded(SshTerms { permit_pty: true, ..SshTerms::default() }),
    ] {
        assert!(signer.check(&line, &other).is_err());
    }
}
