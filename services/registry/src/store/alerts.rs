//! Signs of misuse, which staff see and dismiss.

use gatepass_database::{DbTransaction, insert_new, serialize_on};
use gatepass_model::alerts::{MAX_DISTINCT, is_each_news};
use gatepass_proto::registry::Alert;
use sea_orm::{QueryOrder, QuerySelect, entity::prelude::*};

pub struct Alerts<'a, C>(pub &'a C);

impl<C: ConnectionTrait> Alerts<'_, C> {
    pub async fn list(&self) -> Result<Vec<Alert>, DbErr> {
        let rows = open().order_by_desc(Column::RaisedAt).limit(200).all(self.0).await?;
        Ok(rows.into_iter().map(Into::into).collect())
    }

    pub async fn find(&self, id: &str) -> Result<Option<Alert>, DbErr> {
        Ok(Entity::find_by_id(id).one(self.0).await?.map(Into::into))
    }
}

impl Alerts<'_, DbTransaction> {
    /// Says whether staff should hear of it. A gateway has one open alert for each rule, so trouble
    /// that goes on sends no more mail. Each new network is news, so there may be ten of those.
    /// So is each sign of tampering.
    pub async fn raise(&self, alert: Alert) -> Result<bool, DbErr> {
        let Alert { id, raised_at, consumer_key, gateway_name, rule, summary } = alert;
        serialize_on(self.0, b"alerts").await?;
        let same =
            open().filter(Column::ConsumerKey.eq(&consumer_key)).filter(Column::Rule.eq(&rule));
        let open = if is_each_news(&rule) {
            same.clone().filter(Column::Summary.eq(&summary)).count(self.0).await? == 0
                && same.count(self.0).await? < MAX_DISTINCT
        } else {
            same.count(self.0).await? < if rule == "new_network" { 10 } else { 1 }
        };
        let row = Model { id, raised_at, consumer_key, gateway_name, rule, summary, open };
        Ok(insert_new(self.0, ActiveModel::from(row)).await? && open)
    }

    /// Returns `false` if the alert was dismissed already.
    pub async fn dismiss(&self, id: &str) -> Result<bool, DbErr> {
        let close = Entity::update_many().col_expr(Column::Open, Expr::value(false));
        Ok(close
            .filter(Column::Id.eq(id))
            .filter(Column::Open.eq(true))
            .exec(self.0)
            .await?
            .rows_affected
            == 1)
    }
}

fn open() -> Select<Entity> {
    Entity::find().filter(Column::Open.eq(true))
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "alerts")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    id: String,
    raised_at: i64,
    consumer_key: String,
    gateway_name: String,
    rule: String,
    summary: String,
    open: bool,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

impl From<Model> for Alert {
    fn from(Model { id, raised_at, consumer_key, gateway_name, rule, summary, .. }: Model) -> Self {
        Self { id, raised_at, consumer_key, gateway_name, rule, summary }
    }
}
