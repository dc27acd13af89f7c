//! For the edge: every step of a transaction but the sign-in.

use std::sync::Arc;

use gatepass_config::Lifetimes;
use gatepass_database::DbTransaction;
use gatepass_model::{
    ConsumerKey, address,
    ledger::{Entry, EntryKind, Parties},
    request::{ApprovalRequest, Purpose},
    transaction::{State, Transaction, TransactionError},
};
use gatepass_proto::{
    Fault, Reason,
    convert::{missing, required},
    transactions::{self as pb, Progress, flow_service_server::FlowService, open_request::Sender},
};
use gatepass_secrets::token;
use sea_orm::ConnectionTrait;

use super::Reply;
use crate::{
    Context,
    store::{Ledger, Lookup, Monitor, Nonces, Signal, Signed, StoredTransaction, Transactions},
};

pub struct Flow {
    pub(crate) context: Context,
    pub(crate) nonces: Nonces,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) lifetimes: Lifetimes,
}

gatepass_rpc::serve!(FlowService for Flow {
    open: OpenRequest -> OpenResponse,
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
    pub async fn open(&self, message: pb::OpenRequest) -> Reply<pb::OpenResponse> {
        let pb::OpenRequest { request, token, seal, sender } = message;
        let request: ApprovalRequest = required("request", request)?;
        if !token::is_secret(&token) {
            return Err(Fault::invalid("token", "A token is 64 hexadecimal digits.").into());
        }
        let purpose = request.purpose.no_longer_than(self.lifetimes.longest(None));
        let is_signed = matches!(purpose, Purpose::Oauth1(_));
        let Parties { gateway, gateway_address, .. } = purpose.parties();
        let client = gateway.map(|client| client.consumer_key);
        if purpose.is_for_device() && !client.as_ref().is_some_and(ConsumerKey::is_of_computers) {
            return Err(Fault::invalid("request", "Only a computer has the device flow.").into());
        }
        let (limits, now) = (&self.context.limits, self.context.clock.now());
        let new = Transaction::new(purpose, now);
        match sender {
            Some(Sender::Signed(signed)) if is_signed => {
                let signed: Signed = signed.try_into()?;
                if (client.as_ref(), gateway_address)
                    != (Some(&signed.consumer_key), Some(signed.address))
                {
                    return Err(Fault::invalid("sender", "Another gateway has signed it.").into());
                }
                let spent = self.nonces.spend(&signed).await?;
                self.monitor.count(&signed.consumer_key, Signal::Begun);
                let step = Transactions(&spent.db).add(new, &token, seal, None, limits, now).await;
                spent.commit(step).await?;
            }
            Some(Sender::Address(address)) if !is_signed => {
                let address = Some(address::parse(&address)?);
                let db = self.context.database.write().await?;
                Transactions(&db).add(new, &token, seal, address, limits, now).await?;
                db.commit().await?;
            }
            _ => return Err(missing("sender").into()),
        }
        Ok(pb::OpenResponse {})
    }

    pub async fn describe(&self, request: pb::DescribeRequest) -> Reply<pb::DescribeResponse> {
        let StoredTransaction { transaction, seal, .. } =
            find(self.context.database.by_key(), Lookup::Token(&request.token)).await?;
        let progress = match transaction.state {
            _ if transaction.check_live(self.context.clock.now()).is_err() => Progress::Expired,
            State::Pending { .. } | State::SigningIn { .. } => Progress::Open,
            State::Approved { .. } | State::Exchanged { .. } | State::Collected { .. } => {
                Progress::Approved
            }
            State::Denied => Progress::Denied,
            State::Exhausted => Progress::AttemptsExhausted,
        };
        Ok(pb::DescribeResponse {
            standing: progress.into(),
            attempts_left: transaction.state.attempts_left(),
            seal,
            ..pb::ApprovalRequest::from(transaction.request()).into()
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
                let entry = Entry::new(now, EntryKind::Denied, parties, "");
                if matches!(stored.transaction.purpose, Purpose::Oauth1(_)) {
                    Ledger(&db).append(entry).await?;
                } else {
                    Monitor::record_for_stranger(&db, entry).await?;
                }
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
        self.monitor.count_from(
            &request.consumer_key.parse()?,
            Signal::BadSignature,
            request.address.parse().ok(),
        );
        Ok(pb::ReportBadSignatureResponse {})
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
