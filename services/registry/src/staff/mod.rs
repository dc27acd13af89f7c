//! The accounts that sign in to admin-ui.

mod sessions;

use gatepass_database::{DbTransaction, ServiceError, insert_new};
use gatepass_model::text;
use gatepass_proto::{Fault, Reason, registry::Staff};
use gatepass_secrets::password;
use sea_orm::{IntoActiveModel, QueryOrder, entity::prelude::*};
use secrecy::SecretString;

use crate::{
    Actor, Registry,
    tables::{
        guess, session,
        staff::{Column, Entity, Model},
    },
};

impl Registry {
    pub async fn add_staff(
        &self,
        actor: &Actor,
        name: &str,
        password: SecretString,
    ) -> Result<(), ServiceError> {
        let name = account_name(name)?;
        let password_hash = password::hash(password).await?;
        let row = Model { name: name.clone(), password_hash, created_at: self.clock.now() };
        let db = self.database.write().await?;
        if !insert_new(&db, row.into_active_model()).await? {
            return Err(Fault::new(
                Reason::Conflict,
                format!("There is already an account named {name}."),
            )
            .into());
        }
        self.record(&db, actor, None, "staff added", &name).await?;
        Ok(db.commit().await?)
    }

    pub async fn list_staff(&self) -> Result<Vec<Staff>, ServiceError> {
        let rows = Entity::find().order_by_asc(Column::Name).all(self.database.reader()).await?;
        Ok(rows
            .into_iter()
            .map(|Model { name, created_at, .. }| Staff { name, created_at })
            .collect())
    }

    pub async fn remove_staff(&self, actor: &Actor, name: &str) -> Result<(), ServiceError> {
        let name = account_name(name)?;
        let db = self.database.write().await?;
        let rows = Entity::delete_by_id(&name).exec(&db).await?.rows_affected;
        self.finish_account_change(db, rows, actor, "staff removed", &name).await
    }

    pub async fn set_staff_password(
        &self,
        actor: &Actor,
        name: &str,
        password: SecretString,
    ) -> Result<(), ServiceError> {
        let name = account_name(name)?;
        let update = Entity::update_many()
            .col_expr(Column::PasswordHash, Expr::value(password::hash(password).await?));
        let db = self.database.write().await?;
        let rows = update.filter(Column::Name.eq(&name)).exec(&db).await?.rows_affected;
        self.finish_account_change(db, rows, actor, "staff password changed", &name).await
    }

    async fn finish_account_change(
        &self,
        db: DbTransaction,
        rows_changed: u64,
        actor: &Actor,
        action: &str,
        name: &str,
    ) -> Result<(), ServiceError> {
        if rows_changed == 0 {
            return Err(
                Fault::new(Reason::NotFound, format!("There is no account named {name}.")).into()
            );
        }
        session::Entity::delete_many().filter(session::Column::Name.eq(name)).exec(&db).await?;
        guess::Entity::delete_many().filter(guess::Column::Target.eq(name)).exec(&db).await?;
        self.record(&db, actor, None, action, name).await?;
        Ok(db.commit().await?)
    }
}

fn account_name(name: &str) -> Result<String, Fault> {
    let name = text::trim(name);
    if !text::is_account_name(name) {
        return Err(Fault::invalid(
            "name",
            "An account's name is up to 64 letters, digits and . _ - @ +",
        ));
    }
    Ok(name.to_lowercase())
}
