use gatepass_database::{ServiceError, contains};
use gatepass_model::{paging::Page, text};
use gatepass_proto::registry::{
    Gateway, GatewayStatus, GetGatewayResponse, ListGatewaysRequest, ListGatewaysResponse,
    LookupResponse,
};
use sea_orm::{Condition, ExprTrait, QueryOrder, QuerySelect, entity::prelude::*};

use super::Record;
use crate::{
    Registry,
    tables::{
        approval,
        client::{Column, Entity},
    },
};

impl Registry {
    pub async fn lookup(&self, consumer_key: &str) -> Result<LookupResponse, ServiceError> {
        let record = Record::find(self.database.by_key(), consumer_key).await?;
        let (status, settings) = (record.status().into(), Some(record.settings()));
        let client = record.client;
        let previous = client.previous_key.filter(|_| self.clock.now() < client.previous_key_until);
        Ok(LookupResponse {
            status,
            name: client.name,
            home_url: client.home_url,
            error_url: client.error_url,
            public_keys: [client.public_key].into_iter().chain(previous).collect(),
            settings,
            secret_hash: client.secret_hash.unwrap_or_default(),
        })
    }

    pub async fn get_gateway(
        &self,
        consumer_key: &str,
    ) -> Result<GetGatewayResponse, ServiceError> {
        let gateway = self.show(self.database.reader(), text::trim(consumer_key)).await?;
        let history = self.history(&gateway.consumer_key).await?;
        Ok(GetGatewayResponse { gateway: Some(gateway), history })
    }

    pub async fn list_gateways(
        &self,
        request: ListGatewaysRequest,
    ) -> Result<ListGatewaysResponse, ServiceError> {
        let page = Page::new(request.page_size, &request.page_token)?;
        let search = text::line("search", "The search", &request.search, 300)?;
        let status = request.status();
        let filters = Condition::all()
            .add_option((!search.is_empty()).then(|| contains(Column::SearchText, &search)))
            .add_option(
                (status != GatewayStatus::Unspecified)
                    .then(|| approval::Column::Status.eq(status.label())),
            );
        let db = self.database.reader();
        let total =
            Entity::find().left_join(approval::Entity).filter(filters.clone()).count(db).await?;
        let mut rows = Entity::find()
            .find_also_related(approval::Entity)
            .filter(filters.add(Column::Id.lt(page.before)))
            .order_by_desc(Column::Id)
            .limit(page.rows_to_read())
            .all(db)
            .await?;
        let next_page_token = page.finish(&mut rows, |(client, _)| client.id);

        let repeated =
            repeated_names(db, rows.iter().map(|(client, _)| &client.folded_name)).await?;
        let gateways = rows.into_iter().map(Record::from).map(|record| {
            let name_repeated = repeated.contains(&record.client.folded_name);
            record.into_gateway(name_repeated, self.clock.now())
        });
        Ok(ListGatewaysResponse { gateways: gateways.collect(), next_page_token, total })
    }

    pub(super) async fn show(
        &self,
        db: &impl ConnectionTrait,
        consumer_key: &str,
    ) -> Result<Gateway, ServiceError> {
        let record = Record::find(db, consumer_key).await?;
        let repeated = repeated_names(db, [&record.client.folded_name]).await?;
        Ok(record.into_gateway(!repeated.is_empty(), self.clock.now()))
    }
}

/// Those of `folded_names` that several gateways have.
async fn repeated_names(
    db: &impl ConnectionTrait,
    folded_names: impl IntoIterator<Item = &String>,
) -> Result<Vec<String>, DbErr> {
    let names = Entity::find()
        .select_only()
        .column(Column::FoldedName)
        .filter(Column::FoldedName.is_in(folded_names));
    names.group_by(Column::FoldedName).having(Column::Id.count().gt(1)).into_tuple().all(db).await
}
