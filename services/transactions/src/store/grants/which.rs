//! Picking the grants to list or to end.

use gatepass_model::{
    ConsumerKey, CredentialFilter, GrantId, Username,
    directory::{DirectoryUser, PasswordChange},
};
use sea_orm::{
    Condition, ExprTrait,
    entity::prelude::*,
    sea_query::{Func, all, any},
};

use super::{clusters, refresh, table::Column};
use crate::store::Person;

/// A test that a grant must pass to be listed or ended.
#[derive(Clone, Copy)]
pub enum Which<'a> {
    Id(&'a GrantId),
    AnyOf(&'a [GrantId]),
    RefreshToken(&'a str),
    Gateway(&'a ConsumerKey),
    /// Either of the next two.
    User(&'a Person),
    /// Made under this name in any case, as staff mean it, or tied to its entry.
    ApprovedBy(&'a Person),
    /// Acting as the shared account of this name, or of its entry.
    ActingAs(&'a Person),
    /// Names that differ in case may be different people, so users get only the name they proved,
    /// and their own entry.
    Owner(&'a Person),
    /// Acting as any of these shared accounts.
    RunAs(&'a [String]),
    /// Acting as the account with this name and this entry's id. It is for narrowing another test.
    OnlyAs(&'a str, &'a str),
    /// Made under exactly this name.
    Named(&'a Username),
    /// Tied to this entry in the directory, or to none.
    Entry(Option<&'a str>),
    TiedTo(&'a DirectoryUser),
    ActingAsEntry(&'a DirectoryUser),
    /// Tied to an entry other than this user's.
    TiedToAnother(&'a DirectoryUser),
    /// Made by one of these users before their last change of password.
    OlderThanPassword(&'a [DirectoryUser]),
    CanGet(&'a CredentialFilter),
}

/// Matches the grants that pass every test, and that ending would still make a difference to.
pub(super) fn revocable(which: &[Which<'_>], now: i64) -> Condition {
    let revocable = all![Column::Ended.eq(false), Column::RevocableUntil.gt(now)];
    which.iter().fold(revocable, |all, test| all.add(test.condition()))
}

impl Which<'_> {
    fn condition(self) -> Condition {
        let or_entry_of = |person: &Person, by_name: Condition| {
            let by_entry = person.entry_id.as_ref().map(|id| Column::EntryId.eq(id));
            Condition::any().add(by_name).add_option(by_entry)
        };
        match self {
            Self::Id(id) => Column::Id.eq(&**id).into(),
            Self::AnyOf(ids) => Column::Id.is_in(ids.iter().map(|id| &**id)).into(),
            Self::RefreshToken(token) => Column::FamilyHash.eq(refresh::family_hash(token)).into(),
            Self::Gateway(key) => Column::ConsumerKey.eq(&**key).into(),
            Self::User(person) => {
                any![Which::ApprovedBy(person).condition(), Which::ActingAs(person).condition()]
            }
            Self::ApprovedBy(person) => {
                or_entry_of(person, Column::FoldedUsername.eq(person.name.folded()).into())
            }
            Self::ActingAs(person) => any![Column::Account.eq(person.name.folded())]
                .add_option(person.entry_id.as_ref().map(|id| Column::AccountEntryId.eq(id))),
            Self::Owner(person) => or_entry_of(person, Which::Named(&person.name).condition()),
            Self::RunAs(names) => Column::Account.is_in(names).into(),
            Self::OnlyAs(name, id) => {
                // With these columns' indexes, each member would cost a read of all the project's grants.
                let unindexed =
                    |column| Expr::from(Func::coalesce([Expr::col(column), Expr::value("")]));
                all![unindexed(Column::Account).eq(name), unindexed(Column::AccountEntryId).eq(id)]
            }
            Self::Named(name) => {
                all![Column::FoldedUsername.eq(name.folded()), Column::Username.eq(&**name)]
            }
            Self::Entry(Some(id)) => Column::EntryId.eq(id).into(),
            Self::Entry(None) => Column::EntryId.is_null().into(),
            Self::TiedTo(user) => Column::EntryId.is_in(user.ids()).into(),
            Self::ActingAsEntry(user) => Column::AccountEntryId.is_in(user.ids()).into(),
            Self::TiedToAnother(user) => Column::EntryId.is_not_in(user.ids()).into(),
            Self::OlderThanPassword(users) => older_than_password(users),
            Self::CanGet(filter) => clusters::can_get(filter),
        }
    }
}

/// It is the model's `Grant::is_older_than`, for many users in one statement.
fn older_than_password(users: &[DirectoryUser]) -> Condition {
    let made = Expr::col(Column::CreatedAt).mul(PasswordChange::PER_SECOND);
    let known = Expr::from(Func::coalesce([Expr::col(Column::PasswordChanged), made]));
    let each = users.iter().filter_map(|user| {
        let PasswordChange { micros, is_reset } = user.password_changed?;
        let reset_since = is_reset.then(|| Column::PasswordWasReset.eq(false));
        let since = Condition::any().add(known.clone().lt(micros)).add_option(reset_since);
        Some(Which::TiedTo(user).condition().add(since))
    });
    // The first part lets the database use its index.
    let ids = users.iter().flat_map(DirectoryUser::ids);
    all![Column::EntryId.is_in(ids), each.fold(Condition::any(), Condition::add)]
}
