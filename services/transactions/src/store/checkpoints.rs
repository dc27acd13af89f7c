//! The issuer's signatures on the ledger.

use gatepass_database::{delete_in_batches, insert_new};
use gatepass_proto::transactions::Checkpoint;
use sea_orm::{QueryOrder, QuerySelect, QueryTrait, entity::prelude::*, sea_query::all};

pub struct Checkpoints<'a, C>(pub &'a C);

impl<C: ConnectionTrait> Checkpoints<'_, C> {
    /// False means that its number is taken.
    pub async fn add(
        &self,
        Checkpoint { number, signed_at, head, entries }: Checkpoint,
    ) -> Result<bool, DbErr> {
        insert_new(self.0, ActiveModel::from(Model { number, signed_at, head, entries })).await
    }

    pub async fn list(&self, from: i64, limit: u32) -> Result<Vec<Checkpoint>, DbErr> {
        self.read(later(from).limit(u64::from(limit))).await
    }

    pub async fn list_heads(&self, from: i64, limit: u32) -> Result<Vec<Checkpoint>, DbErr> {
        self.heads(later(from).limit(u64::from(limit))).await
    }

    pub async fn newest_head(&self) -> Result<Option<Checkpoint>, DbErr> {
        Ok(self.heads(Entity::find().order_by_desc(Column::Number).limit(1)).await?.pop())
    }

    /// The newest stays, since the next must follow it.
    pub async fn delete_before(&self, time: i64) -> Result<(), DbErr> {
        let Some(newest) = self.newest_head().await? else { return Ok(()) };
        let old = all![Column::SignedAt.lt(time), Column::Number.lt(newest.number)];
        delete_in_batches::<Entity>(self.0, Column::Number, old).await
    }

    async fn heads(&self, rows: Select<Entity>) -> Result<Vec<Checkpoint>, DbErr> {
        self.read(rows.select_only().columns([Column::Number, Column::SignedAt, Column::Head]))
            .await
    }

    /// A column that is not there or cannot be read is empty, so that the verifier can name its checkpoint.
    async fn read(&self, rows: Select<Entity>) -> Result<Vec<Checkpoint>, DbErr> {
        let read = |row: &QueryResult| Checkpoint {
            number: row.try_get("", "number").unwrap_or(0),
            signed_at: row.try_get("", "signed_at").unwrap_or(0),
            head: row.try_get("", "head").unwrap_or_default(),
            entries: row.try_get("", "entries").unwrap_or_default(),
        };
        Ok(self.0.query_all(&rows.into_query()).await?.iter().map(read).collect())
    }
}

fn later(from: i64) -> Select<Entity> {
    Entity::find().filter(Column::Number.gte(from)).order_by_asc(Column::Number)
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "ledger_checkpoints")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    number: i64,
    signed_at: i64,
    head: Vec<u8>,
    entries: Vec<u8>,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
