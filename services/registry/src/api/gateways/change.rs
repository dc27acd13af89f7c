//! One change that a member of staff, or its own operator, makes to one gateway.

use std::mem;

use gatepass_database::DbTransaction;
use gatepass_model::{
    Invalid,
    gateway::{Decision, GatewayStatus, Typed},
    text,
    time::{self, DAY},
};
use gatepass_pkix::GatewayKey;
use gatepass_proto::{Fault, Reason, registry as pb};
use parking_lot::Mutex;
use sea_orm::DbErr;

use super::edit;
use crate::{
    Actor, Context,
    api::Reply,
    mail::Notice,
    store::{Gateways, History, PreviousKey, STOP_JOBS, StoredGateway, log_staff_action},
};

const MAX_OVERLAP: i64 = 30 * DAY;
/// A refusal travels in a header, which has little room. The history has the rest.
const MAX_NEWS: usize = 3;
const REQUEST_APPROVED: &str = "request approved";
const REQUEST_DECLINED: &str = "request declined";

pub struct Change<'a> {
    pub gateway: StoredGateway,
    pub now: i64,
    pub db: DbTransaction,
    context: &'a Context,
    actor: &'a Actor,
    /// What the actor has not seen, newest first. Unless it is `None`, nothing may be recorded.
    unseen: Option<Vec<pb::StaffAction>>,
    /// Each action, with its note.
    recorded: Mutex<Vec<(String, String)>>,
}

impl<'a> Change<'a> {
    pub async fn add(
        context: &'a Context,
        actor: &'a Actor,
        gateway: StoredGateway,
    ) -> Reply<Self> {
        let db = context.database.write().await?;
        Gateways(&db).insert(&gateway).await?;
        let change = Self {
            gateway,
            now: context.clock.now(),
            context,
            actor,
            db,
            unseen: None,
            recorded: Mutex::default(),
        };
        change.record("added", "").await?;
        Ok(change)
    }

    /// `version` is the one that the change was made on, if the caller says.
    pub async fn begin(
        context: &'a Context,
        actor: &'a Actor,
        consumer_key: &str,
        version: Option<i64>,
    ) -> Reply<Self> {
        let (db, key) = (context.database.write().await?, text::trim(consumer_key));
        Gateways(&db).lock(key).await?;
        let gateway = Gateways(&db).get(key).await?;
        let unseen = match version {
            Some(seen) if seen != History(&db).version_of(&gateway.consumer_key).await? => {
                Some(History(&db).of(&gateway.consumer_key, seen).await?)
            }
            _ => None,
        };
        Ok(Self {
            gateway,
            now: context.clock.now(),
            context,
            actor,
            db,
            unseen,
            recorded: Mutex::default(),
        })
    }

    /// Stores the gateway as it now is.
    pub async fn save(&self, action: &str, note: &str) -> Reply<()> {
        self.record(action, note).await?;
        Ok(Gateways(&self.db).update(&self.gateway).await?)
    }

    /// Takes the details and the settings of `edited`, and says what has changed.
    pub async fn edit(&mut self, edited: StoredGateway) -> Reply<Option<String>> {
        let changes = edit::differences(&self.gateway, &edited);
        if changes.is_empty() {
            return Ok(None);
        }
        let old = mem::replace(&mut self.gateway, edited);
        self.gateway.request.retain(|field, text| changes.get(field) != Some(text));
        let note = edit::describe(&old, &changes);
        self.save("edited", &note).await?;
        if changes.contains_key("email") && old.decided_at.is_some() {
            self.post(Notice::Changed { gateway: &old, note: &note }).await?;
        }
        Ok(Some(note))
    }

    /// The same, and tells the operator.
    pub async fn edit_and_tell(&mut self, edited: StoredGateway) -> Reply<()> {
        if let Some(note) = self.edit(edited).await? {
            self.tell(Notice::Changed { gateway: &self.gateway, note: &note }).await?;
        }
        Ok(())
    }

