//! An issuer and a transactions service on loopback. The test plays the edge, for a person's computer.

use std::{collections::BTreeMap, path::Path};

use gatepass_config::{Cluster, Clusters, Features, Identity, Oauth2, Personal, Services, files};
use gatepass_issuer::{Accounts, seals::SealingKeys, signers::ssh};
use gatepass_model::{
    ConsumerKey, Lifetime, Scope, Terms,
    ledger::ClientRef,
    personal::{Computer, KeyBinding},
    request::{ApprovalRequest, Authorization, AuthorizationRequest, Purpose},
    time::DAY,
    transaction::LIFE,
};
use gatepass_proto::{
    Fault, Reason,
    issuer::{
        GetRequestKeysRequest, SignInRequest, SignInResponse,
        issuer_service_client::IssuerServiceClient,
        seal_service_client::SealServiceClient,
        sign_in_request::{Password, Proof},
    },
    seal,
    transactions::{OpenRequest, flow_service_client::FlowServiceClient, open_request::Sender},
};
use gatepass_rpc::{Channel, Dialer, Role};
use gatepass_secrets::{password, token};
use gatepass_server::{Clock, Running};
use gatepass_ssh::UserKey;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, PKCS_RSA_SHA256,
};
use secrecy::ExposeSecret;
use serde::Deserialize;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tonic::Status;

pub const PASSWORD: &str = "correct horse";
pub const ADDRESS: &str = "192.0.2.10";
pub const REDIRECT_URI: &str = "http://127.0.0.1:9/callback";
/// The computer's key.
pub const KEY: &str =
    "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAILM+rvN+ot98qgEN796jTiQfZfG1KaT0PtFDJ/XFSqti";

const CONFIG: &str = r#"
edge = { cert = "edge.pem", key = "edge.key" }
oauth2 = { url = "https://localhost/oauth2", signing_keys = "id-token.key" }
clusters.alpine.ssh.ca_key = "ssh-ca.key"
clusters.birch.ssh.ca_key = "other-ssh-ca.key"
personal = { permit_pty = true }

[services]
ca = "ca.pem"
issuer = ["ISSUER"]
transactions = ["TRANSACTIONS"]
registry = ["TRANSACTIONS"]

[issuer]
listen = "ISSUER"
identity = { cert = "issuer.pem", key = "issuer.key" }
sealing_keys = "seal.key"
builtin = { ca = { cert = "ca.pem", key = "ca.key" }, accounts = "accounts", subject = "/CN={username}" }

[transactions]
listen = "TRANSACTIONS"
identity = { cert = "transactions.pem", key = "transactions.key" }
database = "sqlite:transactions.db"
name_key = "a key that is long enough for its job"
limits.failures_per_name = 3
"#;

#[derive(Deserialize)]
struct Config {
    edge: Identity,
    oauth2: Oauth2,
    clusters: BTreeMap<String, Cluster>,
    personal: Personal,
    services: Services,
    issuer: gatepass_issuer::Config,
    transactions: gatepass_transactions::Config,
}

pub struct Site {
    pub issuer: Channel,
    pub transactions: Channel,
    /// What the site now allows a computer.
    pub terms: Terms,
    _running: [Running; 2],
    _folder: TempDir,
}

impl Site {
    pub async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        write_keys(folder.path());
        let hash = password::hash(PASSWORD.into()).await.unwrap();
        Accounts::edit(&folder.path().join("accounts"), |accounts| {
            ["alice", "root"].iter().try_for_each(|name| accounts.add(name, Some(hash.clone())))
        })
        .unwrap();

        let bind = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (issuer_port, transactions_port) = (bind().await, bind().await);
        let text = CONFIG
            .replace("ISSUER", &issuer_port.local_addr().unwrap().to_string())
            .replace("TRANSACTIONS", &transactions_port.local_addr().unwrap().to_string());
        let path = folder.path().join("gatepass.toml");
        std::fs::write(&path, text).unwrap();
        let config: Config = gatepass_config::load(&path, []).unwrap();
        let features = Features {
            oauth2: Some(config.oauth2),
            clusters: Clusters::new(config.clusters, None).unwrap(),
            personal: Some(config.personal),
            ..Features::default()
        };

