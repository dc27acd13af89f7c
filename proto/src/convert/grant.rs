use gatepass_model::{
    CredentialFilter, Invalid, address,
    client::{Assertion, AuthenticatedClient, GrantClient, Holder},
    grant::{Code, Grant, GrantRecord, SharedAccount},
    ledger::ClientRef,
    sign_in::{Profile, SignInFacts},
    text::{non_empty, trim},
};

use super::{optional, or_empty, required, required_lifetime};
use crate::transactions as pb;

impl TryFrom<pb::CredentialFilter> for CredentialFilter {
    type Error = Invalid;

    fn try_from(
        pb::CredentialFilter { cluster, kind }: pb::CredentialFilter,
    ) -> Result<Self, Invalid> {
        Ok(Self { cluster: optional(trim(&cluster))?, kind: optional(trim(&kind))? })
    }
}

impl From<AuthenticatedClient> for pb::Client {
    fn from(AuthenticatedClient { consumer_key, address, assertion }: AuthenticatedClient) -> Self {
        Self {
            consumer_key: consumer_key.into(),
            address: address.to_string(),
            assertion_expires_at: assertion.as_ref().map_or(0, |assertion| assertion.expires_at),
            assertion_id: or_empty(assertion.map(|assertion| assertion.id)),
        }
    }
}

impl TryFrom<pb::Client> for AuthenticatedClient {
    type Error = Invalid;

    fn try_from(message: pb::Client) -> Result<Self, Invalid> {
        let expires_at = message.assertion_expires_at;
        Ok(Self {
            consumer_key: message.consumer_key.parse()?,
            address: address::parse(&message.address)?,
            assertion: non_empty(message.assertion_id).map(|id| Assertion { id, expires_at }),
        })
    }
}

impl From<Holder> for pb::Holder {
    fn from(Holder { client, renewal_days }: Holder) -> Self {
        Self { client: Some(client.into()), renewal_days }
    }
}

impl TryFrom<pb::Holder> for Holder {
    type Error = Invalid;

    fn try_from(pb::Holder { client, renewal_days }: pb::Holder) -> Result<Self, Invalid> {
        Ok(Self { client: required("client", client)?, renewal_days })
    }
}

impl From<Grant> for pb::Grant {
    fn from(grant: Grant) -> Self {
        let client = grant.client.to_ref();
        let (account, account_entry_id) =
            grant.run_as.map(|it| (it.name.into(), it.entry_id)).unwrap_or_default();
        Self {
            id: grant.id.into(),
            account,
            account_entry_id,
            username: grant.approver.into(),
            consumer_key: client.consumer_key.into(),
            gateway_name: client.name,
            scope: Some(grant.scope.into()),
            created_at: grant.created_at,
            expires_at: grant.expires_at,
            matters_until: grant.revocable_until,
            acr: or_empty(grant.acr),
            entry_id: or_empty(grant.entry_id),
            profile: Some(grant.profile.into()),
            binding: grant.client.binding().cloned().map(Into::into),
            sign_in: Some(grant.sign_in.into()),
        }
    }
}

impl TryFrom<pb::Grant> for Grant {
    type Error = Invalid;

    fn try_from(message: pb::Grant) -> Result<Self, Invalid> {
        let client =
            ClientRef { consumer_key: message.consumer_key.parse()?, name: message.gateway_name };
        Ok(Self {
            id: message.id.parse()?,
            approver: message.username.parse()?,
            run_as: optional(&message.account)?
                .map(|name| SharedAccount { name, entry_id: message.account_entry_id }),
            client: GrantClient::new(client, message.binding.map(TryInto::try_into).transpose()?),
            scope: required("scope", message.scope)?,
            acr: non_empty(message.acr),
            entry_id: non_empty(message.entry_id),
            profile: message.profile.map_or_else(Profile::default, Into::into),
            sign_in: message.sign_in.unwrap_or_default().into(),
            created_at: message.created_at,
            expires_at: message.expires_at,
            revocable_until: message.matters_until,
        })
    }
}

impl From<Profile> for pb::Profile {
    fn from(Profile { name, email }: Profile) -> Self {
        Self { name: or_empty(name), email: or_empty(email) }
    }
}

impl From<pb::Profile> for Profile {
    fn from(pb::Profile { name, email }: pb::Profile) -> Self {
        Self { name: non_empty(name), email: non_empty(email) }
    }
}

impl From<SignInFacts> for pb::SignInFacts {
    fn from(SignInFacts { subject, auth_time, password_changed, amr }: SignInFacts) -> Self {
        Self {
            subject: or_empty(subject),
            auth_time,
            password_changed: password_changed.map(Into::into),
            amr,
        }
    }
}

impl From<pb::SignInFacts> for SignInFacts {
    fn from(
        pb::SignInFacts { subject, auth_time, password_changed, amr }: pb::SignInFacts,
    ) -> Self {
        Self {
            subject: non_empty(subject),
            auth_time,
            password_changed: password_changed.map(Into::into),
            amr,
        }
    }
}

impl From<GrantRecord> for pb::GrantRecord {
    fn from(
        GrantRecord { grant, max_lifetime, code, code_hash, family_hash }: GrantRecord,
    ) -> Self {
        Self {
            grant: Some(grant.into()),
            max_lifetime_seconds: max_lifetime.seconds(),
            code_hash,
            redirect_uri: code.redirect_uri,
            code_challenge: or_empty(code.challenge),
            nonce: or_empty(code.nonce),
            family_hash: family_hash.unwrap_or_default(),
        }
    }
}

impl TryFrom<pb::GrantRecord> for GrantRecord {
    type Error = Invalid;

    fn try_from(message: pb::GrantRecord) -> Result<Self, Invalid> {
        let grant: Grant = required("grant", message.grant)?;
        Ok(Self {
            max_lifetime: required_lifetime(message.max_lifetime_seconds)?,
            code: Code {
                made_at: grant.created_at,
                redirect_uri: message.redirect_uri,
                challenge: non_empty(message.code_challenge),
                nonce: non_empty(message.nonce),
            },
            code_hash: message.code_hash,
            family_hash: Some(message.family_hash).filter(|hash| !hash.is_empty()),
            grant,
        })
    }
}
