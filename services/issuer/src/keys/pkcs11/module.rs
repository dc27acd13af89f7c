//! A token maker's library. PKCS#11 lets a process initialise it once, so its keys share it.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use cryptoki::{
    context::{CInitializeArgs, CInitializeFlags, Pkcs11},
    error::{Error, RvError},
    session::{Session, UserType},
    slot::Slot,
};
use gatepass_secrets::token;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use secrecy::{ExposeSecret, SecretString};

const BETWEEN_RESTARTS: Duration = Duration::from_secs(1);

static LOADED: Mutex<BTreeMap<PathBuf, Arc<Module>>> = Mutex::new(BTreeMap::new());

type RefusedPins = Mutex<HashSet<String>>;

pub(super) struct Module {
    pub library: Pkcs11,
    /// The same library, for keys that want the PIN at each signature.
    pub signer: gatepass_pkcs11_sign::Library,
    /// When the library was initialised. Every call holds this for reading.
    started_at: RwLock<Option<Instant>>,
    /// A few wrong PINs lock a token, so none is tried twice. Each serial number has its own lock.
    refused_pins: Mutex<HashMap<String, Arc<RefusedPins>>>,
}

/// Keeps the library from being restarted. A session is good only with the start that made it.
pub(super) type Running<'a> = RwLockReadGuard<'a, Option<Instant>>;

impl Module {
    pub fn load(path: &Path) -> Result<Arc<Self>> {
        let context = || format!("cannot load the PKCS#11 module {}", path.display());
        let (path, mut loaded) = (path.canonicalize().with_context(context)?, LOADED.lock());
        if let Some(module) = loaded.get(&path) {
            return Ok(Arc::clone(module));
        }
        let library = Pkcs11::new(&path).with_context(context)?;
        let module = Arc::new(Self {
            library,
            signer: gatepass_pkcs11_sign::Library::load(&path).with_context(context)?,
            started_at: RwLock::default(),
            refused_pins: Mutex::default(),
        });
        loaded.insert(path, Arc::clone(&module));
        Ok(module)
    }

    pub fn running(&self) -> Running<'_> {
        self.started_at.read()
    }

    /// Many libraries look for tokens only as they start. Nothing is done while a call is under way,
    /// or just after a start.
    pub fn restart(&self) -> Result<()> {
        // Before the first start, whoever has the lock is about to let it go.
        let patience = if self.running().is_none() { BETWEEN_RESTARTS } else { Duration::ZERO };
        let Some(mut started_at) = self.started_at.try_write_for(patience) else { return Ok(()) };
        if started_at.is_some_and(|at| at.elapsed() < BETWEEN_RESTARTS) {
            return Ok(());
        }
        if started_at.take().is_some() {
            // If it has not ended, initialising says so.
            let _ = self.library.clone().finalize();
        }
        match self.library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {
                *started_at = Some(Instant::now());
            }
            Err(error) => return Err(error).context("the module cannot start"),
        }
        Ok(())
    }

    /// Signing changes nothing, so a read-only session is tried first. Some tokens have none, and
    /// do not agree on how to say so.
    pub fn open_session(&self, slot: Slot) -> Result<Session> {
        let session =
            self.library.open_ro_session(slot).or_else(|_| self.library.open_rw_session(slot));
        session.context("cannot open a session with the token")
    }

    pub fn log_in(
        &self,
        session: &Session,
        user: UserType,
        serial: &str,
        pin: &SecretString,
    ) -> Result<()> {
        let attempt = token::derive(pin.expose_secret(), &[serial.as_bytes()]);
        let of_token = Arc::clone(self.refused_pins.lock().entry(serial.to_owned()).or_default());
        let mut refused = of_token.lock();
        ensure!(!refused.contains(&attempt), "the token refused the PIN, so it is not tried again");
        match session.login(user, Some(pin)) {
            Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(()),
            Err(Error::Pkcs11(
                RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange,
                _,
            )) => {
                refused.insert(attempt);
                bail!("the token refused the PIN")
            }
            Err(error) => Err(error).context("cannot log in to the token"),
        }
    }
}
