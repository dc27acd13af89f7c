use std::ops::Deref;

use gatepass_config::Lifetimes;
use gatepass_database::{Database, Scratch};
use gatepass_model::time::DAY;
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        Approval, ApprovalRequest, CloseAttemptRequest, CollectRequest, CollectResponse,
        DescribeRequest, DescribeResponse, EntryKind, ExchangeRequest, IssuedCertificate,
        LedgerEntry, OpenAttemptRequest, OpenRequest, Purpose, QueryLedgerRequest, SignInForm,
        SignedRequest, Terms,
        close_attempt_request::{Outcome, WrongPassword},
        open_attempt_response::Result as Opening,
        open_request::Sender,
    },
};
use gatepass_secrets::token;
use gatepass_server::Clock;
use gatepass_store::ServiceError;
use gatepass_transactions::{Limits, Migrator, Replica};

pub const GATEWAY: &str = "gateway-1";
pub const BROWSER: &str = "192.0.2.10";

pub struct Harness {
    pub clock: Clock,
    pub database: Database,
    /// Two replicas on one database.
    pub replicas: [Replica; 2],
    _scratch: Scratch,
}

impl Harness {
    pub async fn new() -> Self {
        Self::with_limits(Limits::default()).await
    }

    pub async fn with_limits(limits: Limits) -> Self {
        let scratch = Scratch::new().await.unwrap();
        let clock = Clock::stopped_at(20_000 * DAY);
        let open = async || Database::open::<Migrator>(&scratch.config).await.unwrap();
        let databases = [open().await, open().await];
        let database = databases[0].clone();
        let start = async |database| {
            let (lifetimes, limits) = (Lifetimes::default(), limits.clone());
            Replica::new(database, &clock, lifetimes, limits, "key".into()).await.unwrap()
        };
        let replicas = [start(&databases[0]).await, start(&databases[1]).await];
        Self { clock, database, replicas, _scratch: scratch }
    }

    pub fn signed(&self) -> SignedRequest {
        SignedRequest {
            consumer_key: GATEWAY.into(),
            nonce: token::id().into(),
            timestamp: self.clock.now(),
            address: "198.51.100.1".into(),
        }
    }

    /// Begins a transaction, and gives a claim on it.
    pub async fn start(&self, username: &str) -> SignInForm {
        let request = beginning(self.signed());
        let token = request.token.clone();
        self.flow.open(request).await.unwrap();
        SignInForm { user: None, token, page_secret: token::secret(), username: username.into() }
    }

    pub async fn open(&self, claim: &SignInForm) -> Result<Opening, ServiceError> {
        self.open_attempt(OpenAttemptRequest {
            proven: false,
            browser_proofs: Vec::new(),
            claim: Some(claim.clone()),
            address: BROWSER.into(),
        })
        .await
    }

    pub async fn attempt(&self, claim: &SignInForm) -> String {
        match self.open(claim).await.unwrap() {
            Opening::Opened(opened) => opened.attempt_id,
            other => panic!("not opened: {other:?}"),
        }
    }

    pub async fn close(
        &self,
        attempt_id: &str,
        claim: &SignInForm,
        outcome: Outcome,
    ) -> Result<Option<Approval>, ServiceError> {
        let (attempt_id, claim) = (attempt_id.to_owned(), Some(claim.clone()));
        self.sign_ins
            .close_attempt(CloseAttemptRequest {
                attempt_id,
                claim,
                outcome: Some(outcome),
                ..Default::default()
            })
            .await
            .map(|closed| closed.approval)
    }

    /// Gives the verifier.
    pub async fn sign_in(&self, claim: &SignInForm) -> String {
        self.close(&self.attempt(claim).await, claim, issued()).await.unwrap().unwrap().verifier
    }

    pub async fn fail(&self, claim: &SignInForm) {
        self.close(
            &self.attempt(claim).await,
            claim,
            Outcome::WrongPassword(WrongPassword::default()),
        )
        .await
        .unwrap();
    }

    pub fn exchanging(&self, verifier: &str) -> ExchangeRequest {
        ExchangeRequest {
            signed: Some(self.signed()),
            verifier: verifier.into(),
            token: String::new(),
        }
    }

    pub fn collecting(&self, access_token: &str) -> CollectRequest {
        CollectRequest { signed: Some(self.signed()), access_token: access_token.into() }
    }

    pub async fn finish(&self, verifier: &str) -> CollectResponse {
        let access_token =
            self.flow.exchange(self.exchanging(verifier)).await.unwrap().access_token;
        self.flow.collect(self.collecting(&access_token)).await.unwrap()
    }

    pub async fn describe(&self, token: &str) -> Result<DescribeResponse, ServiceError> {
        self.flow.describe(DescribeRequest { token: token.into() }).await
    }

    /// Oldest first.
    pub async fn entries(&self) -> Vec<LedgerEntry> {
        self.records
            .query_ledger(QueryLedgerRequest::default())
            .await
            .unwrap()
            .entries
            .into_iter()
            .rev()
            .collect()
    }

    pub async fn kinds(&self) -> Vec<EntryKind> {
        self.entries().await.iter().map(LedgerEntry::kind).collect()
    }
}

impl Deref for Harness {
    type Target = Replica;

    fn deref(&self) -> &Replica {
        &self.replicas[0]
    }
}

pub fn beginning(signed: SignedRequest) -> OpenRequest {
    let request = ApprovalRequest {
        consumer_key: signed.consumer_key.clone(),
        gateway_address: signed.address.clone(),
        callback: "https://gateway.example/back".into(),
        ..ApprovalRequest::default()
    };
    opening_for(Purpose::Oauth1, request, Sender::Signed(signed))
}

pub fn opening_for(purpose: Purpose, request: ApprovalRequest, sender: Sender) -> OpenRequest {
    let request = ApprovalRequest {
        purpose: purpose.into(),
        lifetime_seconds: 43_200,
        terms: Some(Terms::default()),
        ..request
    };
    OpenRequest {
        request: Some(request),
        token: token::secret(),
        seal: Vec::new(),
        sender: Some(sender),
    }
}

pub fn issued() -> Outcome {
    Outcome::Issued(IssuedCertificate {
        chain_pem: "the chain".into(),
        serial: "0A3F".into(),
        ..IssuedCertificate::default()
    })
}

pub fn fault<T>(result: Result<T, ServiceError>) -> Fault {
    result.err().expect("the call should fail").into()
}

pub fn reason<T>(result: Result<T, ServiceError>) -> Reason {
    fault(result).reason
}

pub trait Open {
    async fn open_attempt(&self, request: OpenAttemptRequest) -> Result<Opening, ServiceError>;
}

impl Open for Replica {
    async fn open_attempt(&self, request: OpenAttemptRequest) -> Result<Opening, ServiceError> {
        Ok(self.sign_ins.open_attempt(request).await?.result.unwrap())
    }
}
