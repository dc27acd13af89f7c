//! What a page carries from a user's first factor to their answer to a challenge. It has no password.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use gatepass_model::{
    sign_in::{Authentication, SignInFacts},
    time::MINUTE,
};
use gatepass_proto::{Fault, Reason, convert::or_empty};
use gatepass_secrets::token;
use serde::{Deserialize, Serialize};

use super::VerifiedUser;
use crate::{seals::SealingKeys, second_factor::Pending};

/// Grants' seals have 1 and 2.
const LABEL: u8 = 3;
const LIFE: i64 = 5 * MINUTE;

pub(crate) struct Challenged {
    pub user: VerifiedUser,
    /// Of the first factor alone.
    pub how: Authentication,
    pub pending: Pending,
    /// The challenges that there have been, with this one.
    pub rounds: u8,
}

#[derive(Serialize, Deserialize)]
struct Sealed {
    page: String,
    expires_at: i64,
    username: String,
    method: String,
    acr: Option<String>,
    auth_time: Option<i64>,
    amr: Vec<String>,
    detail: String,
    pending: Pending,
    rounds: u8,
}

impl Challenged {
    /// `page` is the transaction's token and the page's secret.
    pub fn seal(self, keys: &SealingKeys, page: (&str, &str), now: i64) -> anyhow::Result<String> {
        let Self { user, how: Authentication { method, acr, facts, detail, .. }, pending, rounds } =
            self;
        let sealed = Sealed {
            page: tie(page),
            expires_at: now + LIFE,
            username: user.name().to_string(),
            method: or_empty(method),
            acr,
            auth_time: facts.auth_time,
            amr: facts.amr,
            detail,
            pending,
            rounds,
        };
        Ok(BASE64_URL_SAFE_NO_PAD
            .encode(keys.in_use().encrypt(LABEL, serde_json::to_vec(&sealed)?)?))
    }

    pub fn open(
        text: &str,
        keys: &SealingKeys,
        page: (&str, &str),
        now: i64,
    ) -> Result<Self, Fault> {
        let read = || {
            let json = keys.decrypt(LABEL, &BASE64_URL_SAFE_NO_PAD.decode(text).ok()?)?;
            let Sealed {
                page: tied_to,
                expires_at,
                username,
                method,
                acr,
                auth_time,
                amr,
                detail,
                pending,
                rounds,
            } = serde_json::from_slice(&json).ok()?;
            let facts = SignInFacts { auth_time, amr, ..SignInFacts::default() };
            let how = Authentication {
                method: Some(method.parse().ok()?),
                acr,
                facts,
                detail,
                ..Authentication::default()
            };
            let user = VerifiedUser(username.parse().ok()?);
            (token::same(&tied_to, &tie(page)) && now < expires_at).then_some(Self {
                user,
                how,
                pending,
                rounds,
            })
        };
        read().ok_or_else(|| {
            Fault::new(Reason::IdentityRefused, "That question has expired. Please sign in again.")
        })
    }
}

fn tie((token, page_secret): (&str, &str)) -> String {
    token::derive(page_secret, &[b"challenge", token.as_bytes()])
}
