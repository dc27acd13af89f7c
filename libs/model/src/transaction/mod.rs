//! The paper's transaction: one request from a gateway, and the sign-in that answers it.
//!
//! ```text
//! Pending ⇄ SigningIn → Approved → Exchanged → Collected
//!    └──────────┴→ Denied     SigningIn → Exhausted
//! ```
//!
//! Each transition gives the next state, or says why there is none. The caller must store that
//! state only if the transaction is still as it was read.

use crate::{
    ConsumerKey, Terms, Username,
    request::{ApprovalRequest, Purpose},
    time::MINUTE,
};

/// Paper §5, point 9.
pub const LIFE: i64 = 15 * MINUTE;
/// Wrong passwords allowed in one transaction.
pub const MAX_FAILURES: u32 = 5;

#[derive(Clone, Debug)]
pub struct Transaction {
    pub purpose: Purpose,
    pub state: State,
    pub expires_at: i64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Pending {
        failures: u32,
    },
    /// An issuer is checking the user's proof.
    SigningIn {
        attempt_id: String,
        failures: u32,
    },
    /// The last state for OAuth 2 and the user's own page, which have no certificate.
    Approved {
        consent: Consent,
        chain_pem: Option<String>,
    },
    Exchanged {
        consent: Consent,
        chain_pem: String,
        access_token_hash: Vec<u8>,
    },
    Collected {
        consent: Consent,
    },
    Denied,
    Exhausted,
}

/// Who signed in, and the verifier that their browser was given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consent {
    pub username: Username,
    pub verifier_hash: Vec<u8>,
}

/// Why a step does not fit a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TransactionError {
    /// Another gateway's token gets the same answer as one that never existed.
    #[error("The token or verifier is not known. It may have expired.")]
    Unknown,
    #[error("This request has expired: it must finish within 15 minutes.")]
    Expired,
    #[error("The user has not approved this request.")]
    NotApproved,
    #[error("This token has already been used.")]
    Used,
    #[error("The user denied this request.")]
    Denied,
    #[error("This request ended after too many failed sign-ins.")]
    Exhausted,
    #[error("The sign-in was interrupted. Please try again.")]
    Interrupted,
    #[error("The result of the sign-in does not fit its request.")]
    WrongOutcome,
}

impl Transaction {
    pub fn new(purpose: Purpose, now: i64) -> Self {
        Self { purpose, state: State::Pending { failures: 0 }, expires_at: now + LIFE }
    }

    /// A store keeps the terms only inside the seal, so these allow nothing.
    pub fn request(&self) -> ApprovalRequest {
        ApprovalRequest {
            purpose: self.purpose.clone(),
            terms: Terms::default(),
            expires_at: self.expires_at,
        }
    }

    pub fn check_live(&self, now: i64) -> Result<(), TransactionError> {
        if now >= self.expires_at { Err(TransactionError::Expired) } else { Ok(()) }
    }

    pub fn start_sign_in(&self, attempt_id: &str, now: i64) -> Result<State, TransactionError> {
        self.check_live(now)?;
        let State::Pending { failures } = self.state else { return Err(self.state.refusal()) };
        Ok(State::SigningIn { attempt_id: attempt_id.to_owned(), failures })
    }

    /// Ends an attempt that did not succeed. There is no next state if another has taken its place.
    pub fn release(&self, attempt: &str, wrong_password: bool) -> Option<State> {
        match &self.state {
            State::SigningIn { attempt_id, failures } if attempt_id == attempt => {
                let failures = failures + u32::from(wrong_password);
                Some(if failures < MAX_FAILURES {
                    State::Pending { failures }
                } else {
                    State::Exhausted
                })
            }
            _ => None,
        }
    }

    pub fn approve(
        &self,
        attempt: &str,
        consent: Consent,
        chain_pem: Option<String>,
        now: i64,
    ) -> Result<State, TransactionError> {
        match &self.state {
            State::SigningIn { attempt_id, .. } if attempt_id == attempt => self.check_live(now)?,
            state if state.is_open() => return Err(TransactionError::Interrupted),
            state => return Err(state.refusal()),
        }
        if chain_pem.is_some() != matches!(self.purpose, Purpose::Oauth1(_)) {
            return Err(TransactionError::WrongOutcome);
        }
        Ok(State::Approved { consent, chain_pem })
    }

    pub fn deny(&self, now: i64) -> Result<State, TransactionError> {
        self.check_live(now)?;
        if self.state.is_open() { Ok(State::Denied) } else { Err(self.state.refusal()) }
    }

    pub fn exchange(
        &self,
        gateway: &ConsumerKey,
        verifier_hash: &[u8],
        access_token_hash: Vec<u8>,
        now: i64,
    ) -> Result<State, TransactionError> {
        self.check_signer(gateway, now)?;
        if self.state.consent().is_some_and(|consent| consent.verifier_hash != verifier_hash) {
            return Err(TransactionError::Unknown);
        }
        let State::Approved { consent, chain_pem: Some(chain_pem) } = self.state.clone() else {
            return Err(self.state.refusal());
        };
        Ok(State::Exchanged { consent, chain_pem, access_token_hash })
    }

    /// Also gives the user and their certificate, which the next state no longer has.
    pub fn collect(
        &self,
        gateway: &ConsumerKey,
        now: i64,
    ) -> Result<(State, Username, String), TransactionError> {
        self.check_signer(gateway, now)?;
        let State::Exchanged { consent, chain_pem, .. } = self.state.clone() else {
            return Err(self.state.refusal());
        };
        Ok((State::Collected { consent: consent.clone() }, consent.username, chain_pem))
    }

    /// The user whose own page this transaction opens. A gateway's verifier must open nobody's.
    pub fn account_owner(&self, now: i64) -> Option<&Username> {
        let consent = self.state.consent().filter(|_| self.check_live(now).is_ok())?;
        matches!(self.purpose, Purpose::Account).then_some(&consent.username)
    }

    fn check_signer(&self, gateway: &ConsumerKey, now: i64) -> Result<(), TransactionError> {
        match &self.purpose {
            Purpose::Oauth1(request) if request.gateway.consumer_key == *gateway => {
                self.check_live(now)
            }
            _ => Err(TransactionError::Unknown),
        }
    }
}

impl State {
    /// Whether the user may still sign in or deny.
    pub fn is_open(&self) -> bool {
        matches!(self, Self::Pending { .. } | Self::SigningIn { .. })
    }

    pub fn attempts_left(&self) -> u32 {
        match self {
            Self::Pending { failures } | Self::SigningIn { failures, .. } => {
                MAX_FAILURES - failures
            }
            _ => 0,
        }
    }

    pub fn consent(&self) -> Option<&Consent> {
        match self {
            Self::Approved { consent, .. }
            | Self::Exchanged { consent, .. }
            | Self::Collected { consent } => Some(consent),
            _ => None,
        }
    }

    /// Why a step that needs another state is refused.
    fn refusal(&self) -> TransactionError {
        match self {
            Self::Pending { .. } | Self::SigningIn { .. } => TransactionError::NotApproved,
            Self::Approved { .. } | Self::Exchanged { .. } | Self::Collected { .. } => {
                TransactionError::Used
            }
            Self::Denied => TransactionError::Denied,
            Self::Exhausted => TransactionError::Exhausted,
        }
    }
}

#[cfg(test)]
mod tests;
