//! For the edge: the device flow (RFC 8628). It is an OAuth 2 transaction that the user finds by
//! typing a code. When they approve it, the device code becomes its grant's authorization code.

use gatepass_model::{
    address,
    oauth2::DeviceCode,
    personal::{POLL_INTERVAL, UserCode},
    transaction::State,
};
use gatepass_proto::{
    Fault,
    transactions::{self as pb, device_service_server::DeviceService, poll_response::Answer},
};
use gatepass_secrets::token;

use super::{Flow, Reply};
use crate::{
    Context,
    store::{Guesses, Lookup, Transactions},
};

pub struct Devices {
    pub(crate) context: Context,
    pub(crate) guesses: Guesses,
    pub(crate) flow: Flow,
}

gatepass_rpc::serve!(DeviceService for Devices {
    begin_device: BeginDeviceRequest -> BeginDeviceResponse,
    enter_code: EnterCodeRequest -> EnterCodeResponse,
    poll: PollRequest -> PollResponse,
});

impl Devices {
    pub async fn enter_code(&self, request: pb::EnterCodeRequest) -> Reply<pb::EnterCodeResponse> {
        let (code, address): (UserCode, _) =
            (request.user_code.parse()?, address::parse(&request.address)?);
        let (db, now) = (self.context.database.write().await?, self.context.clock.now());
        let guesser = self.guesses.admit_code(&db, address, now).await?;
        let token = Transactions(&db).hand_over(&code, now).await?;
        if token.is_none() {
            self.guesses.count_failure(&db, &token::id(), &guesser, now).await?;
        }
        db.commit().await?;
        let unknown =
            || Fault::invalid("user_code", "That code is wrong, has been used or has expired.");
        Ok(pb::EnterCodeResponse { token: token.ok_or_else(unknown)? })
    }

    pub async fn poll(&self, request: pb::PollRequest) -> Reply<pb::PollResponse> {
        let (device_code, now) =
            (DeviceCode::parse(&request.device_code), self.context.clock.now());
        let stored = Transactions(self.context.database.by_key())
            .find(Lookup::DeviceCode(device_code.as_str()))
            .await?;
        let answer = match stored.map(|stored| stored.transaction.state) {
            Some(State::Approved { .. }) => Answer::Approved,
            Some(State::Denied | State::Exhausted) => Answer::Denied,
            _ if device_code.has_expired(now) => Answer::Expired,
            None => Answer::Unspecified,
            Some(_) => {
                // The clock counts whole seconds, so a poll that is on time can seem one early.
                let since = now - i64::from(POLL_INTERVAL - 1);
                let db = self.context.database.write().await?;
                let on_time = Transactions(&db).note_poll(&request, since, now).await?;
                db.commit().await?;
                if on_time { Answer::Pending } else { Answer::SlowDown }
            }
        };
        Ok(pb::PollResponse { answer: answer.into() })
    }
}
