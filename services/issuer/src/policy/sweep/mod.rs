//! Takes grants from users who have left the directory, and clusters and projects from those who have
//! left their groups. Any number of replicas may do so at once.

mod departures;
mod ending;
mod project_departures;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use departures::Departures;
use gatepass_config::{Clusters, Features, Projects};
use gatepass_model::{ClusterId, text::non_empty};
use gatepass_proto::{
    convert::{optional_time, or_empty},
    transactions::{self as pb, GrantOwner, grant_service_client::GrantServiceClient},
};
use gatepass_rpc::Channel;
use gatepass_server::{CheckedClock, Time};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::directory::{AccountRefused, Batches, Directory, Entry};

/// How soon a sweep that failed is tried again.
const RETRY: Duration = Duration::from_secs(15);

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
        self.act_on(&found, &batches, started).await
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
}