    /// Says what became of the two keys.
    pub fn replace_key(
        &mut self,
        key: &GatewayKey,
        overlap_seconds: u32,
    ) -> Result<String, Invalid> {
        let (gateway, overlap) = (&mut self.gateway, i64::from(overlap_seconds));
        if overlap > MAX_OVERLAP {
            return Err(Invalid::new("overlap", "The old key can work for at most 30 days more."));
        }
        let works_until = self.now + overlap;
        let der = match gateway.previous_key.take() {
            _ if gateway.public_key != key.der() => {
                mem::replace(&mut gateway.public_key, key.der().to_vec())
            }
            // Giving the same key again is only a way to cut an overlap short.
            Some(previous) if works_until < previous.works_until => previous.der,
            _ => return Err(Invalid::new("public_key", "The gateway already has this key.")),
        };
        if der.is_empty() {
            return Ok(format!("The gateway now has the key {}.", key.fingerprint()));
        }
        gateway.previous_key = (overlap > 0).then_some(PreviousKey { der, works_until });
        let old = match gateway.previous_key {
            Some(_) => format!("works until {}", time::minute(works_until)),
            None => "has stopped working".to_owned(),
        };
        Ok(format!("The new key is {}. The old one {old}.", key.fingerprint()))
    }

    /// Nobody has checked the address of a gateway that has only registered, so it gets no mail yet.
    pub async fn tell(&self, notice: Notice<'_>) -> Result<(), DbErr> {
        if self.gateway.status == GatewayStatus::Pending && self.gateway.registered_from.is_some() {
            return Ok(());
        }
        self.post(notice).await
    }

    pub async fn post(&self, notice: Notice<'_>) -> Result<(), DbErr> {
        self.context.outbox.post(&self.db, notice).await
    }

    /// For an approval that names no version. Its operator may have changed the gateway since staff
    /// looked at it, so it passes only if they have changed nothing since the last decision.
    pub async fn check_untouched(&self) -> Reply<()> {
        let (history, key) = (History(&self.db), &self.gateway.consumer_key);
        let decisions = [Decision::Approve.past_tense(), REQUEST_APPROVED, REQUEST_DECLINED];
        let all = history.of(key, 0).await?;
        if !all.iter().take_while(|it| !decisions.contains(&&*it.action)).any(is_by_operator) {
            return Ok(());
        }
        let message = "Nothing was done, since its operator has changed the gateway. Look at it with `gateway show`, and give its version as --if-version.";
        Err(Fault::new(Reason::Conflict, message).into())
    }

    /// Gives it what it has asked for, with `typed` on top, and approves it if it is not yet.
    pub async fn approve(&mut self, as_requested: bool, typed: Typed, reason: &str) -> Reply<()> {
        let asked = if as_requested { mem::take(&mut self.gateway.request) } else { Typed::new() };
        let (has_request, was_approved) =
            (!asked.is_empty(), self.gateway.status == GatewayStatus::Approved);
        let edited = edit::edited(&self.gateway, &asked.into_iter().chain(typed).collect())?;
        if was_approved && !has_request {
            self.repeat_of(&[Decision::Approve.past_tense(), REQUEST_APPROVED])?;
            return self.edit_and_tell(edited).await;
        }
        self.edit(edited).await?;
        if was_approved {
            return self.conclude_request(REQUEST_APPROVED, reason).await;
        }
        Gateways(&self.db).update(&self.gateway).await?;
        self.decide(Decision::Approve, reason).await
    }

    pub async fn decline_request(&mut self, reason: &str) -> Reply<()> {
        if mem::take(&mut self.gateway.request).is_empty() {
            return self.repeat_of(&[REQUEST_DECLINED]);
        }
        self.conclude_request(REQUEST_DECLINED, reason).await
    }

