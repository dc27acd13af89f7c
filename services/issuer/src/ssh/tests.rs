use serde_json::json;
use ssh_key::{Certificate, PublicKey};

use super::*;

fn ssh_ca() -> SshCa {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    CaKey::create(&path).unwrap();
    let config = json!({ "ca_key": path, "refuse": [" Backup "] });
    SshCa::new(&serde_json::from_value(config).unwrap()).unwrap()
}

#[tokio::test]
async fn a_principal_is_one_plain_name_that_is_not_refused() {
    let ca = ssh_ca();
    for name in ["alice", "Alice", "a.b-c_d@x.edu", "rooted"] {
        assert_eq!(ca.principal(name).unwrap().0, name);
    }
    for name in ["root", "ROOT", "backup", "", "alice,root", "*", "al?ce", "a b", &"a".repeat(65)] {
        assert_eq!(ca.principal(name).err().unwrap().reason, Reason::NotOffered, "{name}");
    }
}

#[tokio::test]
async fn a_certificate_holds_its_key_its_ledger_entry_and_only_what_staff_permit() {
    let (ca, user_line) = (ssh_ca(), ssh_ca().public_line());
    let key_of = |line: &str| PublicKey::from_openssh(line).unwrap().key_data().clone();
    let restricted = SshSettings {
        force_command: "run".to_owned(),
        source_address: "192.0.2.0/24".to_owned(),
        permit_pty: true,
        ..SshSettings::default()
    };
    let forwarding = SshSettings { permit_forwarding: true, ..SshSettings::default() };
    for (settings, terms) in [
        (SshSettings::default(), ""),
        (restricted, r#"force-command "run", source-address "192.0.2.0/24", permit-pty"#),
        (forwarding, "permit-X11-forwarding, permit-agent-forwarding, permit-port-forwarding"),
    ] {
        let entry =
            RecordSshCertificateResponse { entry_id: 42, serial: 7, not_before: 10, not_after: 20 };
        let (key, alice) = (UserKey::find(&user_line).unwrap(), ca.principal("alice").unwrap());
        let line = ca.sign(key, alice, "portal", &settings, entry).await.unwrap();
        let signed = Certificate::from_openssh(&line).unwrap();
        assert_eq!(signed.public_key(), &key_of(&user_line));
        assert_eq!(signed.signature_key(), &key_of(&ca.public_line()));
        assert_eq!(signed.cert_type(), CertType::User);
        assert_eq!(signed.valid_principals(), ["alice"]);
        assert_eq!(signed.key_id(), "user=alice gateway=portal ledger=42");
        assert_eq!((signed.serial(), signed.valid_after(), signed.valid_before()), (7, 10, 20));

        let options = signed.critical_options().iter().map(|(name, it)| format!("{name} {it:?}"));
        let held: Vec<_> = options.chain(signed.extensions().keys().cloned()).collect();
        assert_eq!(held.join(", "), terms);
        let words = if terms.is_empty() { "no options or extensions" } else { terms };
        assert_eq!(describe(&settings), format!("With {words}."));
    }
}
