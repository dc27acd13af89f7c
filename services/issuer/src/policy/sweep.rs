//! Ends the grants of users who have left the directory. Any number of replicas may do so at once.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::Result;
use gatepass_model::{Username, text::non_empty};
use gatepass_proto::transactions::{
    self as pb, GrantOwner, grant_service_client::GrantServiceClient,
};
use gatepass_rpc::Channel;
use gatepass_telemetry::metrics;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    BackendError,
    directory::{Batches, Directory, Refusal},
};

/// How soon a sweep that failed is tried again.
const RETRY: Duration = Duration::from_secs(15);
/// Up to this many may leave for one cause at any site, unless they are all of its users.
const FEW: usize = 4;

pub(crate) struct Sweeper {
    directory: Arc<Directory>,
    transactions: GrantServiceClient<Channel>,
    due: Mutex<Instant>,
}

/// Those who have left, by cause.
type Departed = HashMap<Refusal, Vec<GrantOwner>>;

impl Sweeper {
    pub fn new(directory: Arc<Directory>, transactions: GrantServiceClient<Channel>) -> Self {
        Self { directory, transactions, due: Instant::now().into() }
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
        let batches = Batches::begin(&self.directory).await?;
        let (mut users, mut departed, mut page_token) = (0, Departed::new(), String::new());
        loop {
            let page = self
                .transactions
                .clone()
                .list_grant_owners(pb::ListGrantOwnersRequest { page_token })
                .await?
                .into_inner();
            for owners in page.owners.chunks(Batches::SIZE) {
                self.check(&batches, owners, &mut departed).await?;
            }
            (users, page_token) = (users + page.owners.len(), page.next_page_token);
            if page_token.is_empty() {
                break;
            }
        }

        let max_percent = self.directory.config.sweep_max_percent;
        let doubt = departed.iter().find(|(_, gone)| {
            max_percent < 100
                && (batches.sees_nobody || is_implausible(gone.len(), users, max_percent))
        });
        metrics::directory_sweep_held(doubt.is_some());
        if let Some((why, gone)) = doubt {
            let summary = format!(
                "For {} of the {users} users with grants, the directory says that {why}. That looks like a fault, so no grant was ended. If it is true, set issuer.ldap.sweep_max_percent to 100 for one sweep.",
                gone.len()
            );
            tracing::error!(summary, "a sweep of the directory ended nothing");
            return self.report("directory_sweep", summary).await;
        }
        for (why, gone) in &departed {
            for owners in gone.chunks(Batches::SIZE) {
                let request = pb::EndOwnersGrantsRequest {
                    owners: owners.to_vec(),
                    reason: format!("the directory says that {why}"),
                };
                self.transactions.clone().end_owners_grants(request).await?;
            }
        }
        let left: usize = departed.values().map(Vec::len).sum();
        tracing::info!(
            users,
            left,
            seconds = started.elapsed().as_secs_f32(),
            "the directory was swept"
        );
        Ok(())
    }

    async fn report(&self, rule: &str, summary: String) -> Result<()> {
        let request = pb::ReportFindingRequest { rule: rule.to_owned(), summary };
        self.transactions.clone().report_finding(request).await?;
        Ok(())
    }

    async fn check(
        &self,
        batches: &Batches<'_>,
        owners: &[GrantOwner],
        departed: &mut Departed,
    ) -> Result<()> {
        let names = owners
            .iter()
            .map(|owner| owner.username.parse())
            .collect::<Result<Vec<Username>, _>>()?;
        let cleared = batches.clear(&names.iter().collect::<Vec<_>>()).await?;
        let mut untied = Vec::new();
        for ((owner, name), cleared) in owners.iter().zip(&names).zip(cleared) {
            let expected = non_empty(&*owner.entry_id);
            let entry_id = match cleared.filter(|id| expected.is_none_or(|expected| expected == id))
            {
                Some(id) => id,
                None => match self.directory.standing(name, expected).await {
                    Ok(Ok((_, id))) => id,
                    Ok(Err(why)) => {
                        departed.entry(why).or_default().push(owner.clone());
                        continue;
                    }
                    // One bad entry must not stop the sweep. Its renewals fail until staff mend it.
                    Err(BackendError::SiteFault(cause)) => {
                        let summary =
                            format!("The sweep cannot check {name}, whose grants stand: {cause}.");
                        self.report("directory_entry", summary).await?;
                        continue;
                    }
                    Err(error) => return Err(error.into()),
                },
            };
            untied.extend(
                expected
                    .is_none()
                    .then(|| GrantOwner { username: owner.username.clone(), entry_id }),
            );
        }
        if !untied.is_empty() {
            self.transactions.clone().tie_grants(pb::TieGrantsRequest { owners: untied }).await?;
        }
        Ok(())
    }
}

/// A fault gives many users the same cause, while people leave in different ways.
fn is_implausible(gone: usize, users: usize, max_percent: u8) -> bool {
    gone * 100 > users * usize::from(max_percent) && (gone > FEW || gone == users && users > 2)
}

#[cfg(test)]
mod tests {
    use super::is_implausible;

    #[test]
    fn a_few_may_leave_a_small_site_and_a_quarter_a_large_one() {
        for (gone, users, expected) in [
            (1, 1, false),
            (2, 2, false),
            (3, 3, true),
            (4, 5, false),
            (5, 19, true),
            (5, 20, false),
            (12_501, 50_000, true),
        ] {
            assert_eq!(is_implausible(gone, users, 25), expected, "{gone} of {users}");
        }
    }
}
