//! The connections to whichever host takes writes, replaced as a whole when that host is lost.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use sea_orm::DbErr;
use tokio::time::timeout;

use super::{
    PostgresUrl,
    search::{Pool, search},
};
use crate::error::{Cause, disconnected};

pub(super) struct Hosts {
    url: Arc<PostgresUrl>,
    current: Mutex<Option<Arc<Link>>>,
}

impl Hosts {
    pub fn new(url: Arc<PostgresUrl>) -> Self {
        Self { url, current: Mutex::default() }
    }

    pub fn link(&self) -> Arc<Link> {
        let mut current = self.current.lock();
        current.take_if(|link| link.lost.load(Relaxed));
        Arc::clone(current.get_or_insert_with(|| {
            let pool = search(Arc::clone(&self.url)).boxed().shared();
            Arc::new(Link { pool, lost: false.into() })
        }))
    }
}

/// One search for a host, which every caller shares, and then the pool that it gave.
pub(super) struct Link {
    pool: Shared<BoxFuture<'static, Result<Pool, DbErr>>>,
    lost: AtomicBool,
}

impl Link {
    pub async fn pool(&self) -> Result<Pool, DbErr> {
        self.pool.clone().await.inspect_err(|_| self.abandon())
    }

    /// Runs `work` for up to `limit`, and abandons the link if it shows that the host is lost.
    pub async fn watch<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T, DbErr>>,
    ) -> Result<T, DbErr> {
        let result = timeout(limit, work).await;
        result.unwrap_or_else(|_| Err(disconnected("PostgreSQL is silent"))).inspect_err(|error| {
            if matches!(Cause::of(error), Cause::Disconnected | Cause::ReadOnly) {
                self.abandon();
            }
        })
    }

    /// The next caller searches again. Transactions that are under way finish on the old pool.
    pub fn abandon(&self) {
        self.lost.store(true, Relaxed);
    }
}