        let services = &config.services;
        let transactions =
            gatepass_transactions::prepare(&config.transactions, services, features.lifetimes);
        let running = [
            transactions.await.unwrap().serve(transactions_port),
            gatepass_issuer::prepare(&config.issuer, services, &features)
                .unwrap()
                .serve(issuer_port),
        ];
        let dialer = Dialer::new(Role::Edge, services, &config.edge).unwrap();
        Self {
            issuer: dialer.channel(Role::Issuer).unwrap(),
            transactions: dialer.channel(Role::Transactions).unwrap(),
            terms: features.computer().unwrap().terms(),
            _running: running,
            _folder: folder,
        }
    }

    pub fn request(&self, scope: &str) -> ApprovalRequest {
        let (now, scope) = (Clock::system().now(), Scope::from_names(scope));
        let fingerprint = UserKey::find(KEY).unwrap().fingerprint();
        let computer = Computer {
            name: "laptop".into(),
            address: ADDRESS.parse().unwrap(),
            binding: KeyBinding { fingerprint, source_network: None },
        };
        let purpose = Purpose::Oauth2(AuthorizationRequest {
            client: ClientRef { consumer_key: ConsumerKey::of_computers(), name: computer.label() },
            callback: REDIRECT_URI.into(),
            authorization: Authorization {
                renew_until: scope.has(&gatepass_model::Permission::RENEWAL).then_some(now + DAY),
                scope,
                redirect_uri: REDIRECT_URI.into(),
                nonce: Some("the nonce".into()),
                computer: Some(computer.into()),
                ..Authorization::default()
            },
            max_lifetime: Lifetime::from_seconds(3600).unwrap(),
            device: None,
        });
        ApprovalRequest { purpose, terms: self.terms.clone(), expires_at: now + LIFE }
    }

    /// Starts a transaction, and gives its token.
    pub async fn open(&self, request: ApprovalRequest) -> String {
        self.open_sealed_as(request.clone(), request).await
    }

    pub async fn open_sealed_as(&self, stored: ApprovalRequest, sealed: ApprovalRequest) -> String {
        let mut seals = SealServiceClient::new(self.issuer.clone());
        let keys = seals.get_request_keys(GetRequestKeysRequest {}).await.unwrap().into_inner();
        let token = token::secret();
        let request = OpenRequest {
            request: Some(stored.into()),
            seal: seal::seal(&keys.keys[0], &token, sealed),
            token: token.clone(),
            sender: Some(Sender::Address(ADDRESS.into())),
        };
        FlowServiceClient::new(self.transactions.clone()).open(request).await.unwrap();
        token
    }

    pub async fn sign_in(
        &self,
        token: &str,
        username: &str,
        password: &str,
    ) -> Result<SignInResponse, Status> {
        let password = Password { username: username.into(), password: password.into() };
        let request = SignInRequest {
            code: String::new(),
            token: token.into(),
            page_secret: token::derive(token, &[b"page"]),
            address: ADDRESS.into(),
            proof: Some(Proof::Password(password)),
            browser_proofs: Vec::new(),
        };
        Ok(IssuerServiceClient::new(self.issuer.clone()).sign_in(request).await?.into_inner())
    }
}

pub fn reason<T>(result: Result<T, Status>) -> Reason {
    Fault::from(result.err().expect("the call should fail")).reason
}

fn write_keys(folder: &Path) {
    let write = |name: &str, text: &str| files::write_private(&folder.join(name), text).unwrap();
    let params = |name: &str, hosts: Vec<String>| {
        let mut params = CertificateParams::new(hosts).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        params
    };
    let (mut root, key) = (params("CA", Vec::new()), KeyPair::generate().unwrap());
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    write("ca.key", &key.serialize_pem());
    let ca = CertifiedIssuer::self_signed(root, key).unwrap();
    write("ca.pem", &ca.pem());
    for role in [Role::Edge, Role::Issuer, Role::Transactions] {
        let key = KeyPair::generate().unwrap();
        let identity = params(role.name(), vec![role.server_name()]).signed_by(&key, &ca).unwrap();
        write(&format!("{role}.pem"), &identity.pem());
        write(&format!("{role}.key"), &key.serialize_pem());
    }
    write("id-token.key", &KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap().serialize_pem());
    write("seal.key", SealingKeys::generate().unwrap().to_text().expose_secret());
    for name in ["ssh-ca.key", "other-ssh-ca.key"] {
        ssh::create(&folder.join(name)).unwrap();
    }
}
