//! Gateways: the paper's client table and approval table.

mod approval;
mod client;
mod record;

use std::sync::LazyLock;

use client::{Column, Entity};
use gatepass_database::{DbTransaction, contains, insert, serialize_on};
use gatepass_model::{
    gateway::{GatewayProfile, GatewayStatus},
    paging::Page,
};
use gatepass_proto::{Fault, Reason, registry::ListGatewaysResponse};
use gatepass_store::ServiceError;
pub use record::{PreviousKey, StoredGateway};
use sea_orm::{
    Condition, DbBackend, ExprTrait, FromQueryResult, QueryOrder, QuerySelect, QueryTrait,
    Statement,
    entity::prelude::*,
    sea_query::{all, any},
};

use super::History;
use crate::fields;

/// Each flow looks its gateway up five times, so the query's text is built once. SQLite reads
/// PostgreSQL's form of it. The two tables' columns come back as `A_…` and `B_…`.
static FIND: LazyLock<String> = LazyLock::new(|| {
    let query = Entity::find().filter(Column::ConsumerKey.eq(""));
    query.find_also_related(approval::Entity).build(DbBackend::Postgres).sql
});

pub struct Gateways<'a, C>(pub &'a C);

/// A gateway must pass every part that is set.
pub struct GatewaySearch<'a> {
    pub text: Option<&'a str>,
    /// The text is looked for only in keys and in names, former ones too.
    pub by_name: bool,
    pub status: Option<GatewayStatus>,
    pub is_waiting: bool,
}

