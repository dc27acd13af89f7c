//! Unexpired SSH certificates, for the revocation list. The ledger may not be kept as long.

use std::collections::BTreeSet;

use gatepass_database::{delete_in_batches, insert};
use gatepass_model::{ClusterId, GrantId, grant::SSH_SKEW, time::MINUTE};
use gatepass_proto::Fault;
use gatepass_store::ServiceError;
use sea_orm::{QuerySelect, entity::prelude::*};

use super::grants;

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

    pub async fn add(
        &self,
        serial: i64,
        grant: &GrantId,
        cluster: &ClusterId,
        expires_at: i64,
    ) -> Result<(), DbErr> {
        let (grant_id, cluster) = (grant.to_string(), cluster.to_string());
        insert(
            self.0,
            ActiveModel::from(Model { serial, grant_id, cluster, expires_at, revoked_at: None }),
        )
        .await
    }

    /// For a grant that stands, but has lost this cluster.
    pub async fn revoke(
        &self,
        grant: &GrantId,
        cluster: &ClusterId,
        now: i64,
    ) -> Result<(), DbErr> {
        let update = Entity::update_many().col_expr(Column::RevokedAt, Expr::value(now));
        update
            .filter(Column::GrantId.eq(&**grant))
            .filter(Column::Cluster.eq(&**cluster))
            .exec(self.0)
            .await
            .map(drop)
    }

    /// The serial numbers of those whose grants have ended or lost their cluster, in ascending order.
    pub async fn revoked(&self, now: i64) -> Result<Vec<u64>, DbErr> {
        let mut serials = BTreeSet::<i64>::new();
        // Each test has an index, which a search for either would not use.
        for test in [Column::GrantId.in_subquery(grants::ended_ids()), Column::RevokedAt.gt(0)] {
            let found = Entity::find()
                .select_only()
                .column(Column::Serial)
                .filter(test)
                .filter(Column::ExpiresAt.gt(now - SSH_SKEW));
            serials.extend(found.into_tuple::<i64>().all(self.0).await?);
        }
        Ok(serials.into_iter().map(i64::unsigned_abs).collect())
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
    cluster: String,
    expires_at: i64,
    revoked_at: Option<i64>,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
