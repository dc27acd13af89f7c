//! Times that the service must remember across a restart.

use sea_orm::{entity::prelude::*, sea_query::OnConflict};

pub struct Marks<'a, C>(pub &'a C);

#[derive(Clone, Copy)]
pub enum Mark {
    /// The last time of which the sweep was sure.
    Swept,
    /// The database was restored, and no issuer has yet given back the revocations that it lost.
    Restored,
}

impl<C: ConnectionTrait> Marks<'_, C> {
    pub async fn get(&self, mark: Mark) -> Result<Option<i64>, DbErr> {
        Ok(Entity::find_by_id(mark.name()).one(self.0).await?.map(|row| row.at))
    }

    /// A mark only moves forwards.
    pub async fn advance(&self, mark: Mark, at: i64) -> Result<(), DbErr> {
        let mut later = OnConflict::column(Column::Name);
        let is_earlier = sea_orm::ExprTrait::lt(Expr::col((Entity, Column::At)), at);
        later.update_column(Column::At).action_and_where(is_earlier);
        let row = ActiveModel::from(Model { name: mark.name().to_owned(), at });
        Entity::insert(row).on_conflict(later).exec_without_returning(self.0).await.map(drop)
    }

    pub async fn clear(&self, mark: Mark) -> Result<(), DbErr> {
        Entity::delete_by_id(mark.name()).exec(self.0).await.map(drop)
    }
}

impl Mark {
    fn name(self) -> &'static str {
        match self {
            Self::Swept => "swept",
            Self::Restored => "restored",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "marks")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    name: String,
    at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
