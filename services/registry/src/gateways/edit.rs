//! Changes to a gateway's details, settings and credentials.

use std::fmt::Debug;

use gatepass_database::{DbTransaction, ServiceError};
use gatepass_model::{time, time::DAY};
use gatepass_proto::{
    Fault,
    registry::{EditGatewayRequest, Gateway, ResetSecretRequest, RotateKeyRequest},
};
use gatepass_secrets::token;
use sea_orm::{IntoActiveModel, entity::prelude::*};

use crate::{Actor, Registry, fields, mail::Notice, tables::client::Model};

const MAX_OVERLAP: i64 = 30 * DAY;

impl Registry {
    pub async fn edit_gateway(
        &self,
        actor: &Actor,
        edit: EditGatewayRequest,
    ) -> Result<Gateway, ServiceError> {
        let (db, record) = self.change(&edit.consumer_key).await?;
        let mut client = record.client;
        let mut changes = Changes::default();
        changes.text("name", &mut client.name, edit.name, fields::name)?;
        changes.text("home_url", &mut client.home_url, edit.home_url, fields::home_url)?;
        changes.text("error_url", &mut client.error_url, edit.error_url, fields::error_url)?;
        changes.text("email", &mut client.email, edit.email, fields::email)?;

        let origins = edit.callback_origins.map(|list| fields::callback_origins(&list.urls));
        let uris = edit.redirect_uris.map(|list| fields::redirect_uris(&list.urls));
        changes.set(
            "max_lifetime_seconds",
            &mut client.max_lifetime_seconds,
            edit.max_lifetime_seconds.map(i64::from),
        );
        changes.set("callback_origins", &mut client.callback_origins, origins.transpose()?);
        changes.set("refuse_sha1", &mut client.refuse_sha1, edit.refuse_sha1);
        changes.set("proxy_limited", &mut client.proxy_limited, edit.proxy_limited);
        changes.set("redirect_uris", &mut client.redirect_uris, uris.transpose()?);
        changes.set(
            "renewal_days",
            &mut client.renewal_days,
            edit.renewal_days.map(fields::renewal_days).transpose()?,
        );

        changes.set("ssh", &mut client.ssh, edit.ssh);
        changes.text(
            "ssh_source_address",
            &mut client.ssh_source_address,
            edit.ssh_source_address,
            fields::source_address,
        )?;
        changes.text(
            "ssh_force_command",
            &mut client.ssh_force_command,
            edit.ssh_force_command,
            fields::force_command,
        )?;
        changes.set("ssh_permit_pty", &mut client.ssh_permit_pty, edit.ssh_permit_pty);
        changes.set(
            "ssh_permit_forwarding",
            &mut client.ssh_permit_forwarding,
            edit.ssh_permit_forwarding,
        );

        if !changes.0.is_empty() {
            self.save(&db, actor, &client, "edited", &changes.0.join("; ")).await?;
        }
        self.finish(db, &client.consumer_key).await
    }

    pub async fn rotate_key(
        &self,
        actor: &Actor,
        request: RotateKeyRequest,
    ) -> Result<Gateway, ServiceError> {
        let key = fields::public_key(&request.public_key)?;
        let overlap = i64::from(request.overlap_seconds);
        if overlap > MAX_OVERLAP {
            return Err(Fault::invalid(
                "overlap",
                "The old key can work for at most 30 days more.",
            )
            .into());
        }
        let (db, record) = self.change(&request.consumer_key).await?;
        let (mut client, now) = (record.client, self.clock.now());
        if client.public_key != key.der() {
            client.previous_key =
                Some(std::mem::replace(&mut client.public_key, key.der().to_vec()));
        } else if client.previous_key_until <= now + overlap {
            // Giving the same key again is only a way to cut an overlap short.
            return Err(Fault::invalid("public_key", "The gateway already has this key.").into());
        }
        client.previous_key_until = if overlap == 0 { 0 } else { now + overlap };

        let old = match client.previous_key_until {
            0 => "has stopped working".to_owned(),
            until => format!("works until {}", time::minute(until)),
        };
        let note = format!("The new key is {}. The old one {old}.", key.fingerprint());
        self.save(&db, actor, &client, "key rotated", &note).await?;
        self.post(&db, Notice::KeyChanged { gateway: &client, note: &note }).await?;
        self.finish(db, &client.consumer_key).await
    }

    /// Gives the new secret, which is never available again.
    pub async fn reset_secret(
        &self,
        actor: &Actor,
        request: ResetSecretRequest,
    ) -> Result<String, ServiceError> {
        let (db, record) = self.change(&request.consumer_key).await?;
        let secret = (!request.remove).then(token::secret);
        let client = Model { secret_hash: secret.as_ref().map(token::hash), ..record.client };
        let (action, note) = if request.remove {
            ("secret removed", "The gateway no longer has an OAuth 2 client secret.")
        } else {
            (
                "secret made",
                "The gateway has a new OAuth 2 client secret. Any earlier one has stopped working.",
            )
        };
        self.save(&db, actor, &client, action, "").await?;
        self.post(&db, Notice::KeyChanged { gateway: &client, note }).await?;
        db.commit().await?;
        Ok(secret.unwrap_or_default())
    }

    async fn save(
        &self,
        db: &DbTransaction,
        actor: &Actor,
        client: &Model,
        action: &str,
        note: &str,
    ) -> Result<(), DbErr> {
        client.clone().indexed().into_active_model().reset_all().update(db).await?;
        self.record(db, actor, Some(client), action, note).await
    }
}

/// What an edit changed, in words for the history.
#[derive(Default)]
struct Changes(Vec<String>);

impl Changes {
    fn set<T: PartialEq + Debug>(&mut self, name: &str, field: &mut T, new: Option<T>) {
        if let Some(new) = new.filter(|new| new != field) {
            self.0.push(format!("{name} from {field:?} to {new:?}"));
            *field = new;
        }
    }

    /// An unchanged value is not checked: an imported gateway may lack one that the form demands.
    fn text(
        &mut self,
        name: &str,
        field: &mut String,
        new: Option<String>,
        check: fn(&str) -> Result<String, gatepass_model::Invalid>,
    ) -> Result<(), Fault> {
        let new = new.filter(|new| new != field).map(|new| check(&new)).transpose()?;
        self.set(name, field, new);
        Ok(())
    }
}
