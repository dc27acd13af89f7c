//! Which entry in the directory has, or has had, each name. The ledger knows only names, so a row
//! also says which stretch of it is that entry's.

use gatepass_database::{DbTransaction, insert, serialize_on};
use gatepass_model::{Username, directory::DirectoryUser};
use sea_orm::{ActiveValue::NotSet, entity::prelude::*};

use super::Ledger;

pub struct UserNames<'a, C>(pub &'a C);

/// A name, and the entry that has it if that is known.
pub struct Person {
    pub name: Username,
    pub entry_id: Option<String>,
}

/// The ledger's entries under one name, with ids above `after` and up to `last`.
#[derive(Clone)]
pub struct Tenure {
    pub username: String,
    pub after: i64,
    /// It is `None` while the name is still theirs.
    pub last: Option<i64>,
}

impl<C: ConnectionTrait> UserNames<'_, C> {
    pub async fn person(&self, name: Username) -> Result<Person, DbErr> {
        let held = Entity::find()
            .filter(Column::FoldedUsername.eq(name.folded()))
            .filter(Column::LastLedgerId.is_null());
        Ok(Person { name, entry_id: held.one(self.0).await?.map(|row| row.entry_id) })
    }

    /// The parts of the ledger that are about this person. With no entry, that is all under the name.
    pub async fn tenures(&self, person: &Person) -> Result<Vec<Tenure>, DbErr> {
        let Some(id) = &person.entry_id else {
            return Ok(vec![Tenure { username: person.name.to_string(), after: 0, last: None }]);
        };
        let rows = Entity::find().filter(Column::EntryId.eq(id)).all(self.0).await?;
        let tenure = |row: Model| Tenure {
            username: row.username,
            after: row.after_ledger_id,
            last: row.last_ledger_id,
        };
        Ok(rows.into_iter().map(tenure).collect())
    }

    /// Those for whom [`Self::note`] has something to write.
    pub async fn unnoted<'u>(
        &self,
        users: &'u [DirectoryUser],
    ) -> Result<Vec<&'u DirectoryUser>, DbErr> {
        let rows = self.rows_for(users.iter().flat_map(DirectoryUser::names)).await?;
        Ok(users
            .iter()
            .filter(|user| user.names().any(|name| is_news(&rows, user, name)))
            .collect())
    }

    async fn rows_for(&self, names: impl Iterator<Item = &Username>) -> Result<Vec<Model>, DbErr> {
        Entity::find()
            .filter(Column::FoldedUsername.is_in(names.map(Username::folded)))
            .all(self.0)
            .await
    }
}

impl UserNames<'_, DbTransaction> {
    /// Records that the user has these names. True means that the account's name was somebody else's.
    pub async fn note(&self, user: &DirectoryUser) -> Result<bool, DbErr> {
        lock(self.0, user.names()).await?;
        let mut rows = self.rows_for(user.names()).await?;
        let (account, ledger) = (user.account.folded(), Ledger(self.0));
        let mut was_taken = false;
        for row in rows.iter_mut().filter(|row| row.is_held_by_another(&account, user)) {
            (row.last_ledger_id, was_taken) = (Some(ledger.newest_id().await?), true);
            let update = Entity::update_many()
                .col_expr(Column::LastLedgerId, Expr::value(row.last_ledger_id));
            update.filter(Column::Id.eq(row.id)).exec(self.0).await?;
        }
        // An entry keeps the id under which it was first noted, so that its rows stay together.
        let any_own = Entity::find().filter(Column::EntryId.is_in(user.ids())).one(self.0).await?;
        let entry_id = any_own.map_or_else(|| user.id.clone(), |row| row.entry_id);
        for name in user.names().filter(|name| is_news(&rows, user, name)) {
            let folded_username = name.folded();
            let earlier = rows.iter().filter(|row| row.folded_username == folded_username);
            // Nothing that is older than the entry can be about it.
            let before_entry = match user.created_at {
                Some(time) => ledger.last_id_before(name, time).await?,
                None => 0,
            };
            let row = Model {
                id: 0,
                username: name.to_string(),
                entry_id: entry_id.clone(),
                after_ledger_id: earlier
                    .filter_map(|row| row.last_ledger_id)
                    .fold(before_entry, i64::max),
                last_ledger_id: None,
                folded_username,
            };
            insert(self.0, ActiveModel { id: NotSet, ..row.into() }).await?;
        }
        Ok(was_taken)
    }
}

/// Makes all that changes who has these names, or whether they are suspended, wait for the commit.
pub(super) async fn lock(
    db: &DbTransaction,
    names: impl Iterator<Item = &Username>,
) -> Result<(), DbErr> {
    let mut names: Vec<_> = names.map(Username::folded).collect();
    // A common order keeps two writers from waiting for each other.
    names.sort();
    names.dedup();
    for name in names {
        serialize_on(db, format!("suspension {name}").as_bytes()).await?;
    }
    Ok(())
}

/// Only an account's own name is taken from another entry. A mere alias must not take anyone's.
fn is_news(rows: &[Model], user: &DirectoryUser, name: &Username) -> bool {
    let folded = name.folded();
    if rows.iter().any(|row| row.is_held_by_another(&folded, user)) {
        return *name == user.account;
    }
    !rows.iter().any(|row| row.last_ledger_id.is_none() && row.username == **name)
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "user_names")]
pub struct Model {
    #[sea_orm(primary_key)]
    id: i64,
    username: String,
    folded_username: String,
    entry_id: String,
    after_ledger_id: i64,
    /// It is set once the name has gone to another entry.
    last_ledger_id: Option<i64>,
}

impl Model {
    fn is_held_by_another(&self, folded: &str, user: &DirectoryUser) -> bool {
        self.last_ledger_id.is_none()
            && self.folded_username == folded
            && !user.has_id(&self.entry_id)
    }
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
