//! Whose fault a refusal is, given what the same server has said before.
//!
//! An unknown name must always get the answer that a real name with a wrong password would get.
//! Otherwise a stranger could learn which names exist.

use std::collections::HashSet;

use super::{
    login::LoginKind,
    refusal::{Cause, ErrorReply, Pam},
};
use crate::error::{BackendError, Expired, RetrieverRefusal};

const MAX_NAMES: usize = 10_000;

#[derive(Default)]
pub(super) struct History {
    /// Whether the server can find accounts, once it has shown either.
    lookups_work: Option<bool>,
    /// Names that the server has accepted. A failure to find one of these is the server's fault.
    accounts: HashSet<String>,
    /// The fault that real names are getting for their passwords.
    password_fault: Option<String>,
}

impl History {
    pub fn accepted(&mut self, kind: LoginKind, name: &str) {
        self.reached_account(kind);
        if self.accounts.len() < MAX_NAMES {
            self.accounts.insert(name.to_owned());
        }
    }

    pub fn judge(&mut self, kind: LoginKind, name: &str, refusal: ErrorReply) -> BackendError {
        let ErrorReply { cause, text } = refusal;
        if matches!(cause, Cause::Pam(pam) if pam != Pam::UnknownName) {
            self.reached_account(kind);
        }
        match kind {
            LoginKind::Password => self.judge_password(name, cause, text),
            LoginKind::Retriever => self.judge_retriever(name, cause, text),
        }
    }

    fn judge_password(&mut self, name: &str, cause: Cause, text: String) -> BackendError {
        let is_fault = match cause {
            Cause::Pam(Pam::Expired(what)) => return BackendError::Expired(what),
            Cause::StoredCredentialUnusable => return BackendError::Expired(Expired::Credential),
            Cause::WrongPassphrase => {
                self.reached_account(LoginKind::Password);
                return BackendError::WrongPassword;
            }
            Cause::Pam(Pam::WrongPassword | Pam::Denied) | Cause::Unrecognized => {
                return BackendError::WrongPassword;
            }
            Cause::Pam(Pam::Fault) | Cause::ServerFault => true,
            Cause::LookupFailed { suspicious } => self.is_lookup_broken(name, suspicious),
            Cause::NoUsableProof => self.is_lookup_broken(name, true),
            Cause::Pam(Pam::UnknownName) | Cause::UnknownName => false,
        };
        if is_fault {
            self.password_fault = Some(text);
        }
        // The server turns an unknown name away before it asks PAM, even while PAM is down.
        self.password_fault.clone().map_or(BackendError::WrongPassword, BackendError::SiteFault)
    }

    fn judge_retriever(&mut self, name: &str, cause: Cause, text: String) -> BackendError {
        match cause {
            Cause::Pam(_) => BackendError::RetrieverRefused(RetrieverRefusal::PamRequired),
            Cause::NoUsableProof => BackendError::RetrieverRefused(RetrieverRefusal::NotTrusted),
            Cause::ServerFault => BackendError::SiteFault(text),
            Cause::LookupFailed { suspicious } if self.is_lookup_broken(name, suspicious) => {
                BackendError::SiteFault(text)
            }
            _ => BackendError::Declined(text),
        }
    }

    fn reached_account(&mut self, kind: LoginKind) {
        self.lookups_work = Some(true);
        if kind == LoginKind::Password {
            self.password_fault = None;
        }
    }

    /// The name is forgotten, so that an account which has been deleted misleads us only once.
    fn is_lookup_broken(&mut self, name: &str, suspicious: bool) -> bool {
        let broken =
            self.accounts.remove(name) || self.lookups_work.map_or(suspicious, |work| !work);
        if broken {
            self.lookups_work = Some(false);
        }
        broken
    }
}

#[cfg(test)]
mod tests {
    use LoginKind::{Password, Retriever};

    use super::*;

    const SILENT: Cause = Cause::LookupFailed { suspicious: false };
    const NOISY: Cause = Cause::LookupFailed { suspicious: true };
    const WRONG: BackendError = BackendError::WrongPassword;

    fn fault() -> BackendError {
        BackendError::SiteFault("words".to_owned())
    }

    impl History {
        fn hear(&mut self, kind: LoginKind, name: &str, cause: Cause) -> BackendError {
            self.judge(kind, name, ErrorReply { cause, text: "words".to_owned() })
        }
    }

    #[test]
    fn each_cause_has_a_verdict_for_a_password_and_another_for_the_retriever() {
        let declined = || BackendError::Declined("words".to_owned());
        let pam_required = || BackendError::RetrieverRefused(RetrieverRefusal::PamRequired);
        let expired = Expired::Account;
        for (cause, password, retriever) in [
            (Cause::UnknownName, WRONG, declined()),
            (Cause::WrongPassphrase, WRONG, declined()),
            (Cause::Unrecognized, WRONG, declined()),
            (
                Cause::StoredCredentialUnusable,
                BackendError::Expired(Expired::Credential),
                declined(),
            ),
            (SILENT, WRONG, declined()),
            (NOISY, fault(), fault()),
            (Cause::ServerFault, fault(), fault()),
            (
                Cause::NoUsableProof,
                fault(),
                BackendError::RetrieverRefused(RetrieverRefusal::NotTrusted),
            ),
            (Cause::Pam(Pam::WrongPassword), WRONG, pam_required()),
            (Cause::Pam(Pam::UnknownName), WRONG, pam_required()),
            (Cause::Pam(Pam::Denied), WRONG, pam_required()),
            (Cause::Pam(Pam::Fault), fault(), pam_required()),
            (Cause::Pam(Pam::Expired(expired)), BackendError::Expired(expired), pam_required()),
        ] {
            assert_eq!(History::default().hear(Password, "a", cause), password, "{cause:?}");
            assert_eq!(History::default().hear(Retriever, "a", cause), retriever, "{cause:?}");
        }
    }

    #[test]
    fn an_unknown_name_gets_what_real_names_are_getting() {
        for verdict in [Cause::Pam(Pam::WrongPassword), Cause::WrongPassphrase] {
            let mut history = History::default();
            history.hear(Password, "alice", Cause::Pam(Pam::Fault));
            history.accepted(Retriever, "alice");
            for unknown in [Cause::UnknownName, Cause::Pam(Pam::UnknownName), SILENT] {
                assert_eq!(history.hear(Password, "zed", unknown), fault());
            }
            assert_eq!(history.hear(Password, "alice", verdict), WRONG);
            assert_eq!(history.hear(Password, "zed", Cause::UnknownName), WRONG);
        }
    }

    #[test]
    fn a_lookup_is_broken_from_when_it_loses_an_account_until_it_finds_one() {
        let mut history = History::default();
        history.accepted(Password, "alice");
        assert_eq!(history.hear(Password, "zed", NOISY), WRONG);
        assert_eq!(history.hear(Password, "alice", SILENT), fault());
        assert_eq!(history.hear(Retriever, "bob", SILENT), fault());
        history.accepted(Password, "bob");
        assert_eq!(history.hear(Password, "alice", SILENT), WRONG);
    }

    #[test]
    fn only_so_many_names_are_kept() {
        let mut history = History::default();
        (0..=MAX_NAMES).for_each(|name| history.accepted(Password, &name.to_string()));
        assert_eq!(history.accounts.len(), MAX_NAMES);
    }
}
