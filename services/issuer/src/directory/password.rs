//! Checking a password, by binding as its user.

use std::time::Duration;

use anyhow::anyhow;
use gatepass_secrets::token;
use gatepass_telemetry::traces;
use ldap3::{LdapResult, asn1, controls::RawControl};
use secrecy::ExposeSecret;
use tokio::time::timeout;

use super::{Directory, product::PASSWORD_POLICY, server::Server, session::describe};
use crate::{
    error::{BackendError, Expired},
    identity::PasswordChecker,
    sequence::Guess,
};

/// Long enough for a second factor behind the directory.
const BIND_TIMEOUT: Duration = Duration::from_secs(45);
/// 389 adds this control to a bind whose password has expired or must be changed.
const EXPIRY_NOTICE: &str = "2.16.840.1.113730.3.4.4";

#[tonic::async_trait]
impl PasswordChecker for Directory {
    async fn check(&self, guess: &Guess) -> Result<(), BackendError> {
        // The guess is counted against this name, so it must not reach an entry with another.
        let entry = self
            .find(guess.username())
            .await?
            .filter(|entry| entry.account().as_ref() == Some(guess.username()));
        let Some(entry) = entry else {
            // An unknown name takes the same steps, with a password that is nobody's. Anyone can
            // cause this bind, so its answer says nothing of the server's health.
            let _ = self
                .bind(
                    &format!("cn={},{}", token::id(), self.config.base),
                    &token::secret(),
                    |_, _| {},
                )
                .await;
            return Err(BackendError::WrongPassword);
        };
        self.bind(entry.dn(), guess.secret().expose_secret(), Server::note_failed_bind).await?;
        if entry.password_has_expired(self.clock.now()) {
            return Err(BackendError::Expired(Expired::Password));
        }
        Ok(())
    }
}

impl Directory {
    async fn bind(
        &self,
        dn: &str,
        password: &str,
        failed: fn(&Server, &anyhow::Error),
    ) -> Result<(), BackendError> {
        let mut failure = anyhow!("no server was asked");
        for server in self.servers_in_order(Server::is_down_for_binds) {
            let mut connection = match server.connect_for_bind().await {
                Ok(connection) => connection,
                Err(error) => {
                    failure = error;
                    continue;
                }
            };
            let policy = RawControl { ctype: PASSWORD_POLICY.to_owned(), crit: false, val: None };
            let bind = timeout(
                BIND_TIMEOUT,
                connection.ldap.with_controls(policy).simple_bind(dn, password),
            );
            let Ok(Ok(result)) = traces::calling("LDAP bind", &server.url.to_string(), bind).await
            else {
                // It may have acted on the password, so sending it on could lock the account.
                let error = anyhow!("it did not answer a user's bind");
                failed(server, &error);
                return Err(super::fault(error));
            };
            if let Some(verdict) = verdict(&result) {
                return verdict;
            }
            failure = anyhow!("it cannot check passwords: {}", describe(&result));
            failed(server, &failure);
        }
        Err(super::fault(failure))
    }
}

/// Returns `None` if the server has failed. The codes are in RFC 4511, appendix A.
fn verdict(result: &LdapResult) -> Option<Result<(), BackendError>> {
    // Servers say these things only to someone who has the right password.
    let says = |words: &[&str]| words.iter().any(|word| result.text.contains(word));
    let must_change = control(result, EXPIRY_NOTICE).is_some() || policy_says_expired(result);
    Some(match result.rc {
        0 | 49 if must_change => Err(BackendError::Expired(Expired::Password)),
        0 => Ok(()),
        49 if says(&["data 532,", "data 773,", "password expired"]) => {
            Err(BackendError::Expired(Expired::Password))
        }
        49 if says(&["data 533,", "data 701,"]) => Err(BackendError::Expired(Expired::Account)),
        49 if says(&["data 530,", "data 531,"]) => Err(BackendError::Restricted),
        // 48 is for an entry with no password. 389 gives 19 and 53 for one that is locked.
        19 | 48 | 49 => Err(BackendError::WrongPassword),
        53 if says(&["inactivated", "locked", "Too many failed", "expired"]) => {
            Err(BackendError::WrongPassword)
        }
        _ => return None,
    })
}

/// The policy control has a `warning [0]` and an `error [1]`.
fn policy_says_expired(result: &LdapResult) -> bool {
    const PASSWORD_EXPIRED: u8 = 0;
    const CHANGE_AFTER_RESET: u8 = 2;
    const GRACE_LOGINS_LEFT: u64 = 1;
    let value =
        control(result, PASSWORD_POLICY).and_then(|it| asn1::parse_tag(it.val.as_ref()?).ok());
    let parts = value.and_then(|(_, value)| value.expect_constructed()).unwrap_or_default();
    parts.into_iter().any(|part| match (part.id, part.payload) {
        (0, asn1::PL::C(warning)) => warning.iter().any(|it| it.id == GRACE_LOGINS_LEFT),
        (1, asn1::PL::P(error)) => matches!(error[..], [PASSWORD_EXPIRED | CHANGE_AFTER_RESET]),
        _ => false,
    })
}

fn control<'a>(result: &'a LdapResult, oid: &str) -> Option<&'a RawControl> {
    result.ctrls.iter().map(|control| &control.1).find(|control| control.ctype == oid)
}

#[cfg(test)]
mod tests {
    use ldap3::controls::Control;

    use super::*;

    #[test]
    fn only_an_answer_about_the_password_is_a_verdict() {
        let wrong = || Some(Err(BackendError::WrongPassword));
        let expired = |what| Some(Err(BackendError::Expired(what)));
        for (rc, text, policy, expected) in [
            (0, "", &[][..], Some(Ok(()))),
            (0, "", &[0x30, 5, 0xa0, 3, 0x80, 1, 9], Some(Ok(()))),
            (0, "", &[0x30, 5, 0xa0, 3, 0x81, 1, 0], expired(Expired::Password)),
            (0, "", &[0x30, 3, 0x81, 1, 2], expired(Expired::Password)),
            (49, "", &[0x30, 3, 0x81, 1, 0], expired(Expired::Password)),
            (49, "", &[0x30, 3, 0x81, 1, 1], wrong()),
            (49, "AcceptSecurityContext error, data 52e, v1db1", &[], wrong()),
            (49, "AcceptSecurityContext error, data 775, v1db1", &[], wrong()),
            (49, "AcceptSecurityContext error, data 701, v1db1", &[], expired(Expired::Account)),
            (
                49,
                "AcceptSecurityContext error, data 531, v1db1",
                &[],
                Some(Err(BackendError::Restricted)),
            ),
            (53, "Account inactivated. Contact system administrator.", &[], wrong()),
            (53, "operation not supported within naming context", &[], None),
            (10, "", &[], None),
            (51, "", &[], None),
        ] {
            let control = RawControl {
                ctype: PASSWORD_POLICY.to_owned(),
                crit: false,
                val: Some(policy.into()),
            };
            let result = LdapResult {
                rc,
                matched: String::new(),
                text: text.into(),
                refs: vec![],
                ctrls: vec![Control(None, control)],
            };
            assert_eq!(verdict(&result), expected, "{rc} {text}");
        }
    }
}
