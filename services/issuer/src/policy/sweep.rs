//! Takes grants from users who have left the directory, and clusters and projects from those who have
//! left their groups. Any number of replicas may do so at once.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use gatepass_config::{Clusters, Features, Projects};
use gatepass_model::{ClusterId, text::non_empty};
use gatepass_proto::{
    convert::{optional_time, or_empty},
    transactions::{self as pb, GrantOwner, grant_service_client::GrantServiceClient},
};
use gatepass_rpc::Channel;
use gatepass_server::{CheckedClock, Time};
use gatepass_telemetry::metrics;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::departures::Departures;
use crate::directory::{AccountRefused, Batches, Directory, Entry, ProjectRefused};

/// How soon a sweep that failed is tried again.
const RETRY: Duration = Duration::from_secs(15);
/// How many projects one alert tells of.
const MAX_DOUBTS: usize = 3;

pub(crate) struct Sweeper {
    directory: Arc<Directory>,
    clusters: Clusters,
    projects: Projects,
    transactions: GrantServiceClient<Channel>,
    clock: CheckedClock,
    due: Mutex<Instant>,
}

impl Sweeper {
    pub fn new(
        directory: Arc<Directory>,
        features: &Features,
        transactions: GrantServiceClient<Channel>,
        clock: CheckedClock,
    ) -> Self {
        let (clusters, projects) = (features.clusters.clone(), features.projects.clone());
        Self { directory, clusters, projects, transactions, clock, due: Instant::now().into() }
    }

    pub async fn sweep_when_due(&self) -> Result<()> {
        let due = *self.due.lock();
        tokio::time::sleep_until(due).await;
        let period = Duration::from_secs(self.directory.config.sweep_seconds.get().into());
        let result = self.sweep().await;
        *self.due.lock() = Instant::now() + if result.is_ok() { period } else { period.min(RETRY) };
        result
    }

    /// Nobody is taken to have left until everyone has been checked, so an outage part way costs nothing.
    async fn sweep(&self) -> Result<()> {
        let started = Instant::now();
        let groups = self.clusters.keys().filter_map(|id| self.clusters.group_of(id)).collect();
        let mut batches = Batches::begin(&self.directory, groups).await?;
        let (mut found, mut page_token) = (Departures::default(), String::new());
        loop {
            let request = pb::ListGrantOwnersRequest { page_token };
            let page = self.transactions.clone().list_grant_owners(request).await?.into_inner();
            let Time { now, .. } = self.clock.read();
            found.note_clock(optional_time(page.surely).map_or(0, |surely| now - surely));
            for owners in page.owners.chunks(Batches::SIZE) {
                self.check(&mut batches, owners, &mut found).await?;
                let Time { now, surely, .. } = self.clock.read();
                found.note_clock(now - surely);
            }
            page_token = page.next_page_token;
            if page_token.is_empty() {
                break;
            }
        }

        self.tie_suspensions(&batches).await?;

        let (left, site_doubts) = self.end_grants(&found, &batches).await?;
        let cluster_doubts = self.withdraw_clusters(&found).await?;
        let project_doubts = self.withdraw_projects(&found).await?;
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

    async fn check(
        &self,
        batches: &mut Batches<'_>,
        owners: &[GrantOwner],
        found: &mut Departures,
    ) -> Result<()> {
        let asked: Vec<_> =
            owners.iter().map(|it| (&*it.username, non_empty(&*it.entry_id))).collect();
        let (mut untied, mut users) = (Vec::new(), Vec::new());
        found.users += owners.len();
        for (owner, standing) in owners.iter().zip(batches.standings(&asked).await?) {
            match standing {
                Ok(Ok(entry)) if self.directory.is_project(&self.projects, &entry).await? => {
                    found.from_site.entry(AccountRefused::Shared).or_default().push(owner.clone());
                }
                Ok(Ok(entry)) => {
                    let mut tied = owner.clone();
                    if owner.entry_id.is_empty() {
                        tied.entry_id = or_empty(entry.id());
                        untied.push(tied.clone());
                    }
                    self.check_groups(batches, &tied, &entry, found).await?;
                    let site = (&*self.directory, &self.projects);
                    found.projects.check(site, batches, &tied, &entry).await?;
                    users.push(entry);
                }
                Ok(Err(why)) => found.from_site.entry(why).or_default().push(owner.clone()),
                // One bad entry must not stop the sweep. Its renewals fail until staff mend it.
                Err(fault) => {
                    found.unchecked += 1;
                    found.first_unchecked.get_or_insert((owner.username.clone(), fault));
                }
            }
        }
        if !untied.is_empty() {
            self.transactions.clone().tie_grants(pb::TieGrantsRequest { owners: untied }).await?;
        }
        users.append(&mut found.projects.entries);
        self.note(users).await
    }

    /// A suspended user has no grants, and must be known by their entry before they are renamed.
    async fn tie_suspensions(&self, batches: &Batches<'_>) -> Result<()> {
        let mut after = String::new();
        loop {
            let request = pb::ListUntiedSuspensionsRequest { after: after.clone() };
            let page =
                self.transactions.clone().list_untied_suspensions(request).await?.into_inner();
            let Some(last) = page.usernames.last() else { return Ok(()) };
            let names: Vec<_> = page.usernames.iter().map(String::as_str).collect();
            self.note(batches.find(&names).await?.into_iter().flatten().collect()).await?;
            after.clone_from(last);
        }
    }

    async fn note(&self, entries: Vec<Entry>) -> Result<()> {
        let users: Vec<_> = entries.iter().filter_map(Entry::user).map(Into::into).collect();
        for users in users.chunks(Batches::SIZE).map(<[_]>::to_vec) {
            self.transactions.clone().note_users(pb::NoteUsersRequest { users }).await?;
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
            for ((name, entry_id), owners) in gone {
                // Members leave one project at a time, while a fault would hide many accounts or groups.
                let people = if why == ProjectRefused::NotMember {
                    owners.len()
                } else {
                    found.projects.people(why)
                };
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