impl<C: ConnectionTrait> Gateways<'_, C> {
    /// Text that cannot be a consumer key finds none, like any other unknown key.
    pub async fn find(&self, key: &str) -> Result<Option<StoredGateway>, DbErr> {
        if key.parse::<gatepass_model::ConsumerKey>().is_err() {
            return Ok(None);
        }
        let find =
            Statement::from_sql_and_values(self.0.get_database_backend(), &*FIND, [key.into()]);
        let Some(row) = self.0.query_one_raw(find).await? else { return Ok(None) };
        let approval = approval::Model::from_query_result_optional(&row, "B_")?;
        StoredGateway::from_rows((client::Model::from_query_result(&row, "A_")?, approval))
            .map(Some)
    }

    pub async fn get(&self, key: &str) -> Result<StoredGateway, ServiceError> {
        let unknown = || Fault::new(Reason::GatewayUnknown, "No gateway has this consumer key.");
        Ok(self.find(key).await?.ok_or_else(unknown)?)
    }

    pub async fn profile(&self, gateway: StoredGateway, now: i64) -> Result<GatewayProfile, DbErr> {
        let repeated = self.repeated_names([&fields::fold(&gateway.details.name)]).await?;
        let version = History(self.0).version_of(&gateway.consumer_key).await?;
        let is_repeated = !repeated.is_empty() || self.asks_for_anothers_name(&gateway).await?;
        Ok(gateway.into_profile(is_repeated, version, now))
    }

    pub async fn list(
        &self,
        GatewaySearch { text, by_name, status, is_waiting }: GatewaySearch<'_>,
        page: &Page,
        now: i64,
    ) -> Result<ListGatewaysResponse, DbErr> {
        let matches = match text {
            Some(text) if by_name => Some(self.called(text).await?),
            text => text.map(|text| contains(Column::SearchText, text).into()),
        };
        let asks = all![has_status(GatewayStatus::Approved), Column::Request.ne("")];
        let filters = Condition::all()
            .add_option(matches)
            .add_option(is_waiting.then(|| any![has_status(GatewayStatus::Pending), asks]))
            .add_option(status.map(has_status));
        let total = Entity::find()
            .left_join(approval::Entity)
            .filter(filters.clone())
            .count(self.0)
            .await?;
        let older = Entity::find()
            .find_also_related(approval::Entity)
            .filter(filters.add(Column::Id.lt(page.before)));
        let mut rows =
            older.order_by_desc(Column::Id).limit(page.rows_to_read()).all(self.0).await?;
        let next_page_token = page.finish(&mut rows, |(client, _)| client.id);

        let repeated =
            self.repeated_names(rows.iter().map(|(client, _)| &client.folded_name)).await?;
        let versions =
            History(self.0).versions(rows.iter().map(|(client, _)| &*client.consumer_key)).await?;
        let gateways = rows.into_iter().map(|rows| {
            let version = versions.get(&rows.0.consumer_key).copied().unwrap_or(0);
            let name_repeated = repeated.contains(&rows.0.folded_name);
            Ok(StoredGateway::from_rows(rows)?.into_profile(name_repeated, version, now).into())
        });
        Ok(ListGatewaysResponse {
            gateways: gateways.collect::<Result<_, DbErr>>()?,
            next_page_token,
            total,
        })
    }

    pub async fn pending_named(&self, name: &str) -> Result<Vec<StoredGateway>, DbErr> {
        let pending = Entity::find()
            .find_also_related(approval::Entity)
            .filter(has_status(GatewayStatus::Pending));
        let rows = pending.filter(Column::FoldedName.eq(fields::fold(name))).all(self.0).await?;
        rows.into_iter().map(StoredGateway::from_rows).collect()
    }

    /// Gateways that staff added or imported are not counted.
    pub async fn count_pending_registrations(&self) -> Result<u64, DbErr> {
        let pending =
            Entity::find().inner_join(approval::Entity).filter(has_status(GatewayStatus::Pending));
        pending.filter(Column::RegisteredFrom.ne("")).count(self.0).await
    }

    /// When this network made its `n`th latest registration.
    pub async fn nth_latest_registration(
        &self,
        network: &str,
        n: u16,
    ) -> Result<Option<i64>, DbErr> {
        let own = Entity::find()
            .select_only()
            .column(Column::CreatedAt)
            .filter(Column::RegisteredFrom.eq(network));
        own.order_by_desc(Column::CreatedAt).offset(u64::from(n) - 1).into_tuple().one(self.0).await
    }

    async fn asks_for_anothers_name(&self, gateway: &StoredGateway) -> Result<bool, DbErr> {
        let Some(name) = gateway.request.get("name") else { return Ok(false) };
        let others = Entity::find().filter(Column::ConsumerKey.ne(&*gateway.consumer_key));
        Ok(others.filter(Column::FoldedName.eq(fields::fold(name))).count(self.0).await? > 0)
    }

    async fn called(&self, text: &str) -> Result<Condition, DbErr> {
        let by_key = any![contains((Entity, Column::ConsumerKey), text)];
        let folded = fields::fold(text);
        if folded.is_empty() {
            return Ok(by_key);
        }
        let former = History(self.0).former_names().await?.into_iter();
        let renamed =
            former.filter(|(_, name)| fields::fold(name).contains(&folded)).map(|(key, _)| key);
        Ok(by_key
            .add(Column::ConsumerKey.is_in(renamed))
            .add(contains(Column::FoldedName, &folded)))
    }

    /// Returns those of `folded_names` that several gateways have.
    async fn repeated_names(
        &self,
        folded_names: impl IntoIterator<Item = &String>,
    ) -> Result<Vec<String>, DbErr> {
        let names = Entity::find()
            .select_only()
            .column(Column::FoldedName)
            .filter(Column::FoldedName.is_in(folded_names));
        names
            .group_by(Column::FoldedName)
            .having(Column::Id.count().gt(1))
            .into_tuple()
            .all(self.0)
            .await
    }
}

impl Gateways<'_, DbTransaction> {
    /// Other changes to this gateway wait for the commit.
    pub async fn lock(&self, key: &str) -> Result<(), DbErr> {
        serialize_on(self.0, format!("gateway {key}").as_bytes()).await
    }

    pub async fn insert(&self, gateway: &StoredGateway) -> Result<(), DbErr> {
        insert(self.0, gateway.client_row()?).await?;
        insert(self.0, gateway.approval_row()).await
    }

    /// Stores all but the status.
    pub async fn update(&self, gateway: &StoredGateway) -> Result<(), DbErr> {
        let update = Entity::update_many().set(gateway.client_row()?);
        update.filter(Column::ConsumerKey.eq(&*gateway.consumer_key)).exec(self.0).await.map(drop)
    }

    /// Returns `false` if the gateway's status was no longer `from`.
    pub async fn update_status(
        &self,
        gateway: &StoredGateway,
        from: GatewayStatus,
    ) -> Result<bool, DbErr> {
        let update =
            approval::Entity::update_many().set(gateway.approval_row()).filter(has_status(from));
        Ok(update
            .filter(approval::Column::ConsumerKey.eq(&*gateway.consumer_key))
            .exec(self.0)
            .await?
            .rows_affected
            == 1)
    }
}

fn has_status(status: GatewayStatus) -> Expr {
    approval::Column::Status.eq(status.label())
}
