//! For admin-ui: the sessions of staff.

use gatepass_model::{address, time::MINUTE};
use gatepass_proto::{Fault, Reason, convert::or_empty, registry::OpenSessionRequest};
use gatepass_secrets::{password, token};
use gatepass_store::Guesser;

use super::Reply;
use crate::{
    Actor, Context, fields,
    store::{Sessions, Staff, StaffGuesses},
};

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
        let guess = StaffGuesses(&db).admit(&Guesser::new(target, address), clock.now()).await?;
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
}
