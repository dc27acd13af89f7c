use std::sync::{Arc, LazyLock};

use gatepass_config::Reloading;
use gatepass_server::Clock;
use rcgen::{KeyPair, SanType};
use rustls::{
    ClientConfig, ServerConfig, SupportedProtocolVersion,
    pki_types::{PrivatePkcs8KeyDer, ServerName},
    sign::{CertifiedKey, SingleCertAndKey},
    version::{TLS12, TLS13},
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{HostCheck, PROVIDER, ServerCertVerifier, UnixTime};
use crate::signers::x509::testing::{NOW, TestCa, draft, trust};

static ROOT: LazyLock<TestCa> = LazyLock::new(|| TestCa::root("CN=Root"));

fn host_check(pinned: Option<&str>) -> HostCheck {
    HostCheck {
        trust: Reloading::new(Vec::new(), || trust(&[ROOT.pem()])).unwrap(),
        pinned: pinned.map(|subject| subject.parse().unwrap()),
        clock: Clock::stopped_at(NOW),
    }
}

fn accepts(check: &HostCheck, certificate: &TestCa, host: &str) -> bool {
    let host = ServerName::try_from(host).unwrap();
    check.verify_server_cert(&certificate.der, &[], &host, &[], UnixTime::now()).is_ok()
}

#[tokio::test]
async fn the_common_name_counts_only_without_a_host_among_the_alternative_names() {
    let dns = |name: &str| Some(SanType::DnsName(name.try_into().unwrap()));
    let ip = Some(SanType::IpAddress([127, 0, 0, 1].into()));
    let email = Some(SanType::Rfc822Name("a@ca.test".try_into().unwrap()));
    for (subject, alternative, host, good) in [
        ("CN=CA.test", None, "ca.test.", true),
        ("CN=host/ca.test", None, "ca.test", true),
        ("CN=myproxy/ca.test", email, "ca.test", true),
        ("CN=ldap/ca.test", None, "ca.test", false),
        ("CN=other.test", None, "ca.test", false),
        ("O=ca.test", None, "ca.test", false),
        ("CN=other.test", dns("ca.test"), "ca.test", true),
        ("CN=ca.test", dns("other.test"), "ca.test", false),
        ("CN=ca.test", ip.clone(), "127.0.0.1", true),
        ("CN=ca.test", ip, "ca.test", false),
    ] {
        let mut params = draft(subject, 0, 60);
        params.subject_alt_names.extend(alternative);
        assert_eq!(accepts(&host_check(None), &ROOT.issue(params), host), good, "{subject} {host}");
    }
}

#[tokio::test]
async fn a_pinned_subject_replaces_the_name_but_not_the_chain_or_the_dates() {
    let (check, pinned) = (host_check(Some("/CN=pinned")), draft("CN=pinned", 0, 60));
    assert!(accepts(&check, &ROOT.issue(pinned.clone()), "ca.test"));
    assert!(!accepts(&check, &ROOT.issue(draft("CN=ca.test", 0, 60)), "ca.test"));
    assert!(!accepts(&check, &TestCa::root("CN=Root").issue(pinned.clone()), "ca.test"));
    check.clock.advance(61);
    assert!(!accepts(&check, &ROOT.issue(pinned), "ca.test"));
}

async fn shakes_hands(
    version: &'static SupportedProtocolVersion,
    certificate: &TestCa,
    key: &KeyPair,
) -> bool {
    let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
    let key = PROVIDER.key_provider.load_private_key(key).unwrap();
    let identity = SingleCertAndKey::from(CertifiedKey::new(vec![certificate.der.clone()], key));
    let server = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[version])
        .unwrap()
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(identity));
    let client = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[version])
        .unwrap()
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(host_check(None)))
        .with_no_client_auth();
    let (near, far) = tokio::io::duplex(1 << 16);
    let connect = TlsConnector::from(Arc::new(client)).connect("ca.test".try_into().unwrap(), near);
    tokio::join!(connect, TlsAcceptor::from(Arc::new(server)).accept(far)).0.is_ok()
}

#[tokio::test]
async fn the_server_must_hold_its_certificates_key() {
    let host = ROOT.issue(draft("CN=ca.test", 0, 60));
    for version in [&TLS12, &TLS13] {
        assert!(shakes_hands(version, &host, &host.key).await);
        assert!(!shakes_hands(version, &host, &KeyPair::generate().unwrap()).await);
    }
}
