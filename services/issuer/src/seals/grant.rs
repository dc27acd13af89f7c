//! A grant's seal: what the user approved, kept where only an issuer can read or make it.
//!
//! A seal is a byte that says how it came about, and then the encrypted `SealedGrant`. Each token
//! carries a tag from a key inside the seal, so a store cannot point a token at another grant.

use anyhow::Result;
use aws_lc_rs::signature::Ed25519KeyPair;
use gatepass_model::{
    Permission, Terms,
    grant::{ACCESS_TOKEN_LIFE, Grant, GrantError, GrantRecord},
    oauth2::{AccessToken, RefreshToken, SHORT_TAG, TokenSecret},
    text::non_empty,
    time::MINUTE,
};
use gatepass_proto::{
    convert::{optional_time, or_empty, released_terms, required, sealed_terms},
    issuer as pb,
    transactions::{Code, InspectRequest},
};
use gatepass_secrets::token;
use prost::Message;

use super::keys::{SealingKey, SealingKeys};
use crate::signers::resources::SignedToken;

const APPROVED: u8 = 1;
const ADOPTED: u8 = 2;
/// How far the clocks of the issuer and of the transactions service may be apart.
pub(crate) const SKEW: i64 = MINUTE;

pub(crate) struct SealedGrant {
    pub record: GrantRecord,
    pub terms: Terms,
    token_key: Vec<u8>,
    /// Set if the grant is older than its seal.
    adopted_at: Option<i64>,
    /// The secret of each of its tokens begins with the first digits of its id.
    tokens_name_grant: bool,
}

