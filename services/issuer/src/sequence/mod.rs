//! The one way to issue: record the intent, sign and check, and record the result.

mod attempt;
mod guess;
mod leases;
mod names;
mod slots;

use std::time::Duration;

pub(crate) use attempt::{OpenAttempt, SignInRecord};
use gatepass_model::{Username, ledger::Unfinished};
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        attempt_service_client::AttemptServiceClient, grant_service_client::GrantServiceClient,
    },
};
use gatepass_rpc::Channel;
pub(crate) use guess::{Guess, Secret};
use leases::Leases;
use names::Names;
pub(crate) use slots::MAX_WAIT;
use slots::Slots;
use tokio::time::{Instant, sleep};
use tonic::{Response, Status};

/// For how long a result is offered to a transactions service that is away.
const PERSISTENCE: Duration = Duration::from_secs(30);

/// The steps of one request. Only [`Sequence::run`] calls them.
#[tonic::async_trait]
pub(crate) trait Steps: Sync {
    type Intent: Send + Sync;
    type Signed: Send;
    type Reply: Send;

    fn queue(&self) -> Queue<'_>;

    /// For how long it waits for an earlier attempt, as after a second click.
    fn patience(&self) -> Duration {
        MAX_WAIT
    }

    async fn record_intent(&self) -> Result<Opening<Self::Intent, Self::Reply>, Fault>;

    /// Gives only what has passed its check. It adds to `unfinished` whatever else may exist.
    async fn sign(
        &self,
        intent: &Self::Intent,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Self::Signed, Fault>;

    /// Nothing reaches the caller except through this.
    async fn record_result(
        &self,
        intent: Self::Intent,
        result: Result<Self::Signed, Fault>,
        unfinished: Vec<Unfinished>,
    ) -> Result<Self::Reply, Fault>;
}

/// Only so many requests may wait for another server at once.
#[derive(Clone, Copy)]
pub(crate) enum Queue<'a> {
    /// It waits for none.
    None,
    SignIn(&'a Username),
    /// Sign-ins that hang must not stop gateways, so these have slots of their own.
    Renewal,
}

pub(crate) enum Opening<Intent, Reply> {
    /// The attempt, if there is one, is written off unless its lease is kept alive.
    Recorded { intent: Intent, attempt_id: Option<String> },
    /// This very request has already succeeded.
    Repeated(Reply),
    /// It must wait for other attempts.
    Busy,
}

pub(crate) struct Sequence {
    transactions: Channel,
    names: Names,
    sign_ins: Slots,
    renewals: Slots,
    leases: Leases,
}

impl Sequence {
    pub fn new(transactions: Channel, connections: usize) -> Self {
        Self {
            transactions,
            names: Names::new(),
            sign_ins: Slots::new(connections),
            renewals: Slots::new(connections),
            leases: Leases::default(),
        }
    }

    pub async fn run<S: Steps>(&self, steps: &S) -> Result<S::Reply, Fault> {
        let last = Instant::now() + steps.patience();
        let (intent, _lease, _turn, slot) = loop {
            let deadline = last.min(Instant::now() + MAX_WAIT);
            // The slot is taken first, so that an open attempt always means that work is under way.
            let (turn, slot) = match steps.queue() {
                Queue::None => (None, None),
                Queue::SignIn(name) => (
                    Some(self.names.take(name, deadline).await?),
                    Some(self.sign_ins.take(deadline).await?),
                ),
                Queue::Renewal => (None, Some(self.renewals.take(deadline).await?)),
            };
            match steps.record_intent().await? {
                Opening::Recorded { intent, attempt_id } => {
                    break (intent, attempt_id.map(|id| self.leases.hold(id)), turn, slot);
                }
                Opening::Repeated(reply) => return Ok(reply),
                Opening::Busy => drop((turn, slot)),
            }
            self.sign_ins.wait_for_others(last).await?;
        };
        let mut unfinished = Vec::new();
        let result = steps.sign(&intent, &mut unfinished).await;
        if let Some(slot) = slot {
            slot.leave(result.as_ref().err()).await;
        }
        steps.record_result(intent, result, unfinished).await
    }

    /// For a sign-in that waits for its user's phone. Others can have its slot meanwhile.
    pub async fn without_slot<T>(
        &self,
        wait: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        self.sign_ins.lend(wait).await?
    }

    /// Lets one request that was busy try again.
    pub fn wake_one(&self) {
        self.sign_ins.wake_one();
    }

    pub async fn extend_leases(&self) -> Result<(), Status> {
        self.leases.extend(self.attempts()).await
    }

    pub fn grants(&self) -> GrantServiceClient<Channel> {
        GrantServiceClient::new(self.transactions.clone())
    }

    fn attempts(&self) -> AttemptServiceClient<Channel> {
        AttemptServiceClient::new(self.transactions.clone())
    }
}

/// Repeats an idempotent call while its service is away, so that a restart loses no certificate.
pub(crate) async fn persist<T, F: Future<Output = Result<Response<T>, Status>>>(
    call: impl Fn() -> F,
) -> Result<T, Fault> {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(20));
    loop {
        match call().await.map_err(Fault::from) {
            Err(fault)
                if fault.reason == Reason::Unavailable && started.elapsed() < PERSISTENCE => {}
            result => return result.map(Response::into_inner),
        }
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}
