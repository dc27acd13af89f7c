//! Unexpired SSH certificates, for the revocation list. The ledger may not be kept as long.

use gatepass_database::{ServiceError, delete_in_batches, insert};
use gatepass_model::{GrantId, time::MINUTE};
use gatepass_proto::Fault;
use sea_orm::{QueryOrder, QuerySelect, entity::prelude::*};

use super::grants;

/// How far an SSH server's clock may be from ours. A certificate starts this much early, and stays
/// on the revocation list this much late.
pub const SSH_SKEW: i64 = 5 * MINUTE;

/// Each may come to be on the list that every SSH server fetches.
const MAX_PER_GRANT: u64 = 1000;

pub struct SshCertificates<'a, C>(pub &'a C);

impl<C: ConnectionTrait> SshCertificates<'_, C> {
    pub async fn check_room(&self, grant: &GrantId) -> Result<(), ServiceError> {
        if Entity::find().filter(Column::GrantId.eq(&**grant)).count(self.0).await? >= MAX_PER_GRANT
        {
            let message = format!(
                "This grant has {MAX_PER_GRANT} unexpired SSH certificates, which is the limit."
            );
            return Err(Fault::rate_limited(message, 10 * MINUTE).into());
        }
        Ok(())
    }

    pub async fn add(&self, serial: i64, grant: &GrantId, expires_at: i64) -> Result<(), DbErr> {
        insert(self.0, ActiveModel::from(Model { serial, grant_id: grant.to_string(), expires_at }))
            .await
    }

    /// The serial numbers of those whose grants have ended, in ascending order.
    pub async fn revoked(&self, now: i64) -> Result<Vec<u64>, DbErr> {
        let serials = Entity::find()
            .select_only()
            .column(Column::Serial)
            .filter(Column::GrantId.in_subquery(grants::ended_ids()))
            .filter(Column::ExpiresAt.gt(now - SSH_SKEW))
            .order_by_asc(Column::Serial);
        Ok(serials.into_tuple().all(self.0).await?.into_iter().map(i64::unsigned_abs).collect())
    }

    pub async fn sweep(&self, now: i64) -> Result<(), DbErr> {
        delete_in_batches::<Entity>(self.0, Column::Serial, Column::ExpiresAt.lt(now - SSH_SKEW))
            .await
    }
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "ssh_certificates")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    serial: i64,
    grant_id: String,
    expires_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
