//! OAuth 2 grants. A grant is a user's consent, and outlives the transaction that made it.

use crate::{
    ConsumerKey, GrantId, Lifetime, Permission, Scope, Username,
    client::GrantClient,
    directory::PasswordChange,
    ledger::Parties,
    request::{Authorization, AuthorizationRequest},
    sign_in::{Authentication, Profile, SignInFacts},
    time::{DAY, MINUTE},
};

/// RFC 6749 §4.1.2 allows up to ten minutes.
pub const CODE_LIFE: i64 = 5 * MINUTE;
pub const ACCESS_TOKEN_LIFE: i64 = 15 * MINUTE;
/// How far an SSH server's clock may be from ours. A certificate starts this much early, and stays
/// on the revocation list this much late.
pub const SSH_SKEW: i64 = 5 * MINUTE;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub id: GrantId,
    /// The person who approved it, by the name that they had then.
    pub approver: Username,
    /// The account that its credentials are for, unless that is the approver's own.
    pub run_as: Option<SharedAccount>,
    pub client: GrantClient,
    pub scope: Scope,
    /// The authentication context that a provider reported.
    pub acr: Option<String>,
    /// Names the user's entry in the directory. The grant is that entry's, whoever has the name.
    pub entry_id: Option<String>,
    pub profile: Profile,
    pub sign_in: SignInFacts,
    pub created_at: i64,
    /// When its tokens stop working.
    pub expires_at: i64,
    /// When its tokens and its SSH certificates have all expired, and so nothing is left to revoke.
    pub revocable_until: i64,
}

/// An account that a grant acts as, in place of its approver's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SharedAccount {
    /// In lower case.
    pub name: Username,
    /// Names its entry in the directory, so that a later account of that name is not the grant's.
    pub entry_id: String,
}

impl Grant {
    /// When renewal stops, if the grant is renewable. It fails if that time has come.
    ///
    /// `renewal_days` is the gateway's present limit, so a limit that staff have lowered holds for
    /// older grants too.
    pub fn end(&self, renewal_days: u32, now: i64) -> Result<Option<i64>, GrantError> {
        let limit = self.created_at + i64::from(renewal_days) * DAY;
        let end = self.scope.has(&Permission::RENEWAL).then_some(self.expires_at.min(limit));
        if now >= end.unwrap_or(self.expires_at) { Err(GrantError::Expired) } else { Ok(end) }
    }

    /// OpenID Connect Core §12.2: it stays the same for as long as the grant lasts.
    pub fn subject(&self) -> &str {
        self.sign_in.subject.as_deref().unwrap_or(&self.approver)
    }

    pub fn is_older_than(&self, change: PasswordChange) -> bool {
        change
            .is_since(self.sign_in.password_changed.unwrap_or(PasswordChange::at(self.created_at)))
    }

    pub fn check_held_by(&self, caller: &ConsumerKey) -> Result<(), GrantError> {
        if self.client.is(caller) { Ok(()) } else { Err(GrantError::Unknown) }
    }

    /// What the ledger says of it.
    pub fn parties(&self) -> Parties {
        Parties {
            username: Some(self.approver.clone()),
            run_as: self.run_as.as_ref().map(|account| account.name.clone()),
            gateway: Some(self.client.to_ref()),
            grant: Some(self.id.clone()),
            ..Parties::default()
        }
    }

    /// The scope of the access token that a refresh buys.
    pub fn narrowed_to(&self, requested: Option<Scope>) -> Result<Scope, GrantError> {
        // Unknown names were dropped, so an empty scope is one that named nothing that we know.
        // Many clients ask every site for these two.
        let requested = requested.map(|scope| {
            let scope =
                scope.without_unavailable(&[Permission::PROFILE, Permission::EMAIL], &self.scope);
            // A refresh does not narrow a service's part. An exchange does.
            let asked = self
                .scope
                .iter()
                .filter(|it| it.service().is_some_and(|id| scope.services().contains(&id)));
            let mut kept = scope.clone().only(|it| it.service().is_none());
            kept.extend(asked.cloned());
            kept
        });
        match requested.filter(|scope| !scope.is_empty()) {
            None => Ok(self.scope.clone()),
            Some(scope) if !self.scope.covers(&scope) => Err(GrantError::Wider(self.scope.clone())),
            Some(scope) if !scope.is_useful() => Err(GrantError::Useless),
            Some(scope) => Ok(scope),
        }
    }
}

/// A grant, with what is needed to redeem its code.
#[derive(Clone, Debug)]
pub struct GrantRecord {
    pub grant: Grant,
    /// The longest X.509 lifetime that the sign-in page named.
    pub max_lifetime: Lifetime,
    pub code: Code,
    pub code_hash: Vec<u8>,
    /// The hash of the part that all its refresh tokens share. Absent until the code has been used.
    pub family_hash: Option<Vec<u8>>,
}

