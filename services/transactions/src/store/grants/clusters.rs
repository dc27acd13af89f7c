//! The clusters in a grant's scope, which it can lose one at a time.

use gatepass_database::DbTransaction;
use gatepass_model::{
    ClusterAccess, ClusterId, CredentialFilter, CredentialKind, Permission,
    grant::{GrantRecord, SSH_SKEW},
    ledger::{Entry, EntryKind},
};
use gatepass_proto::transactions::Revocation;
use sea_orm::{
    Condition, ExprTrait,
    entity::prelude::*,
    sea_query::{BinOper, all},
};

use super::{
    Grants, StoredGrant, Which, read, revocable,
    table::{Column, Entity, join},
};
use crate::store::{Ledger, Revocations, SshCertificates, containing};

impl Grants<'_, DbTransaction> {
    /// Lets the grant be ended for as long as a new certificate of it is valid. False means that the
    /// grant has ended or lost a cluster since it was read. The row stays locked, so whoever does either
    /// afterwards sees the certificate.
    #[must_use = "a lost race must not be reported as success"]
    pub async fn keep_revocable(&self, stored: &StoredGrant, until: i64) -> Result<bool, DbErr> {
        let latest = Expr::case(Column::RevocableUntil.lt(until), until)
            .finally(Expr::col(Column::RevocableUntil));
        let update = Entity::update_many().col_expr(Column::RevocableUntil, latest.into());
        Ok(update.filter(as_read(stored)).exec(self.0).await?.rows_affected == 1)
    }

    /// Takes a cluster from the matching grants, and revokes their certificates for it. A grant that
    /// would be good for nothing ends.
    pub async fn withdraw(
        &self,
        which: &[Which<'_>],
        cluster: &ClusterId,
        why: &str,
        now: i64,
    ) -> Result<(), DbErr> {
        // A connection may have outlived its certificate, so the nodes are told of the grant itself.
        let mut entries = Vec::new();
        for row in Entity::find().filter(revocable(which, now)).all(self.0).await? {
            let until = row.revocable_until + SSH_SKEW;
            let stored = read(row)?;
            let unchanged = as_read(&stored);
            let StoredGrant {
                record: GrantRecord { grant, .. }, parties, mut closed_clusters, ..
            } = stored;
            closed_clusters.push(cluster.clone());
            let scope = grant.scope.clone().without_clusters(&closed_clusters);
            if scope == grant.scope {
                continue;
            }
            if !scope.is_useful() {
                self.end(&[Which::Id(&grant.id)], None, why, now).await?;
                continue;
            }
            let update = Entity::update_many()
                .col_expr(Column::Scope, Expr::value(scope.to_string()))
                .col_expr(Column::ClosedClusters, Expr::value(join(&closed_clusters)));
            // If another replica's sweep has got in first, the next sweep does what is left.
            if update.filter(unchanged).exec(self.0).await?.rows_affected == 1 {
                SshCertificates(self.0).revoke(&grant.id, cluster, now).await?;
                let detail = format!("Grant {} is now only for {scope}: {why}.", grant.id);
                let entry = Entry::new(now, EntryKind::GrantNarrowed, parties, detail);
                Ledger(self.0).append(Entry { cluster: Some(cluster.clone()), ..entry }).await?;
                let (grant_id, lost_cluster) = (grant.id.to_string(), cluster.to_string());
                entries.push(Revocation { grant_id, until, lost_cluster, ..Revocation::default() });
            }
        }
        if entries.is_empty() {
            return Ok(());
        }
        Revocations(self.0).append(entries, 0).await
    }
}

fn as_read(stored: &StoredGrant) -> Condition {
    all![
        Column::Id.eq(&*stored.grant.id),
        Column::Ended.eq(false),
        Column::ClosedClusters.eq(join(&stored.closed_clusters))
    ]
}

/// Matches the grants that can get a credential which passes the filter.
pub(super) fn can_get(CredentialFilter { cluster, kind }: &CredentialFilter) -> Condition {
    if cluster.is_none() && kind.is_none() {
        return Condition::all();
    }
    let wanted = |each| kind.is_none_or(|kind| kind == each);
    let mut parts = Vec::new();
    for kind in
        CredentialKind::ALL.iter().filter(|&&each| each != CredentialKind::X509 && wanted(each))
    {
        parts.push(
            cluster.as_ref().map_or_else(|| format!(" {kind}:"), |id| format!(" {kind}:{id} ")),
        );
    }
    if wanted(CredentialKind::Ssh) && cluster.as_ref().is_none_or(ClusterId::is_default) {
        parts.push(format!(" {} ", ClusterAccess::default_ssh()));
    }
    if wanted(CredentialKind::X509) && cluster.is_none() {
        parts.push(format!(" {} ", Permission::X509));
    }
    let joined = BinOper::Custom("||");
    let spaced = Expr::value(" ").binary(joined, Expr::col(Column::Scope)).binary(joined, " ");
    parts.iter().fold(Condition::any(), |any, part| any.add(spaced.clone().like(containing(part))))
}
