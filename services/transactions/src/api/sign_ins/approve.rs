//! The end of an attempt whose user has proved who they are.

use std::mem;

use gatepass_database::DbTransaction;
use gatepass_model::{
    Invalid, Username,
    directory::DirectoryUser,
    ledger::{Entry, EntryKind, IssuedCertificate, Parties},
    request::Purpose,
    sign_in::{Authentication, SignInMethod},
    transaction::{Consent, TransactionError},
};
use gatepass_proto::{
    Fault, Reason,
    transactions::{self as pb, Approval},
};
use gatepass_secrets::token;
use sea_orm::DbErr;

use crate::{
    api::{attempts, directory_users},
    store::{
        Attempt, Caps, Grants, Ledger, Lookup, StoredTransaction, Suspensions, Transactions, Which,
    },
};

/// Who is signing in, and on which copy of the sign-in page.
pub struct SignInForm {
    pub token: String,
    page_secret: String,
    pub username: Username,
    /// It is set if the directory has an entry with that name.
    pub user: Option<DirectoryUser>,
}

impl TryFrom<pb::SignInForm> for SignInForm {
    type Error = Invalid;

    fn try_from(
        pb::SignInForm { token, page_secret, username, user }: pb::SignInForm,
    ) -> Result<Self, Invalid> {
        if !token::is_secret(&page_secret) {
            return Err(Invalid::new(
                "page_secret",
                "The sign-in form was damaged. Please try again.",
            ));
        }
        Ok(Self {
            token,
            page_secret,
            username: username.parse()?,
            user: user.map(TryInto::try_into).transpose()?,
        })
    }
}

impl SignInForm {
    pub async fn is_suspended(&self, db: &DbTransaction) -> Result<bool, DbErr> {
        Suspensions(db).has(&self.username, self.user.as_ref()).await
    }

    /// What this very form was given before, if it has already signed in.
    pub fn earlier_approval(&self, stored: &StoredTransaction) -> Option<Approval> {
        let consent = stored.transaction.state.consent()?;
        Some(self.approval(stored))
            .filter(|approval| token::hash(&approval.verifier) == consent.verifier_hash)
    }

    /// Only the verifier's hash is stored, yet a second click needs the verifier itself. So it is
    /// derived from a secret that only the page which signed in has, and which is never stored.
    pub fn approval(&self, stored: &StoredTransaction) -> Approval {
        Approval {
            verifier: token::derive(
                &self.page_secret,
                &[&stored.salt, self.token.as_bytes(), self.username.as_bytes()],
            ),
            seal: stored.seal.clone(),
            ..pb::ApprovalRequest::from(stored.transaction.request()).into()
        }
    }
}

pub struct Approving<'a> {
    pub db: &'a DbTransaction,
    pub caps: &'a Caps,
    pub mails_new_grants: bool,
    pub attempt_id: &'a str,
    /// Absent if it has lapsed, or if this call is a repeat.
    pub attempt: Option<&'a Attempt>,
    pub form: SignInForm,
    pub now: i64,
}

/// The inner error is a refusal, which is committed like a success.
type Answer = Result<Result<Approval, Fault>, DbErr>;

