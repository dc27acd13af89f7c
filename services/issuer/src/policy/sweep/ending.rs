//! Acts on what a sweep has found, and tells staff of what it cannot believe.

use anyhow::Result;
use gatepass_proto::transactions::{self as pb, GrantOwner};
use gatepass_telemetry::metrics;
use tokio::time::Instant;

use super::{Departures, Sweeper};
use crate::directory::{AccountRefused, Batches, ProjectRefused};

/// How many projects one alert tells of.
const MAX_DOUBTS: usize = 3;

impl Sweeper {
    pub(super) async fn act_on(
        &self,
        found: &Departures,
        batches: &Batches<'_>,
        started: Instant,
    ) -> Result<()> {
        let (left, site_doubts) = self.end_grants(found, batches).await?;
        let cluster_doubts = self.withdraw_clusters(found).await?;
        let project_doubts = self.withdraw_projects(found).await?;
        let is_whole =
            [&site_doubts, &cluster_doubts, &project_doubts].iter().all(|it| it.is_empty());
        metrics::directory_swept(is_whole.then(|| self.directory.clock.now()));
        if site_doubts.is_empty() {
            let seconds = started.elapsed().as_secs_f32();
            tracing::info!(users = found.users, left, seconds, "the directory was swept");
        }
        for (rule, doubts) in [
            ("directory_sweep", site_doubts),
            ("cluster_sweep", cluster_doubts),
            ("project_sweep", project_doubts),
        ] {
            if !doubts.is_empty() {
                self.report(rule, doubts.join(" ")).await?;
            }
        }
        Ok(())
    }

    /// Doubt about one cause holds back only that cause. Gives how many users have lost their grants,
    /// and the doubts.
    async fn end_grants(
        &self,
        found: &Departures,
        batches: &Batches<'_>,
    ) -> Result<(usize, Vec<String>)> {
        let (mut left, mut doubts) = (
            0,
            Vec::from_iter(found.general_fault(batches.is_blind_to(AccountRefused::NoAccount))),
        );
        if let Some((name, fault)) = found.first_unchecked.as_ref().filter(|_| doubts.is_empty()) {
            let summary = format!("The sweep cannot check {name}, whose grants stand: {fault}.");
            self.report("directory_entry", summary).await?;
        }
        for (&why, gone) in &found.from_site {
            let max_percent = self.directory.config.sweep_max_percent;
            if let Some(doubt) = found.doubt(why, batches.is_blind_to(why), max_percent) {
                doubts.push(doubt);
                continue;
            }
            left += gone.len();
            self.end(gone, None, &format!("the directory says that {why}")).await?;
        }
        for summary in &doubts {
            tracing::error!(summary, "a sweep of the directory ended nothing for one cause");
        }
        Ok((left, doubts))
    }

    /// Doubt about one cluster's group holds back only that cluster.
    async fn withdraw_clusters(&self, found: &Departures) -> Result<Vec<String>> {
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
        Ok(doubts)
    }

    /// A doubt or a fault holds back only the projects that it is about.
    async fn withdraw_projects(&self, found: &Departures) -> Result<Vec<String>> {
        let (unchecked, max_percent) =
            (&found.projects.unchecked, self.directory.config.sweep_max_percent);
        let mut doubts = Vec::from_iter(unchecked.first_key_value().map(|(name, fault)| {
            format!(
                "Projects that cannot be checked: {}. Nobody gets a credential for them, but their grants stand. For {name}, {fault}. If it has closed, run `gatepass grant end --user {name}`.",
                unchecked.len()
            )
        }));
        for (&why, gone) in &found.projects.gone {
            let in_all = found.projects.people(why);
            for ((name, entry_id), owners) in gone {
                // Members leave one project at a time, while a fault would hide many accounts or groups.
                let people = if why == ProjectRefused::NotMember { owners.len() } else { in_all };
                if let Some(doubt) = found.project_doubt(name, why, people, max_percent) {
                    doubts.extend((doubts.len() < MAX_DOUBTS).then_some(doubt));
                    continue;
                }
                let account = pb::SharedAccount { name: name.clone(), entry_id: entry_id.clone() };
                self.end(owners, Some(account), &format!("for the project {name}, {why}")).await?;
            }
        }
        for summary in &doubts {
            tracing::error!(summary, "a sweep of the directory left projects as they were");
        }
        Ok(doubts)
    }

    async fn end(
        &self,
        owners: &[GrantOwner],
        run_as: Option<pb::SharedAccount>,
        reason: &str,
    ) -> Result<()> {
        for owners in owners.chunks(Batches::SIZE).map(<[_]>::to_vec) {
            let (run_as, reason) = (run_as.clone(), reason.to_owned());
            let request = pb::EndOwnersGrantsRequest { owners, reason, run_as };
            self.transactions.clone().end_owners_grants(request).await?;
        }
        Ok(())
    }

    async fn report(&self, rule: &str, summary: String) -> Result<()> {
        let request = pb::ReportFindingRequest { rule: rule.to_owned(), summary };
        self.transactions.clone().report_finding(request).await?;
        Ok(())
    }
}
