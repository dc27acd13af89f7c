//! The caps on grants and unexpired certificates. Each may come to be in the log that every node reads.
//!
//! They take no lock, so replicas may overshoot one by what they issue in a few seconds.

use std::{collections::HashMap, num::NonZeroU32};

use gatepass_database::DbTransaction;
use gatepass_model::{ConsumerKey, Username, grant::Grant, time::MINUTE};
use gatepass_proto::Fault;
use gatepass_store::ServiceError;
use parking_lot::Mutex;
use sea_orm::DbErr;

use super::{Grants, SshCertificates};
use crate::Limits;

const CERTIFICATES_PER_GRANT: u64 = 1000;
/// A user with fewer than this gets more even at a client that is full, so that the greedy shut out
/// nobody else. Each needs a person's approval, which bounds them.
const SHARE: u64 = 10;
/// A count from this size on is slow enough to be kept, for this many seconds.
const LARGE: u64 = 200;
const KEPT_FOR: u64 = 3;

pub struct Caps {
    limits: Limits,
    /// Each large count, and when it was made.
    counts: Mutex<HashMap<(Capped, Party), (u64, i64)>>,
}

/// A client, or one user at it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Party {
    pub client: String,
    pub user: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Capped {
    Grants,
    Certificates,
}

impl Caps {
    pub fn new(limits: Limits) -> Self {
        Self { limits, counts: Mutex::default() }
    }

    pub async fn admit_grant(
        &self,
        db: &DbTransaction,
        client: &ConsumerKey,
        user: &Username,
        now: i64,
    ) -> Result<Result<(), Fault>, DbErr> {
        let limits = [self.limits.grants_per_user, self.limits.grants_per_gateway];
        self.admit(db, Capped::Grants, (client, user), limits, now).await
    }

    pub async fn admit_certificate(
        &self,
        db: &DbTransaction,
        grant: &Grant,
        now: i64,
    ) -> Result<(), ServiceError> {
        if SshCertificates(db).count_of_grant(&grant.id).await? >= CERTIFICATES_PER_GRANT {
            let message = format!(
                "This grant has {CERTIFICATES_PER_GRANT} unexpired SSH certificates, which is the limit."
            );
            return Err(full(message).into());
        }
        let limits = [self.limits.certificates_per_user, self.limits.certificates_per_gateway];
        let holder = (&grant.client.to_ref().consumer_key, &grant.approver);
        Ok(self.admit(db, Capped::Certificates, holder, limits, now).await??)
    }

    async fn admit(
        &self,
        db: &DbTransaction,
        what: Capped,
        (client, user): (&ConsumerKey, &Username),
        [per_user, per_client]: [NonZeroU32; 2],
        now: i64,
    ) -> Result<Result<(), Fault>, DbErr> {
        let party = |user| (what, Party { client: client.to_string(), user });
        let (own, all) = (party(Some(user.folded())), party(None));
        let (things, advice) = match what {
            Capped::Grants => ("grants", "Ended ones count until they would have run out."),
            Capped::Certificates => (
                "unexpired SSH certificates",
                "Revoked ones count too. Use each for longer, or ask for shorter ones.",
            ),
        };
        let count = self.count(db, &own, now).await?;
        if count >= per_user.get().into() {
            let message = format!(
                "This user has {per_user} {things} at this client, which is the limit. {advice}"
            );
            return Ok(Err(full(message)));
        }
        if count >= SHARE && self.count(db, &all, now).await? >= per_client.get().into() {
            let message = format!(
                "This client has {per_client} {things}, which is its limit, so each user may have only {SHARE}. {advice}"
            );
            return Ok(Err(full(message)));
        }
        for key in [own, all] {
            self.counts.lock().entry(key).and_modify(|(count, _)| *count += 1);
        }
        Ok(Ok(()))
    }

    async fn count(
        &self,
        db: &DbTransaction,
        key: &(Capped, Party),
        now: i64,
    ) -> Result<u64, DbErr> {
        let is_fresh = |at: i64| at.abs_diff(now) < KEPT_FOR;
        if let Some(&(count, _)) = self.counts.lock().get(key).filter(|(_, at)| is_fresh(*at)) {
            return Ok(count);
        }
        let count = match key {
            (Capped::Grants, party) => Grants(db).count(party, now).await?,
            (Capped::Certificates, party) => SshCertificates(db).count(party, now).await?,
        };
        if count >= LARGE {
            let mut counts = self.counts.lock();
            counts.retain(|_, (_, at)| is_fresh(*at));
            counts.insert(key.clone(), (count, now));
        }
        Ok(count)
    }
}

fn full(message: String) -> Fault {
    Fault::rate_limited(message, 10 * MINUTE)
}