    pub async fn decide(&mut self, decision: Decision, reason: &str) -> Reply<()> {
        let (before, done) = (self.gateway.status, decision.past_tense());
        if before == decision.status() {
            return self.repeat_of(&[done, STOP_JOBS]);
        }
        if matches!(decision, Decision::Reject | Decision::Revoke) {
            // A gateway must not be able to put this off by changing itself.
            self.unseen.take_if(|unseen| !unseen.is_empty() && unseen.iter().all(is_by_operator));
        }
        self.record(done, reason).await?;
        // If the token was stolen, its thief could put their own key back after a reinstatement.
        if decision == Decision::Revoke && self.gateway.registration_token_hash.take().is_some() {
            Gateways(&self.db).update(&self.gateway).await?;
        }
        self.gateway.status = decision.status();
        (self.gateway.approver, self.gateway.decided_at) =
            (Some(self.actor.name().to_owned()), Some(self.now));
        if !before.decisions().contains(&decision)
            || !Gateways(&self.db).update_status(&self.gateway, before).await?
        {
            let instead: Vec<_> =
                before.decisions().iter().map(|other| other.past_tense()).collect();
            let message = format!(
                "This gateway is {before}, so it cannot be {done}. It can be {}.",
                instead.join(" or ")
            );
            return Err(Fault::new(Reason::Conflict, message).into());
        }
        Ok(self.post(Notice::Decided { gateway: &self.gateway, outcome: done, reason }).await?)
    }

    pub async fn stop_jobs(&self) -> Reply<()> {
        if self.gateway.status != GatewayStatus::Revoked {
            let rule = "Only a revoked gateway's jobs can be stopped.";
            return Err(Fault::invalid("stop_jobs", rule).into());
        }
        self.record(STOP_JOBS, "").await
    }

    /// Gives the gateway as the change left it.
    pub async fn commit(self) -> Reply<Option<pb::Gateway>> {
        let profile = Gateways(&self.db).profile(self.gateway, self.now).await?;
        self.db.commit().await?;
        // The log is for repeating actions after a restore, so it must not have one that was refused.
        for (action, note) in self.recorded.into_inner() {
            log_staff_action(self.actor, &action, &profile.consumer_key, &note);
        }
        Ok(Some(profile.into()))
    }

    /// There is nothing to do. That passes after a second click, but not after someone else's decision.
    fn repeat_of(&self, outcomes: &[&str]) -> Reply<()> {
        match &self.unseen {
            Some(unseen) if !unseen.first().is_some_and(|it| outcomes.contains(&&*it.action)) => {
                Err(stale(unseen).into())
            }
            _ => Ok(()),
        }
    }

    async fn conclude_request(&self, outcome: &str, reason: &str) -> Reply<()> {
        self.save(outcome, reason).await?;
        Ok(self.post(Notice::Decided { gateway: &self.gateway, outcome, reason }).await?)
    }

    async fn record(&self, action: &str, note: &str) -> Reply<()> {
        if let Some(unseen) = &self.unseen {
            return Err(stale(unseen).into());
        }
        self.recorded.lock().push((action.to_owned(), note.to_owned()));
        Ok(History(&self.db)
            .insert(self.actor, Some(&self.gateway), action, note, self.now)
            .await?)
    }
}

fn is_by_operator(action: &pb::StaffAction) -> bool {
    action.actor == Actor::operator().name()
}

fn stale(news: &[pb::StaffAction]) -> Fault {
    let say = |it: &pb::StaffAction| {
        let note = text::non_empty(&it.note)
            .map_or_else(String::new, |note| format!(" ({})", text::excerpt(note)));
        format!(" At {}, by {}: {}{note}.", time::minute(it.at), it.actor, it.action)
    };
    let more = if news.len() > MAX_NEWS { " Its history has more." } else { "" };
    let news: String = news.iter().take(MAX_NEWS).map(say).collect();
    Fault::new(
        Reason::Conflict,
        format!(
            "Nothing was done, since the gateway has changed since you looked at it.{news}{more}"
        ),
    )
}
