//! For admin-ui: the sessions of staff.

use gatepass_model::{
    address,
    origin::{Origin, SharedNetworks},
    staff::StaffRole,
    time::{HOUR, MINUTE},
};
use gatepass_proto::{
    Fault, Reason,
    convert::or_empty,
    issuer,
    registry::{OpenSessionRequest, OpenUserSessionRequest},
    transactions::Finding,
};
use gatepass_secrets::{password, token};
use gatepass_store::Guesser;

use super::Reply;
use crate::{
    Actor, AlertAdmin, Context, fields,
    store::{History, Sessions, Staff, StaffGuesses},
};

/// It is the limit for one name, so that guessing at one account is enough.
const FAILURES_TO_ALERT: u64 = 10;
/// It begins the names of staff who sign in as users. No local account's name has a colon.
const USER: &str = "user:";

pub struct StaffSignIn(pub Context);

impl StaffSignIn {
    pub async fn open(&self, request: OpenSessionRequest) -> Reply<String> {
        let Context { database, clock, .. } = &self.0;
        if !self.0.sign_in.local_accounts {
            return Err(
                Fault::new(Reason::Forbidden, "This site has turned local accounts off.").into()
            );
        }
        let address = address::parse(&request.address)?;
        let name = or_empty(fields::staff_name(&request.name).ok());
        let hash = Staff(database.reader()).password_hash(&name).await?;
        // An unknown name may be a password. Sixteen bits of its hash limit it like a known name,
        // and are too few to give it away.
        let target =
            if hash.is_some() { name.clone() } else { format!("?{:?}", &token::hash(&name)[..2]) };
        let db = database.write().await?;
        let guesser = Guesser::new(target, &Origin::new(address, &SharedNetworks::NONE));
        let guess = StaffGuesses(&db).admit(&guesser, clock.now()).await?;
        let failures = StaffGuesses(&db).count(clock.now()).await?;
        db.commit().await?;

        let wrong =
            || Fault::new(Reason::WrongPassword, "The name or password is not right.").into();
        let (true, Some(hash)) =
            (password::verify(request.password.into(), hash.clone()).await?, &hash)
        else {
            tracing::warn!(
                account = hash.map(|_| name),
                address = request.address,
                "a staff sign-in failed"
            );
            if failures >= FAILURES_TO_ALERT {
                self.alert(failures).await?;
            }
            return Err(wrong());
        };
        let db = database.write().await?;
        // The password may have been changed, to shut someone out, while it was being checked.
        if !Staff(&db).has_password(&name, hash).await? {
            return Err(wrong());
        }
        StaffGuesses(&db).forget(&guess).await?;
        let session = token::secret();
        Sessions(&db).open(&session, name, clock.now()).await?;
        db.commit().await?;
        Ok(session)
    }

    /// Gives the URL at which they sign in.
    pub async fn begin_as_user(&self, code_challenge: String) -> Reply<String> {
        let request = issuer::BeginStaffSignInRequest { code_challenge };
        Ok(self.0.issuer.call(async |mut it| it.begin_staff_sign_in(request).await).await?.url)
    }

    /// The session is recorded, so that nobody who has misled a member of staff gets one unseen.
    pub async fn open_as_user(
        &self,
        OpenUserSessionRequest { code, code_verifier, address }: OpenUserSessionRequest,
    ) -> Reply<String> {
        let Context { database, clock, issuer, sign_in, .. } = &self.0;
        if !sign_in.as_users {
            return Err(
                Fault::new(Reason::NotOffered, "Staff do not sign in as users here.").into()
            );
        }
        let from = address::parse(&address)?;
        let request = issuer::FinishStaffSignInRequest { code, code_verifier, address };
        let session =
            issuer.call(async |mut it| it.finish_staff_sign_in(request).await).await?.token;
        let (actor, role) = self.ask_issuer(&session).await?;
        let db = database.write().await?;
        Sessions(&db).open(&session, actor.name().to_owned(), clock.now()).await?;
        History(&db)
            .record(
                &actor,
                None,
                "staff signed in",
                &format!("as {role}, from {from}"),
                clock.now(),
            )
            .await?;
        db.commit().await?;
        Ok(session)
    }

    /// The role is looked up each time, so a change holds at once.
    pub async fn check(&self, session: &str) -> Reply<(Actor, StaffRole)> {
        let (Context { database, sign_in, .. }, now) = (&self.0, self.0.clock.now());
        let ended = || Fault::new(Reason::SessionEnded, "Please sign in.");
        let (name, last_used) =
            Sessions(database.reader()).live(session, now).await?.ok_or_else(ended)?;
        let found = if name.starts_with(USER) {
            match self.ask_issuer(session).await {
                Err(Fault {
                    reason: Reason::Forbidden | Reason::GrantInvalid | Reason::NotOffered,
                    ..
                }) => None,
                answer => Some(answer?).filter(|_| sign_in.as_users),
            }
        } else {
            let role =
                Staff(database.reader()).role(&name).await?.filter(|_| sign_in.local_accounts);
            role.map(|role| (Actor::authenticated_as(name), role))
        };
        if found.is_some() && now >= last_used + MINUTE {
            Sessions(database.writer()).mark_used(session, now).await?;
        }
        Ok(found.ok_or_else(ended)?)
    }

    async fn ask_issuer(&self, session: &str) -> Result<(Actor, StaffRole), Fault> {
        let request = issuer::CheckStaffRequest { token: session.to_owned() };
        let found = self.0.issuer.call(async |mut it| it.check_staff(request).await).await?;
        Ok((
            Actor::authenticated_as(format!("{USER}{}", found.username)),
            found.role.parse().map_err(Fault::internal)?,
        ))
    }

    pub async fn close(&self, session: &str) -> Reply<()> {
        Ok(Sessions(self.0.database.writer()).close(session).await?)
    }

    async fn alert(&self, failures: u64) -> Reply<()> {
        const RULE: &str = "failed_staff_sign_ins";
        let at = self.0.clock.now();
        let mut id = token::derive(RULE, &[&(at / HOUR).to_be_bytes()]);
        id.truncate(16);
        let summary =
            format!("There were {failures} failed sign-ins on the staff pages within 15 minutes.");
        let finding =
            Finding { id, at, consumer_key: String::new(), rule: RULE.to_owned(), summary };
        AlertAdmin(self.0.clone()).raise(finding).await
    }
}
