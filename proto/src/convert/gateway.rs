use std::sync::LazyLock;

use gatepass_model::{
    ConsumerKey, Invalid, Lifetime, SshTerms,
    gateway::{
        Decision, Gateway, GatewayDetails, GatewayProfile, GatewaySettings, GatewayStatus, Pkce,
        SETTINGS, Setting, SettingsEdit, SshSettings, TermSettings,
    },
    text::non_empty,
};

use super::{optional_time, or_empty, or_zero, parse_all, required, same_variants};
use crate::{registry as pb, transactions::Confinement};

same_variants!(pb::GatewayStatus, GatewayStatus: Pending, Approved, Rejected, Revoked);
same_variants!(pb::Decision, Decision: Approve, Reject, Revoke, Reinstate);

/// The settings that cross as text, which is all but those that were released with fields of their own.
static OTHERS: LazyLock<Vec<&Setting>> = LazyLock::new(|| {
    let with_fields = "max_lifetime_seconds callback_origins refuse_sha1 proxy_limited redirect_uris \
        pkce token_by_get renewal_days ssh clusters slurm resources ssh_source_address \
        ssh_force_command ssh_permit_pty ssh_permit_forwarding ssh_permit_port_forwarding access \
        folders read_folders accounts network";
    SETTINGS.iter().filter(|it| with_fields.split(' ').all(|name| name != it.name)).collect()
});

impl From<GatewaySettings> for pb::GatewaySettings {
    fn from(settings: GatewaySettings) -> Self {
        let none = GatewaySettings::default();
        let set = OTHERS.iter().filter(|it| it.text(&settings) != it.text(&none));
        let others = set.map(|it| (it.name.to_owned(), it.text(&settings))).collect();
        let TermSettings {
            max_lifetime,
            proxy_limited,
            renewal_days,
            ssh,
            clusters,
            slurm,
            resources,
            ..
        } = settings.terms;
        let SshSettings { enabled, limits: ssh } = ssh;
        Self {
            max_lifetime_seconds: or_zero(max_lifetime),
            callback_origins: settings.callback_origins,
            refuse_sha1: settings.refuse_sha1,
            proxy_limited,
            redirect_uris: settings.redirect_uris,
            pkce_optional: settings.pkce == Pkce::Optional,
            token_by_get: settings.token_by_get,
            renewal_days,
            clusters: clusters.into_iter().map(Into::into).collect(),
            slurm,
            others,
            resources: resources.into_iter().map(Into::into).collect(),
            ssh: Some(pb::SshSettings {
                enabled,
                source_address: or_empty(ssh.source_address),
                force_command: or_empty(ssh.force_command),
                permit_pty: ssh.permit_pty,
                permit_forwarding: ssh.permit_forwarding,
                permit_port_forwarding: ssh.permit_port_forwarding,
                confinement: Confinement::unless_default(ssh.confinement),
            }),
        }
    }
}

impl TryFrom<pb::GatewaySettings> for GatewaySettings {
    type Error = Invalid;

    #[expect(clippy::needless_update, reason = "a new setting then needs no change here")]
    fn try_from(settings: pb::GatewaySettings) -> Result<Self, Invalid> {
        // With no SSH settings, SSH is off.
        let ssh = settings.ssh.unwrap_or_default();
        let ssh = SshSettings {
            enabled: ssh.enabled,
            limits: SshTerms {
                source_address: non_empty(ssh.source_address),
                force_command: non_empty(ssh.force_command),
                permit_pty: ssh.permit_pty,
                permit_forwarding: ssh.permit_forwarding,
                permit_port_forwarding: ssh.permit_port_forwarding,
                confinement: ssh.confinement.unwrap_or_default().try_into()?,
            },
        };
        let mut others = SettingsEdit::default();
        for (name, text) in &settings.others {
            let setting = OTHERS.iter().find(|it| it.name == name).ok_or_else(|| {
                Invalid::new("settings", "A setting is not known. It may be of a later release.")
            })?;
            others.set(setting, text)?;
        }
        Ok(Self {
            terms: TermSettings {
                max_lifetime: Lifetime::from_seconds(settings.max_lifetime_seconds),
                proxy_limited: settings.proxy_limited,
                renewal_days: settings.renewal_days,
                ssh,
                clusters: parse_all(&settings.clusters)?,
                slurm: settings.slurm,
                resources: parse_all(&settings.resources)?,
                ..others.values.terms
            },
            callback_origins: settings.callback_origins,
            refuse_sha1: settings.refuse_sha1,
            redirect_uris: settings.redirect_uris,
            pkce: if settings.pkce_optional { Pkce::Optional } else { Pkce::Required },
            token_by_get: settings.token_by_get,
            ..others.values
        })
    }
}

impl pb::EditGatewayRequest {
    pub fn new(consumer_key: String, edit: SettingsEdit) -> Self {
        let update_mask = edit.mask.iter().map(|setting| setting.name.to_owned()).collect();
        Self { consumer_key, settings: Some(edit.values.into()), update_mask, ..Self::default() }
    }

