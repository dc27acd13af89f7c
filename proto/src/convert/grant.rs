use gatepass_model::{
    ClusterAccess, CredentialFilter, Freshness, Invalid, Permission, Scope, address,
    gateway::GatewayRef,
    grant::{Assertion, Authorization, Client, Grant, Holder, Profile, SignInFacts},
    text::{non_empty, trim},
    transaction::Purpose,
};

use super::{missing, optional, optional_time, or_empty, required};
use crate::transactions as pb;

impl From<Scope> for pb::Scope {
    fn from(scope: Scope) -> Self {
        let clusters = scope.names().into_iter().filter(|name| name.contains(':')).collect();
        let mut message = Self { clusters, ..Self::default() };
        for (permission, flag) in message.flags() {
            *flag = scope.has(permission);
        }
        message
    }
}

impl From<pb::Scope> for Scope {
    fn from(mut message: pb::Scope) -> Self {
        let flagged: Self = message
            .flags()
            .into_iter()
            .filter(|(_, flag)| **flag)
            .map(|(permission, _)| permission)
            .collect();
        Self::from_names(&format!("{flagged} {}", message.clusters.join(" ")))
    }
}

impl pb::Scope {
    fn flags(&mut self) -> [(Permission, &mut bool); 6] {
        [
            (Permission::OpenId, &mut self.openid),
            (Permission::Profile, &mut self.profile),
            (Permission::Email, &mut self.email),
            (Permission::Getcert, &mut self.getcert),
            (Permission::Cluster(ClusterAccess::default_ssh()), &mut self.ssh),
            (Permission::OfflineAccess, &mut self.offline_access),
        ]
    }
}

impl TryFrom<pb::CredentialFilter> for CredentialFilter {
    type Error = Invalid;

    fn try_from(
        pb::CredentialFilter { cluster, kind }: pb::CredentialFilter,
    ) -> Result<Self, Invalid> {
        Ok(Self { cluster: optional(trim(&cluster))?, kind: optional(trim(&kind))? })
    }
}

impl From<Authorization> for pb::Authorization {
    fn from(authorization: Authorization) -> Self {
        Self {
            scope: Some(authorization.scope.into()),
            redirect_uri: authorization.redirect_uri,
            code_challenge: or_empty(authorization.code_challenge),
            nonce: or_empty(authorization.nonce),
            renew_until: authorization.renew_until.unwrap_or(0),
            computer: authorization.computer.map(|computer| (*computer).into()),
            freshness: Some(authorization.freshness.into()),
        }
    }
}

impl TryFrom<pb::Authorization> for Authorization {
    type Error = Invalid;

    fn try_from(message: pb::Authorization) -> Result<Self, Invalid> {
        let scope: Scope = required("scope", message.scope)?;
        let end = || optional_time(message.renew_until).ok_or_else(|| missing("renew_until"));
        Ok(Self {
            renew_until: scope.has(Permission::OfflineAccess).then(end).transpose()?,
            scope,
            redirect_uri: message.redirect_uri,
            code_challenge: non_empty(message.code_challenge),
            nonce: non_empty(message.nonce),
            computer: message.computer.map(TryInto::try_into).transpose()?.map(Box::new),
            freshness: message.freshness.unwrap_or_default().into(),
        })
    }
}

impl From<Client> for pb::Client {
    fn from(Client { consumer_key, address, assertion }: Client) -> Self {
        Self {
            consumer_key: consumer_key.into(),
            address: address.to_string(),
            assertion_expires_at: assertion.as_ref().map_or(0, |assertion| assertion.expires_at),
            assertion_id: or_empty(assertion.map(|assertion| assertion.id)),
        }
    }
}

impl TryFrom<pb::Client> for Client {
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
        Self {
            id: grant.id.into(),
            username: grant.username.into(),
            consumer_key: grant.gateway.consumer_key.into(),
            gateway_name: grant.gateway.name,
            scope: Some(grant.scope.into()),
            created_at: grant.created_at,
            expires_at: grant.expires_at,
            matters_until: grant.revocable_until,
            acr: or_empty(grant.acr),
            entry_id: or_empty(grant.entry_id),
            profile: Some(grant.profile.into()),
            binding: grant.binding.map(Into::into),
            sign_in: Some(grant.sign_in.into()),
        }
    }
}

impl TryFrom<pb::Grant> for Grant {
    type Error = Invalid;

    fn try_from(message: pb::Grant) -> Result<Self, Invalid> {
        Ok(Self {
            id: message.id.parse()?,
            username: message.username.parse()?,
            gateway: GatewayRef {
                consumer_key: message.consumer_key.parse()?,
                name: message.gateway_name,
            },
            scope: required("scope", message.scope)?,
            acr: non_empty(message.acr),
            entry_id: non_empty(message.entry_id),
            profile: message.profile.map_or_else(Profile::default, Into::into),
            binding: message.binding.map(TryInto::try_into).transpose()?,
            sign_in: message.sign_in.unwrap_or_default().into(),
            created_at: message.created_at,
            expires_at: message.expires_at,
            revocable_until: message.matters_until,
        })
    }
}

impl From<&Purpose> for pb::Purpose {
    fn from(purpose: &Purpose) -> Self {
        match purpose {
            Purpose::Oauth1(_) => Self::Oauth1,
            Purpose::Oauth2(request) if request.device.is_some() => Self::Device,
            Purpose::Oauth2(_) => Self::Oauth2,
            Purpose::Account => Self::Account,
        }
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
    fn from(SignInFacts { subject, auth_time, password_changed }: SignInFacts) -> Self {
        Self {
            subject: or_empty(subject),
            auth_time,
            password_changed: password_changed.map(Into::into),
        }
    }
}

impl From<pb::SignInFacts> for SignInFacts {
    fn from(pb::SignInFacts { subject, auth_time, password_changed }: pb::SignInFacts) -> Self {
        Self {
            subject: non_empty(subject),
            auth_time,
            password_changed: password_changed.map(Into::into),
        }
    }
}

impl From<Freshness> for pb::Freshness {
    fn from(Freshness { prompt_login, max_age, asked_at }: Freshness) -> Self {
        Self { prompt_login, max_age, asked_at }
    }
}

impl From<pb::Freshness> for Freshness {
    fn from(pb::Freshness { prompt_login, max_age, asked_at }: pb::Freshness) -> Self {
        Self { prompt_login, max_age, asked_at }
    }
}
