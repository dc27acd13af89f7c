//! A key in a PKCS#11 token. A token's calls block and may never return, so each runs on a thread of
//! its own, one at a time for each key, and the caller waits only so long.

mod module;
mod session;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use gatepass_config::Pkcs11Uri;
use gatepass_telemetry::metrics;
use module::Module;
use parking_lot::Mutex;
use session::KeySession;
use tokio::{
    sync::{Semaphore, oneshot},
    time::timeout,
};

use super::{PublicKey, RsaHash};

const TIMEOUT: Duration = Duration::from_secs(4);
/// Once a call has taken this long, only so many may wait behind it. Others would hold up sign-ins.
const SLOW: Duration = Duration::from_millis(500);
const QUEUE: usize = 8;

pub(super) struct TokenKey {
    uri: Pkcs11Uri,
    check: fn(&PublicKey) -> Result<()>,
    module: Arc<Module>,
    /// The session is never dropped, since closing it could hang, or race with the library's exit.
    session: &'static tokio::sync::Mutex<Option<KeySession>>,
    queue: Semaphore,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    public: Option<Arc<PublicKey>>,
    /// How the last call ended, if there has been one.
    worked: Option<bool>,
    busy_since: Option<Instant>,
}

impl TokenKey {
    pub fn new(uri: &Pkcs11Uri, check: fn(&PublicKey) -> Result<()>) -> Result<Self> {
        uri.read_pin()?;
        Ok(Self {
            uri: uri.clone(),
            check,
            module: Module::load(&uri.module)?,
            session: Box::leak(Box::default()),
            queue: Semaphore::new(QUEUE),
            health: Mutex::default(),
        })
    }

    pub fn last_seen(&self) -> Option<Arc<PublicKey>> {
        self.health.lock().public.clone()
    }

    /// Unless the last call worked, this proves with a signature that the next can.
    pub async fn reach(self: &Arc<Self>) -> Result<Arc<PublicKey>> {
        if let Health { public: Some(public), worked: Some(true), .. } = &*self.health.lock() {
            return Ok(Arc::clone(public));
        }
        self.call(|session| {
            session
                .sign(b"Gatepass is testing this key.", RsaHash::Sha256)
                .map(|_| Arc::clone(&session.public))
        })
        .await
    }

    pub async fn sign(
        self: &Arc<Self>,
        public: Arc<PublicKey>,
        message: Vec<u8>,
        hash: RsaHash,
    ) -> Result<Vec<u8>> {
        self.call(move |session| {
            ensure!(session.public == public, "the key has just been replaced");
            session.sign(&message, hash)
        })
        .await
    }

    async fn call<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(&KeySession) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let call = async {
            let place = self.queue.try_acquire();
            let patience = if place.is_ok() { TIMEOUT } else { SLOW };
            if self.health.lock().busy_since.is_some_and(|since| since.elapsed() >= patience) {
                bail!("the token has not answered an earlier call");
            }
            let (mut session, this) = (self.session.lock().await, Arc::clone(self));
            let (reply, answer) = oneshot::channel();
            // One of tokio's threads would keep the process from ending.
            std::thread::Builder::new().name("pkcs11".to_owned()).spawn(move || {
                this.health.lock().busy_since = Some(Instant::now());
                let result = this.in_session(&mut session, work);
                this.health.lock().busy_since = None;
                let _ = reply.send(result);
            })?;
            answer.await?
        };
        let result =
            timeout(TIMEOUT, call).await.ok().context("the token did not answer in time").flatten();
        self.note(result.as_ref().err());
        result.with_context(|| self.uri.to_string())
    }

    /// A token may drop a session at any time, so a failure in an old one is tried again in a new one.
    fn in_session<T>(
        &self,
        kept: &mut Option<KeySession>,
        work: impl Fn(&KeySession) -> Result<T>,
    ) -> Result<T> {
        if let Some(Ok(done)) = kept.as_ref().map(&work) {
            return Ok(done);
        }
        let open_and_work = |kept: &mut Option<KeySession>| {
            *kept = None;
            let session = KeySession::open(&self.module, &self.uri)?;
            (self.check)(&session.public)?;
            self.health.lock().public = Some(Arc::clone(&session.public));
            work(kept.insert(session))
        };
        match open_and_work(kept) {
            // A search for another token has just restarted the module.
            Err(_) if kept.as_ref().is_some_and(KeySession::is_stale) => open_and_work(kept),
            result => result,
        }
    }

    fn note(&self, failure: Option<&anyhow::Error>) {
        let key = self.uri.to_string();
        match (self.health.lock().worked.replace(failure.is_none()), failure) {
            (Some(false), None) => tracing::info!(key, "a token has come back"),
            (None | Some(true), Some(error)) => {
                tracing::error!(key, error = format!("{error:#}"), "a token cannot sign");
            }
            _ => {}
        }
        metrics::token_up(&key, failure.is_none());
    }
}
