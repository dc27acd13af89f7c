//! Ends any number of grants, with a commit for each batch so that no request waits for long.

use gatepass_database::DbTransaction;
use gatepass_model::ConsumerKey;
use gatepass_server::Time;
use sea_orm::DbErr;

use super::jobs;
use crate::{
    Context,
    store::{Ending, Grants, RevokedGateway, RevokedGateways, Which},
};

pub struct Ender(pub(crate) Context);

impl Ender {
    /// Counts them. By then their certificates are on this replica's list.
    pub(crate) async fn end(&self, ending: Ending<'_>) -> Result<usize, DbErr> {
        let mut total = 0;
        loop {
            let (count, is_last) = self.end_batch(ending).await?;
            total += count;
            if is_last {
                return Ok(total);
            }
        }
    }

    /// Counts those that it ends, and says whether no more are left.
    pub(crate) async fn end_batch(&self, ending: Ending<'_>) -> Result<(usize, bool), DbErr> {
        let db = self.0.database.write_many().await?;
        let ended = self.end_within(&db, ending).await?;
        db.commit().await?;
        if ended.0 > 0 {
            self.0.list.try_update().await;
        }
        Ok(ended)
    }

    /// Goes on until no revoked gateway has a grant left. They take turns, so a large one holds up no other.
    pub async fn end_for_revoked_gateways(&self) -> Result<(), DbErr> {
        loop {
            let gateways = RevokedGateways(self.0.database.by_key()).list().await?;
            if gateways.is_empty() {
                return Ok(());
            }
            for gateway in gateways {
                self.end_batch_of(&gateway).await?;
            }
        }
    }

    /// It ends every grant that it finds, whenever that was made, so no clock decides. The registry does
    /// not reinstate a gateway until this is done.
    pub(crate) async fn end_batch_of(&self, gateway: &ConsumerKey) -> Result<(), DbErr> {
        let db = self.0.database.write_many().await?;
        RevokedGateways(&db).lock().await?;
        if let Some(RevokedGateway { actor, stops_jobs }) =
            RevokedGateways(&db).get(gateway).await?
        {
            let which = &[Which::Gateway(gateway)];
            let ending = Ending::new(which, Some(&actor), "the gateway was revoked");
            let (count, is_last) = self.end_within(&db, ending).await?;
            RevokedGateways(&db).count_ended(gateway, count).await?;
            if is_last {
                RevokedGateways(&db).remove(gateway).await?;
                if stops_jobs {
                    jobs::stop_for_gateway(&db, gateway, self.0.clock.now()).await?;
                }
            }
        }
        db.commit().await?;
        self.0.list.try_update().await;
        Ok(())
    }

    async fn end_within(
        &self,
        db: &DbTransaction,
        ending: Ending<'_>,
    ) -> Result<(usize, bool), DbErr> {
        let Time { now, surely, .. } = self.0.clock.read();
        Grants(db).end_batch(ending, now, surely).await
    }
}
