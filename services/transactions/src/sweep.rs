//! Removes what has expired. Any number of replicas may do so at once.

use gatepass_model::time::DAY;
use gatepass_store::ServiceError;

use crate::{
    Context,
    api::write_off,
    store::{
        AccessTokens, Attempts, Checkpoints, Grants, Guesses, Ledger, Monitor, Nonces,
        SshCertificates, Transactions,
    },
};

/// Seconds in which an issuer that lost touch may still report, before its attempt is written off.
const GRACE: i64 = 5;

pub struct Sweeper {
    pub(crate) context: Context,
    pub(crate) guesses: Guesses,
}

impl Sweeper {
    pub async fn sweep(&self) -> Result<(), ServiceError> {
        let Context { database, clock, limits } = &self.context;
        let now = clock.now();
        for id in Attempts(database.reader()).lapsed(now - GRACE).await? {
            let db = database.write().await?;
            write_off(&db, &id, clock.now()).await?;
            db.commit().await?;
        }

        let db = database.writer();
        Transactions(db).sweep(now).await?;
        Nonces::sweep(db, now).await?;
        AccessTokens(db).sweep(now).await?;
        SshCertificates(db).sweep(now).await?;
        Grants(db).sweep(now).await?;
        self.guesses.sweep(db, now).await?;
        Monitor::sweep(db, now).await?;
        if let Some(days) = limits.ledger_days {
            let cut = now - i64::from(days.get()) * DAY;
            Ledger(db).delete_before(cut).await?;
            // An entry's time is from another clock than its checkpoint's.
            Checkpoints(db).delete_before(cut - DAY).await?;
        }
        Ok(())
    }
}
