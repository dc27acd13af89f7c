use gatepass_proto::transactions::RecordCredentialResponse;
use ssh_key::PublicKey;

use super::*;

struct Ca(Key);

impl Ca {
    fn public(&self) -> String {
        public_line(&self.0.public).unwrap()
    }

    fn recorded(&self, name: &str, user_line: &str, ssh: SshTerms) -> Recorded {
        Recorded::for_tests(name, &self.0, Some((UserKey::find(user_line).unwrap(), ssh)))
    }
}

fn ssh_ca() -> Ca {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    create(&path).unwrap();
    Ca(Key::read_all(&path).unwrap().remove(0))
}

#[test]
fn a_rotation_signs_only_with_a_key_that_was_already_published_and_keeps_the_last() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    create(&path).unwrap();
    let ids = || -> Vec<_> {
        Key::read_all(&path).unwrap().iter().map(|key| key.public.id.clone()).collect()
    };
    let mut rounds = vec![ids()];
    for _ in 0..3 {
        rotate(&path).unwrap();
        rounds.push(ids());
    }
    assert_eq!(rounds.iter().map(Vec::len).collect::<Vec<_>>(), [1, 2, 3, 3]);
    assert_eq!(rounds[1][0], rounds[0][0]);
    for pair in rounds[1..].windows(2) {
        assert_eq!([&pair[1][0], &pair[1][2]], [&pair[0][1], &pair[0][0]]);
    }
}

#[tokio::test]
async fn a_certificate_holds_its_key_its_ledger_entry_and_only_what_staff_permit() {
    let (ca, user_line) = (ssh_ca(), ssh_ca().public());
    let signer = SshCertificates;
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
        (
            SshTerms { permit_port_forwarding: true, ..SshTerms::default() },
            "permit-port-forwarding",
        ),
        (forwarding, "permit-X11-forwarding, permit-agent-forwarding, permit-port-forwarding"),
    ] {
        let recorded = ca.recorded("alice", &user_line, ssh);
        let line = signer.sign(&recorded).await.unwrap();
        signer.check(&line, &recorded).unwrap();
        let certificate = Certificate::from_openssh(&line).unwrap();
        assert_eq!(certificate.public_key(), &key_of(&user_line));
        assert_eq!(certificate.signature_key(), &key_of(&ca.public()));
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
        assert_eq!(
            signer.describe(&ca.0, &recorded.order).unwrap().detail,
            format!("With {words}.")
        );
    }
}

#[tokio::test]
async fn a_certificate_that_differs_from_its_ledger_entry_fails_the_check() {
    let (ca, user_line, signer) = (ssh_ca(), ssh_ca().public(), SshCertificates);
    let recorded = |ssh| ca.recorded("alice", &user_line, ssh);
    let plain = || recorded(SshTerms::default());
    let line = signer.sign(&plain()).await.unwrap();
    for other in [
        ca.recorded("bob", &user_line, SshTerms::default()),
        ca.recorded("alice", &ssh_ca().public(), SshTerms::default()),
        Recorded { entry: RecordCredentialResponse { serial: 8, ..plain().entry }, ..plain() },
        Recorded { entry: RecordCredentialResponse { not_after: 19, ..plain().entry }, ..plain() },
        recorded(SshTerms { force_command: Some("run".to_owned()), ..SshTerms::default() }),
        recorded(SshTerms { permit_pty: true, ..SshTerms::default() }),
    ] {
        assert!(signer.check(&line, &other).is_err());
    }
}
