//! For the edge: every step of a transaction but the sign-in.

use std::sync::Arc;

use gatepass_config::Lifetimes;
use gatepass_database::DbTransaction;
use gatepass_model::{
    Lifetime, address,
    gateway::GatewayRef,
    ledger::{Entry, EntryKind, Parties},
    transaction::{
        AuthorizationRequest, CertificateRequest, Purpose, State, Transaction, TransactionError,
    },
};
use gatepass_proto::{
    Fault, Reason,
    convert::{or_empty, or_zero, required},
    transactions::{
        describe_response::Standing,
        flow_service_server::FlowService,
        {self as pb},
    },
};
use gatepass_secrets::token;
use sea_orm::ConnectionTrait;

use super::Reply;
use crate::{
    Context,
    store::{
        Ledger, Lookup, Monitor, Naming, Nonces, Signal, Signed, StoredTransaction, Transactions,
    },
};

pub struct Flow {
    pub(crate) context: Context,
    pub(crate) nonces: Nonces,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) lifetimes: Lifetimes,
}

gatepass_rpc::serve!(FlowService for Flow {
    begin: BeginRequest -> BeginResponse,
    begin_authorization: BeginAuthorizationRequest -> BeginAuthorizationResponse,
    begin_account: BeginAccountRequest -> BeginAccountResponse,
    describe: DescribeRequest -> DescribeResponse,
    deny: DenyRequest -> DenyResponse,
    exchange: ExchangeRequest -> ExchangeResponse,
    collect: CollectRequest -> CollectResponse,
    report_bad_signature: ReportBadSignatureRequest -> ReportBadSignatureResponse,
});

impl Flow {
    pub async fn begin(&self, request: pb::BeginRequest) -> Reply<pb::BeginResponse> {
        let signed: Signed = required("signed", request.signed)?;
        let naming = Naming::new(request.token, request.seal)?;
        let spent = self.nonces.spend(&signed).await?;
        self.monitor.count(&signed.consumer_key, Signal::Begun);
        let [requested, limit] =
            [request.lifetime_seconds, request.max_lifetime_seconds].map(Lifetime::from_seconds);
        let purpose = Purpose::Oauth1(CertificateRequest {
            gateway: GatewayRef { consumer_key: signed.consumer_key, name: request.gateway_name },
            gateway_address: signed.address,
            callback: request.callback,
            der: request.certificate_request,
            lifetime: self.lifetimes.grant(requested, limit),
        });
        let now = self.context.clock.now();
        let step = Transactions(&spent.db)
            .add(Transaction::new(purpose, now), naming, None, self.context.limits, now)
            .await;
        Ok(pb::BeginResponse { token: spent.commit(step).await? })
    }

    pub async fn begin_authorization(
        &self,
        request: pb::BeginAuthorizationRequest,
    ) -> Reply<pb::BeginAuthorizationResponse> {
        let purpose = Purpose::Oauth2(AuthorizationRequest {
            gateway: GatewayRef {
                consumer_key: request.consumer_key.parse()?,
                name: request.gateway_name,
            },
            callback: request.callback,
            authorization: required("authorization", request.authorization)?,
            max_lifetime: self
                .lifetimes
                .longest(Lifetime::from_seconds(request.max_lifetime_seconds)),
            device: None,
        });
        Ok(pb::BeginAuthorizationResponse {
            token: self
                .begin_unsigned(
                    purpose,
                    Naming::new(request.token, request.seal)?,
                    &request.address,
                )
                .await?,
        })
    }

    pub async fn begin_account(
        &self,
        request: pb::BeginAccountRequest,
    ) -> Reply<pb::BeginAccountResponse> {
        Ok(pb::BeginAccountResponse {
            token: self
                .begin_unsigned(
                    Purpose::Account,
                    Naming::new(request.token, request.seal)?,
                    &request.address,
                )
                .await?,
        })
    }