    pub fn settings_edit(&self) -> Result<SettingsEdit, Invalid> {
        let mut edit = SettingsEdit::default();
        if !self.update_mask.is_empty() {
            edit.values = required("settings", self.settings.clone())?;
            edit.mask = self
                .update_mask
                .iter()
                .map(|name| Setting::named(name))
                .collect::<Result<_, _>>()?;
        }
        // The first settings also have fields of their own. No later one needs to.
        let flag = |flag: Option<bool>| flag.map(|flag| flag.to_string());
        let number = |number: Option<u32>| number.map(|number| number.to_string());
        let own_fields = [
            ("max_lifetime_seconds", number(self.max_lifetime_seconds)),
            ("callback_origins", self.callback_origins.as_ref().map(|list| list.urls.join("\n"))),
            ("refuse_sha1", flag(self.refuse_sha1)),
            ("proxy_limited", flag(self.proxy_limited)),
            ("redirect_uris", self.redirect_uris.as_ref().map(|list| list.urls.join("\n"))),
            ("renewal_days", number(self.renewal_days)),
            ("ssh", flag(self.ssh)),
            ("ssh_source_address", self.ssh_source_address.clone()),
            ("ssh_force_command", self.ssh_force_command.clone()),
            ("ssh_permit_pty", flag(self.ssh_permit_pty)),
            ("ssh_permit_forwarding", flag(self.ssh_permit_forwarding)),
        ];
        for (name, text) in own_fields {
            if let Some(text) = text {
                edit.set(Setting::named(name)?, &text)?;
            }
        }
        Ok(edit)
    }
}

impl From<Gateway> for pb::LookupResponse {
    fn from(gateway: Gateway) -> Self {
        Self {
            status: pb::GatewayStatus::from(gateway.status).into(),
            name: gateway.name,
            home_url: or_empty(gateway.home_url),
            error_url: or_empty(gateway.error_url),
            public_keys: gateway.public_keys,
            settings: Some(gateway.settings.into()),
            secret_hash: gateway.secret_hash.unwrap_or_default(),
        }
    }
}

impl pb::LookupResponse {
    pub fn into_model(self, consumer_key: ConsumerKey) -> Result<Gateway, Invalid> {
        Ok(Gateway {
            consumer_key,
            status: required("status", self.status().to_model())?,
            name: self.name,
            home_url: non_empty(self.home_url),
            error_url: non_empty(self.error_url),
            public_keys: self.public_keys,
            secret_hash: non_empty(self.secret_hash),
            settings: required("settings", self.settings)?,
        })
    }
}

impl From<GatewayProfile> for pb::Gateway {
    fn from(gateway: GatewayProfile) -> Self {
        let GatewayDetails { name, home_url, error_url, email } = gateway.details;
        let [home_url, error_url, email] = [home_url, error_url, email].map(or_empty);
        Self {
            consumer_key: gateway.consumer_key.into(),
            details: Some(pb::GatewayDetails { name, home_url, error_url, email }),
            settings: Some(gateway.settings.into()),
            status: pb::GatewayStatus::from(gateway.status).into(),
            approver: or_empty(gateway.approver),
            decided_at: gateway.decided_at.unwrap_or(0),
            created_at: gateway.created_at,
            public_key_pem: gateway.public_key_pem,
            key_fingerprint: gateway.key_fingerprint,
            key_bits: gateway.key_bits,
            previous_key_until: gateway.previous_key_until.unwrap_or(0),
            name_repeated: gateway.name_repeated,
            has_secret: gateway.has_secret,
            has_registration_token: gateway.has_registration_token,
            key_kind: gateway.key_kind,
            request: gateway.request.into_iter().collect(),
            version: gateway.version,
        }
    }
}

impl TryFrom<pb::Gateway> for GatewayProfile {
    type Error = Invalid;

    fn try_from(gateway: pb::Gateway) -> Result<Self, Invalid> {
        let status = required("status", gateway.status().to_model())?;
        let pb::GatewayDetails { name, home_url, error_url, email } =
            required("details", gateway.details)?;
        let [home_url, error_url, email] = [home_url, error_url, email].map(non_empty);
        Ok(Self {
            consumer_key: gateway.consumer_key.parse()?,
            details: GatewayDetails { name, home_url, error_url, email },
            settings: required("settings", gateway.settings)?,
            status,
            approver: non_empty(gateway.approver),
            decided_at: optional_time(gateway.decided_at),
            created_at: gateway.created_at,
            public_key_pem: gateway.public_key_pem,
            key_fingerprint: gateway.key_fingerprint,
            key_bits: gateway.key_bits,
            previous_key_until: optional_time(gateway.previous_key_until),
            name_repeated: gateway.name_repeated,
            has_secret: gateway.has_secret,
            has_registration_token: gateway.has_registration_token,
            key_kind: gateway.key_kind,
            request: gateway.request.into_iter().collect(),
            version: gateway.version,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_of_a_later_release_is_refused_and_not_ignored() {
        let others = [("quota".to_owned(), "1".to_owned())].into();
        let message = pb::GatewaySettings { others, ..Default::default() };
        assert_eq!(GatewaySettings::try_from(message).unwrap_err().field, "settings");
    }

    #[test]
    fn a_lookup_with_no_settings_is_refused_and_not_taken_for_no_limits() {
        let approved =
            pb::LookupResponse { status: pb::GatewayStatus::Approved.into(), ..Default::default() };
        assert_eq!(approved.into_model("key".parse().unwrap()).unwrap_err().field, "settings");
    }
}
