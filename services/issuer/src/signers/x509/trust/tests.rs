use gatepass_pkix::to_pem;
use rcgen::{CertificateParams, ExtendedKeyUsagePurpose};
use webpki::KeyUsage;

use super::Trust;
use crate::signers::x509::testing::{NOW, TestCa, ca_draft, draft, trust};

fn numbered(mut params: CertificateParams, serial: u64) -> CertificateParams {
    params.serial_number = Some(serial.into());
    params
}

fn verify(files: &[Vec<u8>], leaf: &TestCa, now: i64) -> Result<(), String> {
    trust(files).unwrap().verify(&leaf.der, &[], KeyUsage::client_auth(), now)
}

#[test]
fn a_certificate_is_signed_by_a_root_and_valid_now_for_this_use() {
    let root = TestCa::root("CN=Root");
    let (files, leaf) = ([root.pem()], root.issue(draft("CN=Alice", 0, 60)));
    let valid = [-1, 0, 60, 61].map(|at| verify(&files, &leaf, NOW + at).is_ok());
    assert_eq!(valid, [false, true, true, false]);
    assert!(verify(&[TestCa::root("CN=Root").pem()], &leaf, NOW).is_err());

    let mut server = draft("CN=host", 0, 60);
    server.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    assert!(verify(&files, &root.issue(server), NOW).is_err());
}

#[test]
fn a_crl_revokes_its_own_issuers_serials_until_it_expires() {
    let (root, other) = (TestCa::root("CN=Root"), TestCa::root("CN=Other"));
    let leaf = root.issue(numbered(draft("CN=Alice", 0, 60), 7));
    let with = |crl, now| verify(&[root.pem(), crl], &leaf, now);
    assert_eq!(with(root.crl(&[7], 10), NOW), Err("/CN=Alice is revoked".to_owned()));
    assert!(with(to_pem("X509 CRL", &root.crl(&[7], 10)).into_bytes(), NOW).is_err());
    assert_eq!(with(other.crl(&[7], -10), NOW), Ok(()));
    assert_eq!(with(root.crl(&[8], 10), NOW + 10), Ok(()));
    assert!(with(root.crl(&[8], 10), NOW + 11).unwrap_err().contains("CRL of /CN=Root expired"));
    assert_eq!(verify(&[root.pem(), root.crl(&[], -10), root.crl(&[], 10)], &leaf, NOW), Ok(()));
}

#[test]
fn a_ca_in_the_folder_can_be_revoked_by_the_one_above_it() {
    let root = TestCa::root("CN=Root");
    let middle = root.issue(numbered(ca_draft("CN=Middle"), 7));
    let leaf = middle.issue(draft("CN=Alice", 0, 60));
    assert_eq!(verify(&[middle.der.to_vec()], &leaf, NOW), Ok(()));
    assert_eq!(verify(&[root.pem(), middle.pem()], &leaf, NOW), Ok(()));
    assert_eq!(
        verify(&[root.pem(), middle.pem(), root.crl(&[7], 10)], &leaf, NOW),
        Err("/CN=Middle is revoked".to_owned())
    );
}

#[test]
fn a_folder_needs_a_root_and_no_damaged_file() {
    let (root, notes) = (TestCa::root("CN=Root").pem(), b"alias = Lab".to_vec());
    assert!(trust(&[root.clone(), notes.clone()]).is_ok());
    assert!(trust(&[notes]).is_err());
    for label in ["CERTIFICATE", "X509 CRL"] {
        assert!(trust(&[root.clone(), to_pem(label, b"junk").into_bytes()]).is_err());
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, root).unwrap();
    assert_eq!(Trust::read(file.path()).unwrap().roots.len(), 1);
}