impl Approving<'_> {
    /// The certificate goes on the ledger even when the transaction can no longer deliver it.
    pub async fn with_certificate(
        &self,
        mut certificate: IssuedCertificate,
        method: Option<SignInMethod>,
    ) -> Answer {
        let stored = Transactions(self.db).find(Lookup::Token(&self.form.token)).await?;
        let parties = self.parties(stored.as_ref(), method);
        let answer = self
            .approve(stored.as_ref(), Some(mem::take(&mut certificate.chain_pem)), None, &parties)
            .await?;
        Ledger(self.db)
            .append_certificate(self.attempt_id, certificate, parties, answer.is_ok(), self.now)
            .await?;
        Ok(self.or_earlier(answer, stored.as_ref()))
    }

    pub async fn without_certificate(&self, mut how: Authentication) -> Answer {
        let projects = mem::take(&mut how.projects);
        let stored = Transactions(self.db).find(Lookup::Token(&self.form.token)).await?;
        let parties = self.parties(stored.as_ref(), how.method.clone());
        let answer = self.approve(stored.as_ref(), None, how.run_as.as_deref(), &parties).await?;
        if let (Ok(approval), Some(stored)) = (&answer, &stored)
            && let Purpose::Oauth2(request) = stored.transaction.purpose.clone()
        {
            let grant = Grants(self.db)
                .create(request, &self.form.username, &approval.verifier, how, parties, self.now)
                .await?;
            if self.mails_new_grants {
                grant.tell_user(self.db).await?;
            }
        }
        if let (Ok(_), Some(stored)) = (&answer, &stored)
            && matches!(stored.transaction.purpose, Purpose::Account)
        {
            Transactions(self.db).start_session(stored, &projects, self.now).await?;
        }
        Ok(self.or_earlier(answer, stored.as_ref()))
    }

    /// For a user whose account is not in good standing.
    pub async fn refuse(&self, detail: String, method: Option<SignInMethod>) -> Result<(), DbErr> {
        let Some(attempt) = self.attempt else { return Ok(()) };
        let stored = Transactions(self.db).find(Lookup::Token(&self.form.token)).await?;
        let parties = self.parties(stored.as_ref(), method);
        Ledger(self.db)
            .append(Entry::new(self.now, EntryKind::FailedSignIn, parties, detail))
            .await?;
        attempts::release(self.db, attempt, false).await
    }

    async fn approve(
        &self,
        stored: Option<&StoredTransaction>,
        chain_pem: Option<String>,
        shared: Option<&DirectoryUser>,
        parties: &Parties,
    ) -> Answer {
        let Some(stored) = stored else { return Ok(Err(TransactionError::Unknown.into())) };
        let suspension = self.suspension(parties.run_as.as_ref(), shared).await?;
        self.note_users(shared).await?;
        let approval = self.form.approval(stored);
        let consent = Consent {
            username: self.form.username.clone(),
            verifier_hash: token::hash(&approval.verifier),
        };
        let refusal =
            match stored.transaction.approve(self.attempt_id, consent, chain_pem, self.now) {
                // The issuer asks for no certificate for a suspended user, so the outcome may not fit.
                Ok(_) | Err(TransactionError::WrongOutcome)
                    if let Some((detail, message)) =
                        suspension.as_ref().filter(|_| self.attempt.is_some()) =>
                {
                    let entry =
                        Entry::new(self.now, EntryKind::FailedSignIn, parties.clone(), *detail);
                    Ledger(self.db).append(entry).await?;
                    Fault::new(
                        Reason::UserSuspended,
                        format!("{message} Please contact this site's support."),
                    )
                }
                Err(error) => error.into(),
                Ok(_) if self.attempt.is_none() => TransactionError::Interrupted.into(),
                Ok(_) if let Err(full) = self.admit_grant(stored).await? => full,
                Ok(next) => {
                    // Only a denial can take a transaction from the attempt that holds it.
                    let won = Transactions(self.db).advance(stored, next).await?;
                    return Ok(if won {
                        Ok(approval)
                    } else {
                        Err(TransactionError::Denied.into())
                    });
                }
            };
        if let Some(attempt) = self.attempt {
            attempts::release(self.db, attempt, false).await?;
        }
        Ok(Err(refusal))
    }

    /// Gives what the ledger and the user are told, if either account is suspended.
    async fn suspension(
        &self,
        run_as: Option<&Username>,
        shared: Option<&DirectoryUser>,
    ) -> Result<Option<(&'static str, String)>, DbErr> {
        if self.form.is_suspended(self.db).await? {
            let message = "This account has been suspended here.".to_owned();
            return Ok(Some(("The user is suspended.", message)));
        }
        let Some(name) = run_as else { return Ok(None) };
        Ok(Suspensions(self.db).has(name, shared).await?.then(|| {
            (
                "The shared account is suspended.",
                format!("The account {name} has been suspended here."),
            )
        }))
    }

    async fn admit_grant(&self, stored: &StoredTransaction) -> Result<Result<(), Fault>, DbErr> {
        let Purpose::Oauth2(request) = &stored.transaction.purpose else { return Ok(Ok(())) };
        let client = &request.client.consumer_key;
        self.caps.admit_grant(self.db, client, &self.form.username, self.now).await
    }

    /// This comes before anything of this sign-in is on the ledger, which is then the user's own.
    async fn note_users(&self, shared: Option<&DirectoryUser>) -> Result<(), DbErr> {
        let Some(user) = self.form.user.as_ref().filter(|_| self.attempt.is_some()) else {
            return Ok(());
        };
        // The name's new owner must not find its last owner's grants on their page.
        let earlier_owners = [Which::Named(&user.account), Which::TiedToAnother(user)];
        let why = "the directory says that the name now belongs to another entry";
        Grants(self.db).end(&earlier_owners, None, why, self.now).await?;
        let both: Vec<_> = [user].into_iter().chain(shared).cloned().collect();
        directory_users::note(self.db, &both, self.now).await
    }

    /// The name has been proved by now, so it is not a mistyped password.
    fn parties(&self, stored: Option<&StoredTransaction>, method: Option<SignInMethod>) -> Parties {
        let known = match (self.attempt, stored) {
            (Some(attempt), _) => attempt.parties.clone(),
            (None, Some(stored)) => stored.transaction.purpose.parties(),
            (None, None) => Parties::default(),
        };
        Parties {
            username: Some(self.form.username.clone()),
            run_as: stored.and_then(|stored| stored.transaction.purpose.run_as().cloned()),
            method: method.or(known.method),
            ..known
        }
    }

    fn or_earlier(
        &self,
        answer: Result<Approval, Fault>,
        stored: Option<&StoredTransaction>,
    ) -> Result<Approval, Fault> {
        answer.or_else(|fault| {
            stored.and_then(|stored| self.form.earlier_approval(stored)).ok_or(fault)
        })
    }
}
