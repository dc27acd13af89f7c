//! Unexpired SSH certificates, which may yet be revoked. The ledger may not be kept as long.

use gatepass_database::{delete_in_batches, insert};
use gatepass_model::{
    ClusterId, GrantId,
    grant::{Grant, SSH_SKEW},
};
use gatepass_proto::transactions::revocation::Certificate;
use sea_orm::{
    QuerySelect,
    entity::prelude::*,
    sea_query::{all, any},
};

use super::caps::Party;

const BATCH: u64 = 1000;

pub struct SshCertificates<'a, C>(pub &'a C);

impl<C: ConnectionTrait> SshCertificates<'_, C> {
    /// Revoked ones count too, since they are what makes the list long.
    pub(super) async fn count(&self, party: &Party, now: i64) -> Result<u64, DbErr> {
        let theirs = all![Column::ConsumerKey.eq(&party.client), Column::ExpiresAt.gt(now)]
            .add_option(party.user.as_ref().map(|name| Column::FoldedUsername.eq(name)));
        Entity::find().filter(theirs).count(self.0).await
    }

    pub(super) async fn count_of_grant(&self, grant: &GrantId) -> Result<u64, DbErr> {
        Entity::find().filter(Column::GrantId.eq(&**grant)).count(self.0).await
    }

    pub async fn add(
        &self,
        serial: u64,
        grant: &Grant,
        cluster: &ClusterId,
        expires_at: i64,
    ) -> Result<(), DbErr> {
        let row = Model {
            serial: serial.cast_signed(),
            grant_id: grant.id.to_string(),
            consumer_key: Some(grant.client.to_ref().consumer_key.into()),
            folded_username: Some(grant.approver.folded()),
            cluster: cluster.to_string(),
            expires_at,
            revoked_at: None,
            logged: false,
        };
        insert(self.0, ActiveModel::from(row)).await
    }

    /// For a grant that stands, but has lost this cluster.
    pub async fn revoke(
        &self,
        grant: &GrantId,
        cluster: &ClusterId,
        now: i64,
    ) -> Result<(), DbErr> {
        let theirs = all![Column::GrantId.eq(&**grant), Column::Cluster.eq(&**cluster)];
        revoking(now).filter(theirs).exec(self.0).await.map(drop)
    }

    /// Gives the id of its grant. Returns `None` if there is no such certificate.
    pub async fn revoke_one(&self, serial: u64, now: i64) -> Result<Option<String>, DbErr> {
        let update = revoking(now).filter(Column::Serial.eq(serial.cast_signed()));
        Ok(update.exec_with_returning(self.0).await?.pop().map(|row| row.grant_id))
    }

    /// Those of these that are revoked, by themselves or with their grants.
    pub async fn revoked_among(&self, serials: Vec<u64>) -> Result<Vec<u64>, DbErr> {
        let of_ended = Expr::cust("EXISTS (SELECT 1 FROM grants WHERE id = grant_id AND ended)");
        let found =
            Entity::find().filter(Column::Serial.is_in(serials.into_iter().map(u64::cast_signed)));
        let revoked =
            self.list(found.filter(any![Column::RevokedAt.is_not_null(), of_ended])).await?;
        Ok(revoked.into_iter().map(|(_, certificate)| certificate.serial).collect())
    }

    /// Gives each with the id of its grant.
    pub(super) async fn of_grants(
        &self,
        ids: &[String],
    ) -> Result<Vec<(String, Certificate)>, DbErr> {
        self.list(Entity::find().filter(Column::GrantId.is_in(ids))).await
    }

    /// Gives a batch of those that were revoked by themselves, and are not in the log yet.
    pub(super) async fn unlogged(&self) -> Result<Vec<(String, Certificate)>, DbErr> {
        // SQLite uses a partial index only for its very words.
        let unlogged = Expr::cust("revoked_at IS NOT NULL AND NOT logged");
        self.list(Entity::find().filter(unlogged).limit(BATCH)).await
    }

    pub(super) async fn mark_logged(
        &self,
        serials: impl Iterator<Item = u64>,
    ) -> Result<(), DbErr> {
        let update = Entity::update_many().col_expr(Column::Logged, Expr::value(true));
        let these = Column::Serial.is_in(serials.map(u64::cast_signed));
        update.filter(these).exec(self.0).await.map(drop)
    }

    pub async fn sweep(&self, now: i64) -> Result<(), DbErr> {
        delete_in_batches::<Entity>(self.0, Column::Serial, Column::ExpiresAt.lt(now - SSH_SKEW))
            .await
    }

    async fn list(&self, rows: Select<Entity>) -> Result<Vec<(String, Certificate)>, DbErr> {
        let rows = rows.select_only().columns([Column::GrantId, Column::Serial, Column::ExpiresAt]);
        let read = |(grant, serial, end): (String, i64, i64)| {
            (grant, Certificate { serial: serial.cast_unsigned(), until: end + SSH_SKEW })
        };
        Ok(rows.into_tuple().all(self.0).await?.into_iter().map(read).collect())
    }
}

fn revoking(now: i64) -> sea_orm::UpdateMany<Entity> {
    let update = Entity::update_many().col_expr(Column::RevokedAt, Expr::value(now));
    update.col_expr(Column::Logged, Expr::value(false))
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "ssh_certificates")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    serial: i64,
    grant_id: String,
    /// These two are its grant's. A replica of an earlier release leaves them out.
    consumer_key: Option<String>,
    folded_username: Option<String>,
    cluster: String,
    expires_at: i64,
    revoked_at: Option<i64>,
    logged: bool,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
