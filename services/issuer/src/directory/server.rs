//! One directory server, and the connection to it that is kept open for searches.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use gatepass_config::Reloading;
use gatepass_pkix::TrustSetting;
use gatepass_secrets::token;
use gatepass_telemetry::{metrics, traces};
use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, StdStream};
use rustls::ClientConfig;
use secrecy::ExposeSecret;
use tokio::{
    net::TcpStream,
    sync::Mutex,
    time::{Instant, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Config, ServerUrl,
    session::{Session, describe},
};

/// For how long a server that could not check a password is the last to be asked for one.
const BIND_REST: Duration = Duration::from_mins(1);
/// For how long a refused service password is not sent again, since each try is a step to a lock.
const REFUSED_REST: Duration = Duration::from_mins(5);
const INVALID_CREDENTIALS: u32 = 49;

pub(super) struct Server {
    pub url: ServerUrl,
    config: Arc<Config>,
    tls: Reloading<ClientConfig>,
    session: Mutex<Option<Arc<Session>>>,
    down: AtomicBool,
    bind_failed_at: parking_lot::Mutex<Option<Instant>>,
    refused: parking_lot::Mutex<Option<BindRefused>>,
}

struct BindRefused {
    password_hash: Vec<u8>,
    at: Instant,
    error: String,
}

/// A connection with verified TLS. There is no other kind. Dropping it hangs up.
pub(super) struct Connection {
    pub ldap: Ldap,
    _driver: AbortOnDropHandle<ldap3::result::Result<()>>,
}

impl Server {
    pub fn new(url: ServerUrl, config: Arc<Config>, tls: Reloading<ClientConfig>) -> Self {
        Self {
            url,
            config,
            tls,
            session: Mutex::default(),
            down: false.into(),
            bind_failed_at: None.into(),
            refused: None.into(),
        }
    }

    pub fn is_down(&self) -> bool {
        self.down.load(Ordering::Relaxed)
    }

    /// A server may answer searches while what checks its passwords, such as Kerberos, is down.
    pub fn is_down_for_binds(&self) -> bool {
        self.is_down() || self.bind_failed_at.lock().is_some_and(|at| at.elapsed() < BIND_REST)
    }

    pub fn note_failed_bind(&self, error: &anyhow::Error) {
        *self.bind_failed_at.lock() = Some(Instant::now());
        let server = self.url.to_string();
        tracing::warn!(server, %error, "a directory server could not check a password");
    }

    /// Runs `searches` as the service account, within the time limit.
    pub async fn search<T, F: Future<Output = Result<T>>>(
        &self,
        searches: impl Fn(Arc<Session>) -> F,
    ) -> Result<T> {
        let mut used = None;
        let run = async {
            let session = used.insert(self.session().await?);
            match searches(Arc::clone(session)).await {
                // Servers close idle connections, and that is no fault of theirs.
                Err(_) if session.is_closed() => {
                    searches(Arc::clone(used.insert(self.session().await?))).await
                }
                result => result,
            }
        };
        let result = traces::calling("LDAP search", &self.url.to_string(), self.in_time(run)).await;
        if let (Err(_), Some(used), Ok(mut kept)) = (&result, used, self.session.try_lock()) {
            kept.take_if(|kept| Arc::ptr_eq(kept, &used));
        }
        self.note(result)
    }

    /// A connection of its own, for a user's bind.
    pub async fn connect_for_bind(&self) -> Result<Connection> {
        self.in_time(self.connect()).await.or_else(|error| self.note(Err(error)))
    }

    /// Keeps the metric and the log up to date with what the server last did.
    fn note<T>(&self, result: Result<T>) -> Result<T> {
        let (server, was_down) =
            (self.url.to_string(), self.down.swap(result.is_err(), Ordering::Relaxed));
        metrics::directory_up(&server, result.is_ok());
        match &result {
            Err(error) if !was_down => {
                tracing::warn!(server, error = format!("{error:#}"), "a directory server failed");
            }
            Ok(_) if was_down => tracing::info!(server, "a directory server is back"),
            _ => {}
        }
        result
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        timeout(self.config.timeout(), work)
            .await
            .unwrap_or_else(|_| Err(anyhow!("it did not answer in time")))
    }

    async fn session(&self) -> Result<Arc<Session>> {
        let mut kept = self.session.lock().await;
        if let Some(session) = kept.as_ref().filter(|session| session.is_fresh()) {
            return Ok(Arc::clone(session));
        }
        // A handshake is large, and most searches need none.
        let session = Box::pin(self.open_session()).await?;
        Ok(Arc::clone(kept.insert(Arc::new(session))))
    }

    async fn open_session(&self) -> Result<Session> {
        let mut connection = self.connect().await?;
        if let (Some(dn), Some(password)) = (&self.config.bind_dn, &self.config.bind_password) {
            self.bind_as_service(&mut connection.ldap, dn, password.read()?.expose_secret())
                .await?;
        }
        Session::new(connection, Arc::clone(&self.config)).await
    }

    async fn bind_as_service(&self, ldap: &mut Ldap, dn: &str, password: &str) -> Result<()> {
        // RFC 4513 §5.1.2: a server may take an empty password for an anonymous bind.
        ensure!(!password.is_empty(), "`issuer.ldap.bind_password` is empty");
        let password_hash = token::hash(password);
        if let Some(refused) = &*self.refused.lock() {
            let resting =
                refused.password_hash == password_hash && refused.at.elapsed() < REFUSED_REST;
            ensure!(!resting, "{}", refused.error);
        }
        let result = ldap.simple_bind(dn, password).await?;
        if result.rc == 0 {
            return Ok(());
        }
        let error = format!(
            "it refused the service account's `bind_dn` or `bind_password`: {}",
            describe(&result)
        );
        if result.rc == INVALID_CREDENTIALS {
            *self.refused.lock() =
                Some(BindRefused { password_hash, at: Instant::now(), error: error.clone() });
        }
        Err(anyhow!(error))
    }

    async fn connect(&self) -> Result<Connection> {
        let url = &self.url.0;
        let port = url.port().unwrap_or(if url.scheme() == "ldaps" { 636 } else { 389 });
        let stream = TcpStream::connect((url.host_str().context("it has no host")?, port))
            .await
            .context("cannot connect")?;
        stream.set_nodelay(true)?;
        // The library ignores StartTLS for ldaps, and fails if an ldap server refuses it.
        let settings = LdapConnSettings::new()
            .set_config(self.tls.get())
            .set_starttls(true)
            .set_std_stream(StdStream::Tcp(stream.into_std()?));
        let secured = LdapConnAsync::from_url_with_settings(settings, url).await;
        let (driver, ldap) = secured.map_err(|error| {
            anyhow!(
                "cannot start TLS: {}",
                TrustSetting::RootsOrExact("`issuer.ldap.ca`").explain(error)
            )
        })?;
        Ok(Connection { ldap, _driver: AbortOnDropHandle::new(tokio::spawn(driver.drive())) })
    }
}
