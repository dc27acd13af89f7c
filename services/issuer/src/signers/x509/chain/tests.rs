use std::sync::LazyLock;

use gatepass_pkix::CheckedCsr;
use rcgen::{CertificateParams, CustomExtension, KeyPair, PKCS_RSA_SHA256};
use rustls::pki_types::CertificateDer;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::{CaRequest, ChainError, DAY, check, is_delegated};
use crate::{
    error::BackendError,
    signers::x509::testing::{NOW, TestCa, ca_draft, draft, trust},
};

const HOUR: i64 = 3600;
static KEY: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap());
static ROOT: LazyLock<TestCa> = LazyLock::new(|| TestCa::root("CN=Root"));

fn order(lifetime: u32, not_after: Option<i64>) -> CaRequest {
    let request = CertificateParams::default().serialize_request(&*KEY).unwrap();
    CaRequest {
        request: CheckedCsr::from_der(request.der().to_vec()).unwrap(),
        lifetime: gatepass_model::Lifetime::from_seconds(lifetime).unwrap(),
        not_after,
    }
}

fn check_for(order: &CaRequest, chain: &[CertificateDer<'_>]) -> Result<String, ChainError> {
    let leaf = check(chain, order, &trust(&[ROOT.pem()]).unwrap(), NOW)?;
    Ok(leaf.subject.to_string())
}

fn check_chain(chain: &[CertificateDer<'_>]) -> Result<String, ChainError> {
    check_for(&order(3600, None), chain)
}

fn proxy(subject: &str) -> CertificateParams {
    let mut params = draft(subject, -HOUR, HOUR);
    let info = CustomExtension::from_oid_content(&[1, 3, 6, 1, 5, 5, 7, 1, 14], vec![0x30, 0]);
    params.custom_extensions.push(info);
    params
}

#[test]
fn a_chain_needs_a_readable_certificate_that_is_not_a_proxy() {
    let leaf = ROOT.sign(&draft("CN=Alice", 0, HOUR), &*KEY);
    let only_proxy = ROOT.sign(&proxy("CN=Alice"), &*KEY);
    for chain in [vec![], vec![leaf, vec![0x30, 0].into()], vec![only_proxy]] {
        assert_eq!(check_chain(&chain), Err(ChainError::Unreadable));
    }
}

#[test]
fn the_leaf_is_for_the_requests_key_in_any_encoding() {
    let params = draft("CN=Alice", 0, HOUR);
    let other = KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap();
    assert_eq!(check_chain(&[ROOT.sign(&params, &other)]), Err(ChainError::OtherKey));

    // Changing the algorithm's NULL parameter keeps the key, and breaks only the signature.
    let mut der = ROOT.sign(&params, &*KEY).to_vec();
    let at = der.windows(6).position(|bytes| bytes == [0x0d, 1, 1, 1, 5, 0]).unwrap();
    der[at + 4] = 4;
    assert!(matches!(check_chain(&[der.into()]), Err(ChainError::Untrusted(_))));
}

#[test]
fn neither_the_leaf_nor_the_user_behind_a_proxy_is_a_ca() {
    assert_eq!(check_chain(&[ROOT.sign(&ca_draft("CN=Alice"), &*KEY)]), Err(ChainError::IsCa));
    let user = ROOT.issue(ca_draft("O=Alice"));
    let leaf = user.sign(&proxy("O=Alice,CN=1"), &*KEY);
    assert_eq!(check_chain(&[leaf, user.der]), Err(ChainError::IsCa));
}

#[test]
fn the_validity_is_what_was_asked_within_five_minutes() {
    for (lifetime, grant_ends, from, to, good) in [
        (3600, None, -DAY, HOUR, true),
        (3600, None, -DAY - 1, HOUR, false),
        (3600, None, 300, HOUR, true),
        (3600, None, 301, HOUR, false),
        (3600, None, 0, HOUR + 300, true),
        (3600, None, 0, HOUR + 301, false),
        (3600, None, 200, 199, false),
        (3600, Some(NOW + 900), 0, 900, true),
        (3600, Some(NOW + 900), 0, 901, false),
        (301, None, -HOUR, 1, true),
        (301, None, -HOUR, 0, false),
        (300, None, -HOUR, -300, true),
        (300, None, -HOUR, -301, false),
    ] {
        let leaf = ROOT.sign(&draft("CN=Alice", from, to), &*KEY);
        let expected = if good {
            Ok("/CN=Alice".to_owned())
        } else {
            Err(ChainError::Validity(NOW + from, NOW + to))
        };
        assert_eq!(check_for(&order(lifetime, grant_ends), &[leaf]), expected, "{from} to {to}");
    }
}

#[test]
fn a_proxy_is_signed_by_and_named_after_the_next_certificate() {
    let user = ROOT.issue(draft("O=Alice", -DAY, DAY));
    let check_proxy = |signer: &TestCa, subject| {
        check_chain(&[signer.sign(&proxy(subject), &*KEY), user.der.clone()])
    };
    assert_eq!(check_proxy(&user, "O=Alice,CN=1"), Ok("/O=Alice/CN=1".to_owned()));

    let other_key = ROOT.issue(user.params.clone());
    let other_name = TestCa {
        der: user.der.clone(),
        params: draft("O=Bob", -DAY, DAY),
        key: KeyPair::try_from(user.key.serialize_der()).unwrap(),
    };
    for (signer, subject) in [
        (&user, "O=Bob,CN=1"),
        (&user, "O=Alice,OU=1"),
        (&other_key, "O=Alice,CN=1"),
        (&other_name, "O=Alice,CN=1"),
    ] {
        assert_eq!(check_proxy(signer, subject), Err(ChainError::BrokenProxy), "{subject}");
    }
}

#[test]
fn a_proxy_that_has_expired_delegates_nothing() {
    let user = ROOT.issue(draft("O=Alice", -DAY, DAY));
    let der = user.sign(&proxy("O=Alice,CN=1"), &*KEY);
    let [proxy, user] = [&der, &user.der].map(|der| X509Certificate::from_der(der).unwrap().1);
    assert_eq!([HOUR, HOUR + 1].map(|at| is_delegated(&proxy, &user, NOW + at)), [true, false]);
}

#[test]
fn the_users_certificate_leads_to_a_root_through_the_rest() {
    let middle = ROOT.issue(ca_draft("CN=Middle"));
    let leaf = middle.sign(&draft("CN=Alice", 0, HOUR), &*KEY);
    assert_eq!(check_chain(&[leaf.clone(), middle.der]), Ok("/CN=Alice".to_owned()));
    assert!(matches!(check_chain(&[leaf]), Err(ChainError::Untrusted(_))));
}

#[test]
fn the_lifetime_that_is_asked_ends_a_minute_before_the_grant() {
    assert_eq!(order(3600, None).lifetime_at(NOW), Ok(3600));
    assert_eq!(order(3600, Some(NOW + 61)).lifetime_at(NOW), Ok(1));
    assert_eq!(order(3600, Some(NOW + 60)).lifetime_at(NOW), Err(BackendError::TooLate));
}
