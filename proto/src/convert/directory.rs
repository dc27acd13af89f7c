use gatepass_model::{
    Invalid,
    directory::{DirectoryUser, MAX_NAMES, PasswordChange},
    text::non_empty,
};

use super::required;
use crate::transactions as pb;

impl From<DirectoryUser> for pb::DirectoryUser {
    fn from(user: DirectoryUser) -> Self {
        Self {
            account: user.account.into(),
            other_names: user.other_names.into_iter().map(Into::into).collect(),
            id: user.id,
            other_ids: user.other_ids,
            created_at: user.created_at,
            password_changed: user.password_changed.map(Into::into),
        }
    }
}

impl TryFrom<pb::DirectoryUser> for DirectoryUser {
    type Error = Invalid;

    fn try_from(message: pb::DirectoryUser) -> Result<Self, Invalid> {
        let other_names = message.other_names.iter().take(MAX_NAMES).map(|name| name.parse());
        Ok(Self {
            account: message.account.parse()?,
            other_names: other_names.collect::<Result<_, _>>()?,
            id: required("id", non_empty(message.id))?,
            other_ids: message.other_ids,
            created_at: message.created_at,
            password_changed: message.password_changed.map(Into::into),
        })
    }
}

impl From<PasswordChange> for pb::PasswordChange {
    fn from(PasswordChange { micros, is_reset }: PasswordChange) -> Self {
        Self { micros, is_reset }
    }
}

impl From<pb::PasswordChange> for PasswordChange {
    fn from(pb::PasswordChange { micros, is_reset }: pb::PasswordChange) -> Self {
        Self { micros, is_reset }
    }
}
