//! Who has grants, for the issuer's sweep of the directory.

use std::collections::{BTreeMap, BTreeSet};

use gatepass_model::Scope;
use gatepass_proto::{
    convert::or_empty,
    transactions::{GrantOwner, SharedAccount},
};
use sea_orm::{QueryOrder, QuerySelect, entity::prelude::*};

use super::{
    Grants, revocable,
    table::{Column, Entity},
};

type Row = (String, Option<String>, String, Option<String>, Option<String>);

impl<C: ConnectionTrait> Grants<'_, C> {
    /// Each name and entry with a revocable grant, for up to `count` folded names after `after`.
    /// Also gives the last of those, unless there are no more.
    pub async fn owners_after(
        &self,
        after: &str,
        count: u32,
        now: i64,
    ) -> Result<(Vec<GrantOwner>, Option<String>), DbErr> {
        let later =
            || Entity::find().select_only().distinct().filter(Column::FoldedUsername.gt(after));
        let last = later()
            .column(Column::FoldedUsername)
            .order_by_asc(Column::FoldedUsername)
            .offset(u64::from(count) - 1);
        let last: Option<String> = last.into_tuple().one(self.0).await?;
        let page = revocable(&[], now)
            .add_option(last.as_ref().map(|last| Column::FoldedUsername.lte(last)));
        let columns = [
            Column::Username,
            Column::EntryId,
            Column::Scope,
            Column::Account,
            Column::AccountEntryId,
        ];
        let rows = later().columns(columns).filter(page).into_tuple::<Row>().all(self.0).await?;

        let mut owners = BTreeMap::<_, (BTreeSet<_>, BTreeSet<_>)>::new();
        for (username, entry_id, scope, account, account_entry_id) in rows {
            let (clusters, accounts) = owners.entry((username, entry_id)).or_default();
            clusters.extend(Scope::from_names(&scope).reached_clusters());
            accounts.extend(account.map(|name| (name, or_empty(account_entry_id))));
        }
        let owners =
            owners.into_iter().map(|((username, entry_id), (clusters, accounts))| GrantOwner {
                username,
                entry_id: or_empty(entry_id),
                clusters: clusters.into_iter().map(Into::into).collect(),
                shared_accounts: accounts
                    .into_iter()
                    .map(|(name, entry_id)| SharedAccount { name, entry_id })
                    .collect(),
            });
        Ok((owners.collect(), last))
    }
}
