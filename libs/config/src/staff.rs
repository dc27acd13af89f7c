//! `[staff]`: staff sign in as the users that they are, and get their roles from the directory.

use gatepass_model::{
    ConsumerKey,
    gateway::{Gateway, GatewaySettings, GatewayStatus, TermSettings},
    staff::StaffRole,
};
use serde::Deserialize;

use super::PublicUrl;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Staff {
    /// It is `admin_ui.public_url`, which the configs of other hosts lack.
    url: PublicUrl,
    /// Each is the DN of a group.
    admin_group: Option<String>,
    helpdesk_group: Option<String>,
    reader_group: Option<String>,
}

impl Staff {
    /// The highest role comes first.
    pub fn groups(&self) -> impl Iterator<Item = (StaffRole, &str)> {
        let all = [
            (StaffRole::Admin, &self.admin_group),
            (StaffRole::Helpdesk, &self.helpdesk_group),
            (StaffRole::Reader, &self.reader_group),
        ];
        all.into_iter().filter_map(|(role, group)| Some((role, group.as_deref()?)))
    }

    pub fn redirect_uri(&self) -> String {
        self.url.join("/signed-in").into()
    }

    /// The staff pages as an OAuth 2 client. It has no key or secret, so the edge redeems no code of its.
    pub fn client(&self) -> Gateway {
        Gateway {
            consumer_key: ConsumerKey::of_staff_pages(),
            status: GatewayStatus::Approved,
            name: "Staff pages".to_owned(),
            home_url: Some(self.url.join("/").into()),
            error_url: None,
            public_keys: Vec::new(),
            secret_hash: None,
            settings: GatewaySettings {
                redirect_uris: vec![self.redirect_uri()],
                terms: TermSettings { renewal_days: 1, ..TermSettings::default() },
                ..GatewaySettings::default()
            },
        }
    }
}
