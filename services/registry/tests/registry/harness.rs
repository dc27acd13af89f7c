use std::{ops::Deref, sync::LazyLock};

use gatepass_database::{Database, Scratch};
use gatepass_model::time::DAY;
use gatepass_proto::{
    Fault,
    registry::{GatewayDetails, LookupRequest, LookupResponse, RegisterRequest},
};
use gatepass_registry::{
    Actor, AlertAdmin, Context, GatewayAdmin, Limits, Lookup, MailConfig, Mailer, Migrator,
    Registration, StaffAdmin, StaffSignIn,
};
use gatepass_server::Clock;
use gatepass_store::ServiceError;
use rcgen::{KeyPair, PKCS_RSA_SHA256, PublicKeyData};
use tempfile::TempDir;

/// Two public keys, as DER.
pub static KEYS: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
    [(); 2].map(|()| KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap().subject_public_key_info())
});

pub struct Replica {
    pub registration: Registration,
    pub gateways: GatewayAdmin,
    pub alerts: AlertAdmin,
    pub staff: StaffAdmin,
    pub sign_in: StaffSignIn,
    pub context: Context,
}

impl Replica {
    pub async fn lookup(&self, key: &str) -> Result<LookupResponse, ServiceError> {
        Lookup(self.context.clone()).lookup(LookupRequest { consumer_key: key.into() }).await
    }
}

pub struct Harness {
    pub clock: Clock,
    /// Two replicas on one database.
    pub replicas: [Replica; 2],
    pub mail: TempDir,
    _scratch: Scratch,
}

impl Harness {
    pub async fn new(limits: Limits) -> Self {
        let (scratch, mail) = (Scratch::new().await.unwrap(), tempfile::tempdir().unwrap());
        let config = serde_json::json!({ "from": "a@site.example", "staff": ["b@site.example"], "folder": mail.path().join("out") });
        let config: MailConfig = serde_json::from_value(config).unwrap();
        let clock = Clock::stopped_at(20_000 * DAY);
        let open = async || {
            let database = Database::open::<Migrator>(&scratch.config).await.unwrap();
            let context =
                Context::new(database, clock.clone(), limits, Some(Mailer::new(&config).unwrap()));
            Replica {
                registration: Registration(context.clone()),
                gateways: GatewayAdmin(context.clone()),
                alerts: AlertAdmin(context.clone()),
                staff: StaffAdmin(context.clone()),
                sign_in: StaffSignIn(context.clone()),
                context,
            }
        };
        let replicas = [open().await, open().await];
        Self { clock, replicas, mail, _scratch: scratch }
    }

    pub async fn add(&self, name: &str) -> String {
        self.registration.register(form(name, "192.0.2.1")).await.unwrap().consumer_key
    }
}

impl Deref for Harness {
    type Target = Replica;

    fn deref(&self) -> &Replica {
        &self.replicas[0]
    }
}

pub fn form(name: &str, address: &str) -> RegisterRequest {
    let url = "https://gateway.example/".to_owned();
    let details = GatewayDetails {
        name: name.into(),
        home_url: url.clone(),
        error_url: url,
        email: "ops@gateway.example".into(),
    };
    RegisterRequest {
        details: Some(details),
        public_key: KEYS[0].clone(),
        address: address.into(),
        ..RegisterRequest::default()
    }
}

pub fn actor() -> Actor {
    Actor::authenticated_as("reviewer".into())
}

pub fn fault<T>(result: Result<T, ServiceError>) -> Fault {
    result.err().expect("the call should fail").into()
}
