//! What follows when the issuer says who has a name, at a sign-in or in a sweep.

use gatepass_database::DbTransaction;
use gatepass_model::directory::DirectoryUser;
use sea_orm::DbErr;

use super::user_actions::{ACCOUNT_SUSPENDED, USER_SUSPENDED};
use crate::store::{Grants, Suspensions, Transactions, UserNames, Which};

/// It writes nothing for users of whom there is no news.
pub async fn note(db: &DbTransaction, users: &[DirectoryUser], now: i64) -> Result<(), DbErr> {
    for user in UserNames(db).unnoted(users).await? {
        if UserNames(db).note(user).await? {
            Transactions(db).delete_sessions_of(&user.account).await?;
        }
    }
    // Staff may have suspended a spelling that was not yet known to be this user's.
    for (user, actor) in Suspensions(db).tie(users).await? {
        for (which, why) in
            [(Which::TiedTo(user), USER_SUSPENDED), (Which::ActingAsEntry(user), ACCOUNT_SUSPENDED)]
        {
            Grants(db).end(&[which], Some(&actor), why, now).await?;
        }
    }
    if users.iter().any(|user| user.password_changed.is_some()) {
        let why = "the directory says that the user's password has changed";
        Grants(db).end(&[Which::OlderThanPassword(users)], None, why, now).await?;
    }
    Ok(())
}