/// What a gateway has presented for a grant.
#[derive(Clone, Copy)]
pub(crate) enum Presented<'a> {
    Code(&'a Code),
    RefreshToken(&'a RefreshToken),
    AccessToken(&'a AccessToken),
    ResourceToken(&'a SignedToken),
}

impl Presented<'_> {
    /// All that a store is shown of it.
    pub fn for_store(self) -> InspectRequest {
        let mut request = InspectRequest::default();
        match self {
            Self::Code(code) => request.code.push_str(&code.code),
            Self::RefreshToken(token) => request.refresh_token.push_str(&token.secret),
            Self::AccessToken(token) => request.access_token.push_str(&token.secret),
            Self::ResourceToken(token) => request.grant_id.push_str(token.grant()),
        }
        request
    }
}

/// How a stored grant differs from its seal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Mismatch {
    #[error("it has no seal")]
    Unsealed,
    #[error("no key of this issuer made its seal")]
    Unreadable,
    #[error("its seal is for another grant, user, gateway or key")]
    Parties,
    #[error("it allows more than its seal")]
    Wider,
    #[error("the code or token was not made for it")]
    Token,
    #[error("the code or token has expired")]
    Expired,
    /// Anyone can change their own token's tag, so this alone is no sign of tampering.
    #[error("the token's tag is wrong")]
    Damaged,
}

impl SealedGrant {
    pub fn approved(record: GrantRecord, terms: Terms) -> Self {
        Self {
            record,
            terms,
            token_key: token::random::<32>().into(),
            adopted_at: None,
            tokens_name_grant: true,
        }
    }

    /// For a grant from before the site sealed any, which is taken as the store has it.
    pub fn adopted(record: GrantRecord, terms: Terms, now: i64) -> Self {
        Self { adopted_at: Some(now), tokens_name_grant: false, ..Self::approved(record, terms) }
    }

    pub fn is_adopted(seal: &[u8]) -> bool {
        seal.first() == Some(&ADOPTED)
    }

    pub fn seal(&self, key: &SealingKey) -> Result<Vec<u8>> {
        let message = pb::SealedGrant {
            record: Some(self.record.clone().into()),
            terms: released_terms(&self.terms),
            approved_terms: Some(self.terms.clone().into()),
            token_key: self.token_key.clone(),
            adopted_at: self.adopted_at.unwrap_or(0),
            tokens_name_grant: self.tokens_name_grant,
        };
        let label = if self.adopted_at.is_some() { ADOPTED } else { APPROVED };
        Ok([vec![label], key.encrypt(label, message.encode_to_vec())?].concat())
    }

    pub fn open(seal: &[u8], keys: &SealingKeys) -> Result<Self, Mismatch> {
        let (&label, sealed) = seal.split_first().ok_or(Mismatch::Unsealed)?;
        let read = || {
            let message = pb::SealedGrant::decode(&*keys.decrypt(label, sealed)?).ok()?;
            Some(Self {
                record: required("record", message.record).ok()?,
                terms: sealed_terms(message.approved_terms, &message.terms).ok()?,
                token_key: message.token_key,
                adopted_at: optional_time(message.adopted_at),
                tokens_name_grant: message.tokens_name_grant,
            })
        };
        read().ok_or(Mismatch::Unreadable)
    }

    /// The grant as it was approved, less whatever the store has taken from it since.
    pub fn limit(&self, stored: Grant) -> Result<Grant, Mismatch> {
        let sealed = self.record.grant.clone();
        let same_parties = [
            stored.id == sealed.id,
            stored.approver == sealed.approver,
            stored.run_as == sealed.run_as,
            stored.client.to_ref().consumer_key == sealed.client.to_ref().consumer_key,
            stored.client.binding() == sealed.client.binding(),
            // A grant from before the site had a directory is tied to its entry later.
            sealed.entry_id.is_none() || stored.entry_id == sealed.entry_id,
        ];
        if same_parties.contains(&false) {
            return Err(Mismatch::Parties);
        }
        // Only a renewable grant keeps its credentials within its end.
        let renews = |grant: &Grant| grant.scope.has(&Permission::RENEWAL);
        if !sealed.scope.covers(&stored.scope)
            || renews(&stored) != renews(&sealed)
            || stored.expires_at > sealed.expires_at + SKEW
        {
            return Err(Mismatch::Wider);
        }
        Ok(Grant {
            scope: stored.scope,
            entry_id: stored.entry_id,
            created_at: stored.created_at.min(sealed.created_at),
            expires_at: stored.expires_at.min(sealed.expires_at),
            ..sealed
        })
    }

    pub fn check(&self, presented: Presented<'_>, now: i64) -> Result<(), Mismatch> {
        let GrantRecord { code, code_hash, family_hash, .. } = &self.record;
        let has_tag = |secret, tag: &str, expires_at| {
            let whole = self.tag(secret, expires_at);
            token::same(&whole, tag)
                || expires_at.is_none() && token::same(&whole[..SHORT_TAG], tag)
        };
        let secret = match presented {
            Presented::Code(given) => {
                let challenge = non_empty(&*given.code_verifier).map(token::pkce_challenge);
                let is_ours = token::hash(&given.code) == *code_hash;
                return match code.check(&given.redirect_uri, challenge.as_deref(), now - SKEW) {
                    Ok(()) if is_ours => Ok(()),
                    Err(GrantError::CodeExpired) if is_ours => Err(Mismatch::Expired),
                    _ => Err(Mismatch::Token),
                };
            }
            Presented::ResourceToken(token) => {
                return (*token.grant() == self.record.grant.id)
                    .then_some(())
                    .ok_or(Mismatch::Token);
            }
            // Only an adopted grant's seal has its family.
            Presented::RefreshToken(RefreshToken { secret, tag }) => {
                if has_tag(secret, tag, None) || *family_hash == Some(token::hash(secret.family()))
                {
                    return Ok(());
                }
                secret
            }
            Presented::AccessToken(AccessToken { secret, tag, expires_at }) => {
                if self.adopted_at.is_some_and(|at| now < at + ACCESS_TOKEN_LIFE + SKEW) {
                    return Ok(());
                }
                if let Some(end) = expires_at.filter(|&end| has_tag(secret, tag, Some(end))) {
                    return if now - SKEW < end { Ok(()) } else { Err(Mismatch::Expired) };
                }
                secret
            }
        };
        // The store has found this grant by the secret, so the holder cannot have changed that. But the
        // store also reads past a prefix of the wrong kind.
        let is_anothers =
            secret.grant_hint().is_some_and(|hint| !self.record.grant.id.starts_with(hint));
        Err(if self.tokens_name_grant && is_anothers { Mismatch::Token } else { Mismatch::Damaged })
    }

    /// It signs the list of clusters for a computer. No rotation changes it, since a seal keeps its contents.
    pub fn clusters_key(&self) -> Result<Ed25519KeyPair> {
        // A tag is derived from two parts and this from one, so no token gives it away.
        let seed = token::hash(token::derive(&self.token_key, &[b"clusters"]));
        Ok(Ed25519KeyPair::from_seed_unchecked(&seed)?)
    }

    /// An access token's tag covers its end, so it cannot be made to last, or to pass for a refresh token.
    pub fn tag(&self, secret: &TokenSecret, expires_at: Option<i64>) -> String {
        let end = or_empty(expires_at.map(|end| format!("-{end}")));
        token::derive(&self.token_key, &[secret.as_bytes(), end.as_bytes()])[..32].to_owned()
    }
}

#[cfg(test)]
mod tests {
    use gatepass_model::{
        Lifetime, Scope,
        client::GrantClient,
        grant::{CODE_LIFE, SharedAccount},
        ledger::ClientRef,
        personal::KeyBinding,
        request::{Authorization, AuthorizationRequest},
        sign_in::Authentication,
    };

    use super::*;

    fn record() -> GrantRecord {
        let request = AuthorizationRequest {
            client: ClientRef { consumer_key: "ours".parse().unwrap(), name: "Ours".into() },
            callback: String::new(),
            authorization: Authorization {
                scope: Scope::from_names("ssh:a ssh:b offline_access"),
                redirect_uri: "back".into(),
                code_challenge: Some(token::pkce_challenge("verifier")),
                renew_until: Some(9000),
                ..Authorization::default()
            },
            max_lifetime: Lifetime::from_seconds(60).unwrap(),
            device: None,
        };
        let how = Authentication { entry_id: Some("entry".into()), ..Authentication::default() };
        GrantRecord::new(
            [1; 16].into(),
            request,
            "alice".parse().unwrap(),
            &how,
            token::hash("code"),
            100,
        )
    }

    fn sealed() -> SealedGrant {
        SealedGrant::approved(record(), Terms { renewal_days: 3, ..Terms::default() })
    }

    #[test]
    fn a_seal_opens_only_whole_and_with_its_key() {
        let keys = SealingKeys::generate().unwrap();
        let seal = sealed().seal(keys.in_use()).unwrap();
        let opened = SealedGrant::open(&seal, &keys).unwrap();
        assert_eq!((opened.record.grant, opened.terms), (record().grant, sealed().terms));
        let refusal = |seal: &[u8], keys| SealedGrant::open(seal, keys).err();
        assert_eq!(refusal(&[], &keys), Some(Mismatch::Unsealed));
        assert_eq!(refusal(&[&[ADOPTED], &seal[1..]].concat(), &keys), Some(Mismatch::Unreadable));
        assert_eq!(refusal(&seal, &SealingKeys::generate().unwrap()), Some(Mismatch::Unreadable));
    }

    #[test]
    fn a_store_can_narrow_a_grant_and_do_nothing_else() {
        let (sealed, grant) = (sealed(), || record().grant);
        let narrower = Grant {
            scope: Scope::from_names("ssh:a offline_access"),
            expires_at: 500,
            created_at: 50,
            ..grant()
        };
        assert_eq!(sealed.limit(narrower.clone()), Ok(narrower));
        let flattering =
            Grant { acr: Some("mfa".into()), created_at: 8000, expires_at: 9000 + SKEW, ..grant() };
        assert_eq!(sealed.limit(flattering), Ok(grant()));
        let theirs =
            ClientRef { consumer_key: "theirs".parse().unwrap(), ..grant().client.to_ref() };
        let binding = KeyBinding { fingerprint: "SHA256:a".into(), source_network: None };
        let shared = SharedAccount { name: "tide".parse().unwrap(), entry_id: "id".into() };
        for (changed, why) in [
            (Grant { id: [2; 16].into(), ..grant() }, Mismatch::Parties),
            (Grant { approver: "Alice".parse().unwrap(), ..grant() }, Mismatch::Parties),
            (Grant { run_as: Some(shared), ..grant() }, Mismatch::Parties),
            (Grant { client: GrantClient::Gateway(theirs), ..grant() }, Mismatch::Parties),
            (
                Grant {
                    client: GrantClient::Computer { label: String::new(), binding },
                    ..grant()
                },
                Mismatch::Parties,
            ),
            (Grant { entry_id: None, ..grant() }, Mismatch::Parties),
            (Grant { scope: Scope::from_names("ssh:a"), ..grant() }, Mismatch::Wider),
            (
                Grant { scope: Scope::from_names("slurm:a offline_access"), ..grant() },
                Mismatch::Wider,
            ),
            (Grant { expires_at: 9001 + SKEW, ..grant() }, Mismatch::Wider),
        ] {
            assert_eq!(sealed.limit(changed), Err(why));
        }
    }

    #[test]
    fn a_grant_from_before_the_directory_keeps_the_entry_that_it_was_tied_to() {
        let untied = GrantRecord { grant: Grant { entry_id: None, ..record().grant }, ..record() };
        let sealed = SealedGrant::approved(untied, Terms::default());
        assert_eq!(sealed.limit(record().grant), Ok(record().grant));
    }

    #[test]
    fn a_grant_takes_only_its_own_code_and_tokens() {
        let (ours, theirs) = (sealed(), sealed());
        let takes = |presented: Presented<'_>, now| ours.check(presented, now).is_ok();
        let secret = TokenSecret::parse("t");
        let access_of = |grant: &SealedGrant| format!("t-{}-100", grant.tag(&secret, Some(100)));
        let refresh_of = |grant: &SealedGrant| format!("t-{}", grant.tag(&secret, None));
        let access = access_of(&ours);
        for (given, as_access, as_refresh) in [
            (access.clone(), true, false),
            (AccessToken::parse(&access).for_client(), true, false),
            (refresh_of(&ours), false, true),
            (refresh_of(&ours)[.."t-".len() + SHORT_TAG].into(), false, true),
            (refresh_of(&ours)[.."t-".len() + SHORT_TAG - 1].into(), false, false),
            (access_of(&theirs), false, false),
            (refresh_of(&theirs), false, false),
            ("t".into(), false, false),
            (access.replacen('t', "u", 1), false, false),
            (access.clone() + "0", false, false),
        ] {
            assert_eq!(
                [
                    Presented::AccessToken(&AccessToken::parse(&given)),
                    Presented::RefreshToken(&RefreshToken::parse(&given))
                ]
                .map(|it| takes(it, 99 + SKEW)),
                [as_access, as_refresh]
            );
        }
        assert!(!takes(Presented::AccessToken(&AccessToken::parse(&access)), 100 + SKEW));
        let code = Code {
            code: "code".into(),
            redirect_uri: "back".into(),
            code_verifier: "verifier".into(),
        };
        assert!(takes(Presented::Code(&code), 99 + CODE_LIFE + SKEW));
        assert!(!takes(Presented::Code(&code), 100 + CODE_LIFE + SKEW));
        assert!(!takes(Presented::Code(&Code { code: "other".into(), ..code.clone() }), 100));
        assert!(!takes(Presented::Code(&Code { code_verifier: String::new(), ..code }), 100));
    }

    #[test]
    fn an_adopted_grant_keeps_the_tokens_that_its_gateway_has() {
        let family = token::id();
        let record = GrantRecord { family_hash: Some(token::hash(&family)), ..record() };
        let adopted = SealedGrant::adopted(record, Terms::default(), 100);
        let seal =
            |grant: &SealedGrant| grant.seal(SealingKeys::generate().unwrap().in_use()).unwrap();
        assert!(
            SealedGrant::is_adopted(&seal(&adopted)) && !SealedGrant::is_adopted(&seal(&sealed()))
        );
        assert_eq!(
            adopted.check(Presented::RefreshToken(&RefreshToken::parse(&(family + "rest"))), 8000),
            Ok(())
        );
        assert_eq!(
            adopted.check(Presented::RefreshToken(&RefreshToken::parse(&token::secret())), 100),
            Err(Mismatch::Damaged)
        );
        let last = 99 + ACCESS_TOKEN_LIFE + SKEW;
        assert_eq!(
            [last, last + 1]
                .map(|now| adopted.check(Presented::AccessToken(&AccessToken::parse("old")), now)),
            [Ok(()), Err(Mismatch::Damaged)]
        );
    }
}
