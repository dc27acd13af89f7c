//! For admin-ui: the sessions of staff.

use gatepass_model::{
    address,
    origin::{Origin, SharedNetworks},
    time::{HOUR, MINUTE},
};
use gatepass_proto::{
    Fault, Reason, convert::or_empty, registry::OpenSessionRequest, transactions::Finding,
};
use gatepass_secrets::{password, token};
use gatepass_store::Guesser;

use super::Reply;
use crate::{
    Actor, AlertAdmin, Context, fields,
    store::{Sessions, Staff, StaffGuesses},
};

/// It is the limit for one name, so that guessing at one account is enough.
const FAILURES_TO_ALERT: u64 = 10;

pub struct StaffSignIn(pub Context);

impl StaffSignIn {
    pub async fn open(&self, request: OpenSessionRequest) -> Reply<String> {
        let Context { database, clock, .. } = &self.0;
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
        let session = Sessions(&db).open(name, clock.now()).await?;
        db.commit().await?;
        Ok(session)
    }

    pub async fn check(&self, session: &str) -> Reply<Actor> {
        let now = self.0.clock.now();
        let live = Sessions(self.0.database.reader()).live(session, now).await?;
        let (name, last_used) =
            live.ok_or_else(|| Fault::new(Reason::SessionEnded, "Please sign in."))?;
        if now >= last_used + MINUTE {
            Sessions(self.0.database.writer()).mark_used(session, now).await?;
        }
        Ok(Actor::authenticated_as(name))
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
