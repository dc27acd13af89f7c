//! Takes grants from users who have left the directory, and clusters from those who have left their
//! groups. Any number of replicas may do so at once.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use gatepass_config::Clusters;
use gatepass_model::{ClusterId, Username, text::non_empty};
use gatepass_proto::transactions::{
    self as pb, GrantOwner, grant_service_client::GrantServiceClient,
};
use gatepass_rpc::Channel;
use gatepass_telemetry::metrics;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::departures::Departures;
use crate::{
    BackendError,
    directory::{Batches, Directory, Entry},
};

/// How soon a sweep that failed is tried again.
const RETRY: Duration = Duration::from_secs(15);

pub(crate) struct Sweeper {
    directory: Arc<Directory>,
    clusters: Clusters,
    transactions: GrantServiceClient<Channel>,
    due: Mutex<Instant>,
}

impl Sweeper {
    pub fn new(
        directory: Arc<Directory>,
        clusters: Clusters,
        transactions: GrantServiceClient<Channel>,
    ) -> Self {
        Self { directory, clusters, transactions, due: Instant::now().into() }
    }

    pub async fn sweep_when_due(&self) -> Result<()> {
        let due = *self.due.lock();
        tokio::time::sleep_until(due).await;
        let period = Duration::from_secs(self.directory.config.sweep_seconds.get().into());
        let result = self.sweep().await;
        *self.due.lock() = Instant::now() + if result.is_ok() { period } else { period.min(RETRY) };
        result
    }

    /// Nothing is ended until everyone has been checked, so an outage part way ends nothing.
    async fn sweep(&self) -> Result<()> {
        let started = Instant::now();
        let groups = self.clusters.keys().filter_map(|id| self.clusters.group_of(id)).collect();
        let batches = Batches::begin(&self.directory, groups).await?;
        let (mut found, mut page_token) = (Departures::default(), String::new());
        loop {
            let request = pb::ListGrantOwnersRequest { page_token };
            let page = self.transactions.clone().list_grant_owners(request).await?.into_inner();
            for owners in page.owners.chunks(Batches::SIZE) {
                self.check(&batches, owners, &mut found).await?;
            }
            page_token = page.next_page_token;
            if page_token.is_empty() {
                break;
            }
        }

        if let Some(summary) =
            found.doubt(batches.sees_nobody, self.directory.config.sweep_max_percent)
        {
            metrics::directory_sweep_held(true);
            tracing::error!(summary, "a sweep of the directory ended nothing");
            return self.report("directory_sweep", summary).await;
        }
        self.end_grants(&found).await?;
        self.withdraw_clusters(&found).await?;
        let left: usize = found.from_site.values().map(Vec::len).sum();
        let seconds = started.elapsed().as_secs_f32();
        tracing::info!(users = found.users, left, seconds, "the directory was swept");
        Ok(())
    }

    async fn check(
        &self,
        batches: &Batches<'_>,
        owners: &[GrantOwner],
        found: &mut Departures,
    ) -> Result<()> {
        let names = owners
            .iter()
            .map(|owner| owner.username.parse())
            .collect::<Result<Vec<Username>, _>>()?;
        let cleared = batches.clear(&names).await?;
        let mut untied = Vec::new();
        found.users += owners.len();
        for ((owner, name), cleared) in owners.iter().zip(&names).zip(cleared) {
            let expected = non_empty(&*owner.entry_id);
            let standing =
                match cleared.filter(|(_, id)| expected.is_none_or(|expected| expected == id)) {
                    Some(cleared) => Ok(Ok(cleared)),
                    None => self.directory.standing(name, expected).await,
                };
            match standing {
                Ok(Ok((entry, entry_id))) => {
                    let tied = GrantOwner { entry_id, ..owner.clone() };
                    self.check_groups(batches, &tied, &entry, found).await?;
                    untied.extend(expected.is_none().then_some(tied));
                }
                Ok(Err(why)) => found.from_site.entry(why).or_default().push(owner.clone()),
                // One bad entry must not stop the sweep. Its renewals fail until staff mend it.
                Err(BackendError::SiteFault(cause)) => {
                    let summary =
                        format!("The sweep cannot check {name}, whose grants stand: {cause}.");
                    self.report("directory_entry", summary).await?;
                }
                Err(error) => return Err(error.into()),
            }
        }
        if !untied.is_empty() {
            self.transactions.clone().tie_grants(pb::TieGrantsRequest { owners: untied }).await?;
        }
        Ok(())
    }

    async fn check_groups(
        &self,
        batches: &Batches<'_>,
        owner: &GrantOwner,
        entry: &Entry,
        found: &mut Departures,
    ) -> Result<()> {
        for id in &owner.clusters {
            let id: ClusterId = id.parse()?;
            let Some(group) = self.clusters.group_of(&id) else { continue };
            let is_in = batches.is_in(entry, group).await?;
            let cluster = found.clusters.entry(id).or_default();
            cluster.users += 1;
            cluster.group_is_hidden |= is_in.is_none();
            cluster.gone.extend((is_in == Some(false)).then(|| owner.clone()));
        }
        Ok(())
    }

    async fn end_grants(&self, found: &Departures) -> Result<()> {
        for (why, gone) in &found.from_site {
            for owners in gone.chunks(Batches::SIZE) {
                let request = pb::EndOwnersGrantsRequest {
                    owners: owners.to_vec(),
                    reason: format!("the directory says that {why}"),
                };
                self.transactions.clone().end_owners_grants(request).await?;
            }
        }
        Ok(())
    }

    /// Doubt about one cluster's group holds back only that cluster.
    async fn withdraw_clusters(&self, found: &Departures) -> Result<()> {
        let mut doubts = Vec::new();
        for (id, cluster) in &found.clusters {
            if let Some(summary) = cluster.doubt(id, self.directory.config.sweep_max_percent) {
                tracing::error!(summary, "a sweep of the directory left a cluster as it was");
                doubts.push(summary);
                continue;
            }
            for owners in cluster.gone.chunks(Batches::SIZE) {
                let request = pb::WithdrawClusterRequest {
                    owners: owners.to_vec(),
                    cluster: id.to_string(),
                    reason: format!(
                        "the directory says that the account is not in the group of the cluster {id}"
                    ),
                };
                self.transactions.clone().withdraw_cluster(request).await?;
            }
        }
        metrics::directory_sweep_held(!doubts.is_empty());
        if doubts.is_empty() {
            Ok(())
        } else {
            self.report("cluster_sweep", doubts.join(" ")).await
        }
    }

    async fn report(&self, rule: &str, summary: String) -> Result<()> {
        let request = pb::ReportFindingRequest { rule: rule.to_owned(), summary };
        self.transactions.clone().report_finding(request).await?;
        Ok(())
    }
}