    pub async fn describe(&self, request: pb::DescribeRequest) -> Reply<pb::DescribeResponse> {
        let StoredTransaction { transaction, seal, .. } =
            find(self.context.database.by_key(), Lookup::Token(&request.token)).await?;
        let standing = match transaction.state {
            _ if transaction.check_live(self.context.clock.now()).is_err() => Standing::Expired,
            State::Pending { .. } | State::SigningIn { .. } => Standing::Open,
            State::Approved { .. } | State::Exchanged { .. } | State::Collected { .. } => {
                Standing::Approved
            }
            State::Denied => Standing::Denied,
            State::Exhausted => Standing::AttemptsExhausted,
        };
        let purpose = transaction.purpose;
        Ok(pb::DescribeResponse {
            consumer_key: or_empty(purpose.gateway().map(|gateway| &gateway.consumer_key)),
            standing: standing.into(),
            lifetime_seconds: or_zero(purpose.lifetime()),
            attempts_left: transaction.state.attempts_left(),
            purpose: pb::Purpose::from(&purpose).into(),
            callback: or_empty(purpose.callback()),
            authorization: purpose.authorization().cloned().map(Into::into),
            seal,
        })
    }

    pub async fn deny(&self, request: pb::DenyRequest) -> Reply<pb::DenyResponse> {
        let user_address = Some(address::parse(&request.address)?);
        let db = self.context.database.write().await?;
        let stored = find(&db, Lookup::Token(&request.token)).await?;
        let now = self.context.clock.now();
        match stored.transaction.deny(now) {
            Err(TransactionError::Denied) => {}
            next => {
                if !Transactions(&db).advance(&stored, next?).await? {
                    return Err(Fault::new(
                        Reason::Conflict,
                        "The request changed just now. Please try again.",
                    )
                    .into());
                }
                let parties = Parties { user_address, ..stored.transaction.purpose.parties() };
                Ledger(&db).append(Entry::new(now, EntryKind::Denied, parties, "")).await?;
            }
        }
        db.commit().await?;
        Ok(pb::DenyResponse {})
    }

    pub async fn exchange(&self, request: pb::ExchangeRequest) -> Reply<pb::ExchangeResponse> {
        let signed: Signed = required("signed", request.signed)?;
        let spent = self.nonces.spend(&signed).await?;
        let step = async {
            // OA4MP's Java client sends only the verifier.
            let by = if request.token.is_empty() {
                Lookup::Verifier(&request.verifier)
            } else {
                Lookup::Token(&request.token)
            };
            let stored = find(&spent.db, by).await?;
            let (verifier_hash, access_token) = (token::hash(&request.verifier), token::secret());
            let now = self.context.clock.now();
            let next = stored.transaction.exchange(
                &signed.consumer_key,
                &verifier_hash,
                token::hash(&access_token),
                now,
            )?;
            use_once(&spent.db, &stored, next).await?;
            Ok(pb::ExchangeResponse { access_token })
        }
        .await;
        spent.commit(step).await
    }

    pub async fn collect(&self, request: pb::CollectRequest) -> Reply<pb::CollectResponse> {
        let signed: Signed = required("signed", request.signed)?;
        let spent = self.nonces.spend(&signed).await?;
        let step = async {
            let stored = find(&spent.db, Lookup::AccessToken(&request.access_token)).await?;
            let (next, username, chain_pem) =
                stored.transaction.collect(&signed.consumer_key, self.context.clock.now())?;
            use_once(&spent.db, &stored, next).await?;
            Ok(pb::CollectResponse { username: username.into(), chain_pem })
        }
        .await;
        spent.commit(step).await
    }

    #[expect(clippy::unused_async, reason = "it is a gRPC method")]
    pub async fn report_bad_signature(
        &self,
        request: pb::ReportBadSignatureRequest,
    ) -> Reply<pb::ReportBadSignatureResponse> {
        self.monitor.count(&request.consumer_key.parse()?, Signal::BadSignature);
        Ok(pb::ReportBadSignatureResponse {})
    }

    async fn begin_unsigned(
        &self,
        purpose: Purpose,
        naming: Naming,
        browser: &str,
    ) -> Reply<String> {
        let browser = Some(address::parse(browser)?);
        let db = self.context.database.write().await?;
        let now = self.context.clock.now();
        let token = Transactions(&db)
            .add(Transaction::new(purpose, now), naming, browser, self.context.limits, now)
            .await?;
        db.commit().await?;
        Ok(token)
    }
}

async fn find(db: &impl ConnectionTrait, by: Lookup<'_>) -> Reply<StoredTransaction> {
    Ok(Transactions(db).find(by).await?.ok_or(TransactionError::Unknown)?)
}

async fn use_once(db: &DbTransaction, stored: &StoredTransaction, next: State) -> Reply<()> {
    if Transactions(db).advance(stored, next).await? {
        Ok(())
    } else {
        Err(TransactionError::Used.into())
    }
}