impl GrantRecord {
    /// What a user's approval of a request makes.
    pub fn new(
        id: GrantId,
        AuthorizationRequest { client, authorization, max_lifetime, device, .. }: AuthorizationRequest,
        approver: Username,
        how: &Authentication,
        verifier_hash: Vec<u8>,
        now: i64,
    ) -> Self {
        let Authorization {
            scope,
            redirect_uri,
            code_challenge,
            nonce,
            renew_until,
            computer,
            run_as,
            ..
        } = authorization;
        let scope = scope.without_clusters(&how.closed_clusters);
        let expires_at = renew_until.unwrap_or(now + CODE_LIFE + ACCESS_TOKEN_LIFE);
        let entry_id = how.run_as.as_ref().map_or_else(String::new, |entry| entry.id.clone());
        let grant = Grant {
            id,
            approver,
            run_as: run_as.map(|name| SharedAccount { name, entry_id }),
            client: GrantClient::new(client, computer.map(|computer| computer.binding)),
            acr: how.acr.clone(),
            entry_id: how.entry_id.clone(),
            profile: how.profile.clone().within(&scope),
            sign_in: how.facts.clone(),
            scope,
            created_at: now,
            expires_at,
            revocable_until: expires_at,
        };
        Self {
            grant,
            max_lifetime,
            code: Code { made_at: now, redirect_uri, challenge: code_challenge, nonce },
            code_hash: device.map_or(verifier_hash, |codes| codes.device_code_hash),
            family_hash: None,
        }
    }
}

/// What a grant's authorization code is tied to.
#[derive(Clone, Debug)]
pub struct Code {
    pub made_at: i64,
    pub redirect_uri: String,
    pub challenge: Option<String>,
    pub nonce: Option<String>,
}

impl Code {
    /// `challenge` is the one that the request's verifier gives, if it has a verifier.
    pub fn check(
        &self,
        redirect_uri: &str,
        challenge: Option<&str>,
        now: i64,
    ) -> Result<(), GrantError> {
        if now >= self.made_at + CODE_LIFE {
            return Err(GrantError::CodeExpired);
        }
        if redirect_uri != self.redirect_uri {
            return Err(GrantError::OtherRedirectUri);
        }
        match (self.challenge.as_deref(), challenge) {
            // RFC 9700 §2.1.1: someone may have removed the challenge on its way here.
            (None, Some(_)) => Err(GrantError::UnexpectedVerifier),
            (Some(_), None) => Err(GrantError::MissingVerifier),
            (expected, given) if expected != given => Err(GrantError::WrongVerifier),
            _ => Ok(()),
        }
    }
}

