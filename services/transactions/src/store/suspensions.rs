//! Users who may not sign in. A suspension holds for its name in any case, and for the entry in the
//! directory that had the name, whatever that is called later.

use gatepass_database::{DbTransaction, insert_new};
use gatepass_model::{Username, directory::DirectoryUser};
use gatepass_proto::transactions::Suspension;
use sea_orm::{Condition, QueryOrder, QuerySelect, entity::prelude::*, sea_query::any};

use super::{Person, user_names::lock};

pub struct Suspensions<'a, C>(pub &'a C);

impl<C: ConnectionTrait> Suspensions<'_, C> {
    pub async fn list(&self) -> Result<Vec<Suspension>, DbErr> {
        let rows = Entity::find().order_by_asc(Column::Username).all(self.0).await?.into_iter();
        Ok(rows
            .map(|Model { username, at, actor, reason, .. }| Suspension {
                username,
                at,
                actor,
                reason,
            })
            .collect())
    }

    pub async fn holds(&self, person: &Person) -> Result<bool, DbErr> {
        Ok(Entity::find().filter(of(person)).one(self.0).await?.is_some())
    }

    /// The names that are tied to no entry, in order.
    pub async fn untied_after(&self, name: &str, count: u64) -> Result<Vec<String>, DbErr> {
        let untied =
            Entity::find().filter(Column::EntryId.is_null()).filter(Column::Username.gt(name));
        let rows = untied.order_by_asc(Column::Username).limit(count).all(self.0).await?;
        Ok(rows.into_iter().map(|row| row.username).collect())
    }
}

impl Suspensions<'_, DbTransaction> {
    /// The answer holds until the commit, so a grant cannot slip in beside a suspension.
    pub async fn has(&self, name: &Username, user: Option<&DirectoryUser>) -> Result<bool, DbErr> {
        let names = || user.into_iter().flat_map(DirectoryUser::names).chain([name]);
        lock(self.0, names()).await?;
        let theirs = Condition::any()
            .add(Column::Username.is_in(names().map(Username::folded)))
            .add_option(user.map(|user| Column::EntryId.is_in(user.ids())));
        Ok(Entity::find().filter(theirs).one(self.0).await?.is_some())
    }

    /// False means that the user was suspended already.
    pub async fn add(
        &self,
        person: &Person,
        actor: &str,
        reason: &str,
        at: i64,
    ) -> Result<bool, DbErr> {
        lock(self.0, [&person.name].into_iter()).await?;
        self.leave_to_earlier_owner(person).await?;
        let row = Model {
            username: person.name.folded(),
            entry_id: person.entry_id.clone(),
            at,
            actor: actor.to_owned(),
            reason: reason.to_owned(),
        };
        insert_new(self.0, ActiveModel::from(row)).await
    }

    /// False means that the user was not suspended.
    pub async fn remove(&self, person: &Person) -> Result<bool, DbErr> {
        let was_inherited = self.leave_to_earlier_owner(person).await?;
        Ok(Entity::delete_many().filter(of(person)).exec(self.0).await?.rows_affected > 0
            || was_inherited)
    }

    /// Ties each suspension that has no entry to the user who has its name. Gives those of the users
    /// who are suspended, each with who did it.
    pub async fn tie<'u>(
        &self,
        users: &'u [DirectoryUser],
    ) -> Result<Vec<(&'u DirectoryUser, String)>, DbErr> {
        let names = users.iter().flat_map(DirectoryUser::names).map(Username::folded);
        let ids = users.iter().flat_map(DirectoryUser::ids);
        let theirs = any![Column::Username.is_in(names), Column::EntryId.is_in(ids)];
        let mut suspended = Vec::new();
        for row in Entity::find().filter(theirs).all(self.0).await? {
            for user in users.iter().filter(|user| row.holds_for(user)) {
                let update = Entity::update_many().col_expr(Column::EntryId, Expr::value(&user.id));
                let untied = update.filter(Column::EntryId.is_null());
                untied.filter(Column::Username.eq(&row.username)).exec(self.0).await?;
                suspended.push((user, row.actor.clone()));
            }
        }
        Ok(suspended)
    }

    /// What staff do to a name's new owner must not touch the suspension of the one before, so that
    /// gets a name of its own. True means that there was one.
    async fn leave_to_earlier_owner(&self, person: &Person) -> Result<bool, DbErr> {
        let name = person.name.folded();
        let tied_to = Entity::find_by_id(&name).one(self.0).await?.and_then(|row| row.entry_id);
        let Some((earlier, _)) =
            tied_to.zip(person.entry_id.as_ref()).filter(|(it, now)| it != *now)
        else {
            return Ok(false);
        };
        let own_name = format!("{name} (earlier owner {earlier})");
        Entity::delete_by_id(&own_name).exec(self.0).await?;
        let update = Entity::update_many().col_expr(Column::Username, Expr::value(own_name));
        update.filter(Column::Username.eq(name)).exec(self.0).await.map(|_| true)
    }
}

fn of(person: &Person) -> Condition {
    any![Column::Username.eq(person.name.folded())]
        .add_option(person.entry_id.as_ref().map(|id| Column::EntryId.eq(id)))
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "suspensions")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    username: String,
    at: i64,
    actor: String,
    reason: String,
    entry_id: Option<String>,
}

impl Model {
    fn holds_for(&self, user: &DirectoryUser) -> bool {
        self.entry_id.as_ref().is_some_and(|id| user.has_id(id))
            || user.names().any(|name| name.folded() == self.username)
    }
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
