//! What staff can do to a user, a grant or a certificate.

use std::collections::BTreeSet;

use gatepass_model::{
    ledger::{Entry, EntryKind, Parties},
    serial,
    time::DAY,
};
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        ApplyUserActionResponse, Revocation,
        revocation::Certificate,
        user_action::{Kind, RevokeCertificate},
    },
};

use super::Reply;
use crate::{
    Context,
    revocation::jobs::Stopping,
    store::{
        Ending, Grants, Ledger, Person, Revocations, SshCertificates, Suspensions, Tenure,
        Transactions, UserNames, Which,
    },
};

/// For how long a certificate of which there is no record stays on the list.
const UNKNOWN_LIFE: i64 = 366 * DAY;
pub(super) const USER_SUSPENDED: &str = "the user was suspended";
pub(super) const ACCOUNT_SUSPENDED: &str = "the shared account was suspended";

pub struct UserAction<'a> {
    pub context: &'a Context,
    pub actor: &'a str,
    pub reason: String,
    pub stop_jobs: bool,
}

impl UserAction<'_> {
    pub async fn apply(&self, kind: Kind) -> Reply<ApplyUserActionResponse> {
        let ended = match kind {
            Kind::EndGrant(id) => self.end_grant(&id).await?,
            Kind::EndGrantsOf(name) => {
                let person = self.person(&name).await?;
                let ended = self.end(Which::User(&person)).await?;
                self.stop_jobs_of(&person).await.map(|()| ended)?
            }
            Kind::Suspend(name) => {
                let person = self.person(&name).await?;
                let ended = self.suspend(&person).await?;
                self.stop_jobs_of(&person).await.map(|()| ended)?
            }
            Kind::Resume(_) | Kind::RevokeCertificate(_) if self.stop_jobs => {
                let rule = "Jobs can be stopped only by an action that ends grants.";
                return Err(Fault::invalid("stop_jobs", rule).into());
            }
            Kind::Resume(name) => self.resume(&self.person(&name).await?).await.map(|()| 0)?,
            Kind::RevokeCertificate(request) => {
                let grant_id = self.revoke(&request).await?;
                return Ok(ApplyUserActionResponse { grants_ended: 0, grant_id });
            }
        };
        let grants_ended = ended.try_into().unwrap_or(u32::MAX);
        Ok(ApplyUserActionResponse { grants_ended, grant_id: String::new() })
    }

    async fn end_grant(&self, id: &str) -> Reply<usize> {
        let unknown = || {
            not_found(if self.stop_jobs {
                "No grant has that id."
            } else {
                "No standing grant has that id."
            })
        };
        let id = id.parse().map_err(|_| unknown())?;
        let ended = self.end(Which::Id(&id)).await?;
        let stopping = Stopping { grant: Some(id), ..self.stopping() };
        let is_stopped = self.stop_jobs && stopping.stop(self.context).await?;
        if ended > 0 || is_stopped { Ok(ended) } else { Err(unknown()) }
    }

    async fn stop_jobs_of(&self, person: &Person) -> Reply<()> {
        if self.stop_jobs {
            let db = self.context.database.reader();
            let mut tenures = UserNames(db).tenures(person).await?;
            // Staff mean the name in any case.
            for username in
                Grants(db).spellings(&person.name).await?.into_iter().chain([person.name.folded()])
            {
                if tenures.iter().all(|tenure| tenure.username != username) {
                    tenures.push(Tenure { username, after: 0, last: None });
                }
            }
            let held = tenures.iter().filter(|tenure| tenure.last.is_none());
            for name in held.map(|it| it.username.to_lowercase()).collect::<BTreeSet<_>>() {
                Stopping { run_as: Some(name), ..self.stopping() }.stop(self.context).await?;
            }
            Stopping { owner: Some(tenures), ..self.stopping() }.stop(self.context).await?;
        }
        Ok(())
    }

    fn stopping(&self) -> Stopping<'_> {
        Stopping { actor: Some(self.actor), ..Stopping::default() }
    }

    /// The suspension is committed with the first batch, so no grant can be made while the rest end.
    async fn suspend(&self, person: &Person) -> Reply<usize> {
        let (db, time) = (self.context.database.write_many().await?, self.context.clock.read());
        if Suspensions(&db).add(person, self.actor, &self.reason, time.now).await? {
            Ledger(&db).append(self.entry_about(person, "suspended")).await?;
        }
        for tenure in UserNames(&db).tenures(person).await? {
            if tenure.last.is_none() {
                let name = tenure.username.parse()?;
                Transactions(&db).withhold_certificates(&name).await?;
                Transactions(&db).delete_sessions_of(&name).await?;
            }
        }
        let (own, shared) = ([Which::ApprovedBy(person)], [Which::ActingAs(person)]);
        let endings = [(&own, USER_SUSPENDED), (&shared, ACCOUNT_SUSPENDED)]
            .map(|(which, why)| Ending::new(which, Some(self.actor), why));
        let mut ended = 0;
        for ending in endings {
            ended += Grants(&db).end_batch(ending, time.now, time.surely).await?.0;
        }
        db.commit().await?;
        self.context.list.try_update().await;
        for ending in endings {
            ended += self.context.ender().end(ending).await?;
        }
        Ok(ended)
    }

    async fn resume(&self, person: &Person) -> Reply<()> {
        let db = self.context.database.write_many().await?;
        if !Suspensions(&db).remove(person).await? {
            return Err(not_found("That user is not suspended."));
        }
        Ledger(&db).append(self.entry_about(person, "resumed")).await?;
        Ok(db.commit().await?)
    }

    /// Gives the id of the certificate's grant, which is empty if that is not known.
    async fn revoke(&self, request: &RevokeCertificate) -> Reply<String> {
        let (serial, now) = (serial::parse(&request.serial)?, self.context.clock.now());
        let db = self.context.database.write().await?;
        let grant_id = SshCertificates(&db).revoke_one(serial, now).await?;
        let parties = match &grant_id {
            Some(id) => Grants(&db).by_id(id).await?.map(|stored| stored.grant.parties()),
            None if request.force => {
                let until = now + UNKNOWN_LIFE;
                let certificates = vec![Certificate { serial, until }];
                let entry = Revocation { until, certificates, ..Revocation::default() };
                Revocations(&db).append(vec![entry], 0).await.map(|()| None)?
            }
            None => {
                return Err(not_found(
                    "No unexpired SSH certificate has that serial. If a restore has lost its record, force the revocation.",
                ));
            }
        };
        let detail = format!("revoked the SSH certificate {serial:X}{}", self.note());
        Ledger(&db)
            .append(staff_action(now, self.actor, parties.unwrap_or_default(), detail))
            .await?;
        db.commit().await?;
        self.context.list.try_update().await;
        Ok(grant_id.unwrap_or_default())
    }

    async fn end(&self, which: Which<'_>) -> Reply<usize> {
        let (which, note) = (&[which], &self.note());
        let ending = Ending { which, actor: Some(self.actor), why: "staff ended it", note };
        Ok(self.context.ender().end(ending).await?)
    }

    async fn person(&self, name: &str) -> Reply<Person> {
        Ok(UserNames(self.context.database.by_key()).person(name.parse()?).await?)
    }

    fn entry_about(&self, person: &Person, verb: &str) -> Entry {
        let parties = Parties { username: person.name.folded().parse().ok(), ..Parties::default() };
        let detail = format!("{verb} the user{}", self.note());
        staff_action(self.context.clock.now(), self.actor, parties, detail)
    }

    fn note(&self) -> String {
        if self.reason.is_empty() { String::new() } else { format!(" ({})", self.reason) }
    }
}

pub fn staff_action(at: i64, actor: &str, parties: Parties, detail: String) -> Entry {
    Entry {
        actor: Some(actor.to_owned()),
        ..Entry::new(at, EntryKind::StaffAction, parties, detail)
    }
}

fn not_found(message: &str) -> gatepass_store::ServiceError {
    Fault::new(Reason::NotFound, message).into()
}