/// Why a code or token does not work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum GrantError {
    /// Another gateway's token gets the same answer as one that never existed.
    #[error("The code or token is not known. It may have expired.")]
    Unknown,
    #[error("This grant has been ended. The user must approve a new request.")]
    Ended,
    #[error("This grant has expired. The user must approve a new request.")]
    Expired,
    #[error("This code has expired: it lasts 5 minutes.")]
    CodeExpired,
    #[error("redirect_uri differs from the authorization request's.")]
    OtherRedirectUri,
    #[error("code_verifier does not match the code_challenge.")]
    WrongVerifier,
    #[error("code_verifier was sent, but the authorization request had no code_challenge.")]
    UnexpectedVerifier,
    #[error("code_verifier is missing, but the authorization request had a code_challenge.")]
    MissingVerifier,
    #[error("This {0} was already used, so the grant has ended.")]
    Reused(&'static str),
    #[error("This access token has had its one credential of this kind.")]
    Spent,
    #[error("The grant ended, or the request lapsed, while the CA worked.")]
    Interrupted,
    #[error("The grant has just lost a cluster. Renew it, and ask again.")]
    Narrowed,
    #[error(
        "This site's record of the grant cannot be trusted. The user must approve a new request."
    )]
    BadSeal,
    #[error(
        "The SSH terms have changed since the user approved them. The user must approve a new request."
    )]
    TermsChanged,
    #[error("The user approved only: {0}.")]
    Wider(Scope),
    #[error("A token with only that scope would be good for nothing.")]
    Useless,
    #[error("This token lacks the scope {0}.")]
    Lacks(Permission),
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ledger::ClientRef, personal::KeyBinding};

    fn grant(scope: &str) -> Grant {
        Grant {
            id: [0; 16].into(),
            approver: "alice".parse().unwrap(),
            run_as: None,
            client: GrantClient::Gateway(ClientRef {
                consumer_key: "ours".parse().unwrap(),
                name: "Ours".into(),
            }),
            scope: Scope::from_names(scope),
            acr: None,
            entry_id: None,
            profile: Profile::default(),
            sign_in: SignInFacts::default(),
            created_at: DAY,
            expires_at: 8 * DAY,
            revocable_until: 8 * DAY,
        }
    }

    #[test]
    fn a_grant_ends_at_the_earlier_of_its_own_end_and_the_gateways_limit() {
        let renewable = grant("ssh offline_access");
        assert_eq!(renewable.end(30, DAY), Ok(Some(8 * DAY)));
        assert_eq!(renewable.end(2, 3 * DAY - 1), Ok(Some(3 * DAY)));
        assert_eq!(renewable.end(2, 3 * DAY), Err(GrantError::Expired));
        assert_eq!(grant("ssh").end(0, 2 * DAY), Ok(None));
    }

    #[test]
    fn an_approval_makes_a_grant_of_what_was_asked_less_the_closed_clusters() {
        let wanted = grant("ssh:a email");
        let request = AuthorizationRequest {
            client: wanted.client.to_ref(),
            callback: String::new(),
            authorization: Authorization {
                scope: Scope::from_names("ssh:a ssh:b email"),
                redirect_uri: "back".into(),
                ..Authorization::default()
            },
            max_lifetime: Lifetime::from_seconds(60).unwrap(),
            device: None,
        };
        let how = Authentication {
            profile: Profile {
                name: Some("Alice".into()),
                email: Some("alice@example.org".into()),
            },
            closed_clusters: vec!["b".parse().unwrap()],
            ..Authentication::default()
        };
        let made = GrantRecord::new(
            wanted.id.clone(),
            request,
            wanted.approver.clone(),
            &how,
            Vec::new(),
            7,
        )
        .grant;
        assert_eq!((&made.scope, made.expires_at), (&wanted.scope, 7 + 1200));
        assert_eq!(
            made.profile.clone().claims().collect::<Vec<_>>(),
            [("email", "alice@example.org".to_owned())]
        );
        let Parties { username, gateway, grant, .. } = made.parties();
        assert_eq!(
            (username, gateway, grant),
            (Some(wanted.approver), Some(wanted.client.to_ref()), Some(wanted.id))
        );
    }

    #[test]
    fn a_grant_is_older_than_any_change_of_password_that_it_does_not_know_of() {
        let (mut grant, at) = (grant("ssh"), PasswordChange::at);
        assert!(!grant.is_older_than(at(DAY)) && grant.is_older_than(at(DAY + 1)));
        grant.sign_in.password_changed = Some(at(5));
        assert!(!grant.is_older_than(at(5)) && grant.is_older_than(at(6)));
    }

    #[test]
    fn only_its_own_gateway_holds_a_grant() {
        let holds = |grant: &Grant, key: &str| grant.check_held_by(&key.parse().unwrap()).is_ok();
        let keys = ["ours", "theirs", ConsumerKey::COMPUTERS];
        assert_eq!(keys.map(|key| holds(&grant("ssh"), key)), [true, false, false]);

        let public = ClientRef { consumer_key: ConsumerKey::of_computers(), name: String::new() };
        let binding = KeyBinding { fingerprint: "SHA256:a".into(), source_network: None };
        for binding in [None, Some(binding)] {
            let is_tied = binding.is_some();
            let personal =
                Grant { client: GrantClient::new(public.clone(), binding), ..grant("ssh") };
            assert_eq!(keys.map(|key| holds(&personal, key)), [false, false, is_tied]);
        }
    }

    #[test]
    fn a_refresh_may_narrow_the_scope_but_not_to_nothing() {
        let grant = grant("openid ssh offline_access");
        let narrowed = |names| grant.narrowed_to(Some(Scope::from_names(names)));
        assert_eq!(narrowed("ssh email"), Ok(Scope::from_names("ssh")));
        assert_eq!(narrowed("edu.uiuc.ncsa.myproxy").as_ref(), Ok(&grant.scope));
        assert_eq!(narrowed("offline_access"), Err(GrantError::Useless));
        assert!(matches!(narrowed("edu.uiuc.ncsa.myproxy.getcert"), Err(GrantError::Wider(_))));
    }

    #[test]
    fn a_code_needs_its_redirect_uri_and_a_verifier_exactly_if_it_had_a_challenge() {
        let plain = Code { made_at: 10, redirect_uri: "back".into(), challenge: None, nonce: None };
        let pkce = Code { challenge: Some("right".into()), ..plain.clone() };
        assert_eq!(plain.check("back", None, CODE_LIFE + 9), Ok(()));
        assert_eq!(plain.check("back", None, CODE_LIFE + 10), Err(GrantError::CodeExpired));
        assert_eq!(plain.check("other", None, 10), Err(GrantError::OtherRedirectUri));
        assert_eq!(plain.check("back", Some("right"), 10), Err(GrantError::UnexpectedVerifier));
        assert_eq!(pkce.check("back", Some("right"), 10), Ok(()));
        assert_eq!(pkce.check("back", Some("wrong"), 10), Err(GrantError::WrongVerifier));
        assert_eq!(pkce.check("back", None, 10), Err(GrantError::MissingVerifier));
    }
}
