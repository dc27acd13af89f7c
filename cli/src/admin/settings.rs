//! The flags of `gatepass gateway set`.

use clap::{ArgGroup, Args, builder::BoolishValueParser};
use gatepass_model::Invalid;
use gatepass_proto::registry::{EditGatewayRequest, edit_gateway_request::Urls};

#[derive(Args)]
#[command(group = ArgGroup::new("change").required(true).multiple(true))]
pub struct Settings {
    key: String,
    #[arg(long, group = "change", allow_hyphen_values = true)]
    name: Option<String>,
    #[arg(long, group = "change", value_name = "URL")]
    home_url: Option<String>,
    #[arg(long, group = "change", value_name = "URL")]
    error_url: Option<String>,
    #[arg(long, group = "change")]
    email: Option<String>,
    /// A limit below the site's, such as 2h. 0 removes it
    #[arg(long, group = "change", value_name = "TIME", value_parser = duration)]
    max_lifetime: Option<u32>,
    /// Allow OAuth 1.0a callbacks only here. Those given replace the list, and '' empties it
    #[arg(long, group = "change", value_name = "URL")]
    callback_origin: Option<Vec<String>>,
    /// Demand RSA-SHA256
    #[arg(long, group = "change", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    refuse_sha1: Option<bool>,
    /// Give it only limited proxies
    #[arg(long, group = "change", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    proxy_limited: Option<bool>,
    /// An OAuth 2 redirect URI. Those given replace the list, and '' empties it
    #[arg(long, group = "change", value_name = "URL")]
    redirect_uri: Option<Vec<String>>,
    /// For how long it may renew after a sign-in. 0 allows no renewal
    #[arg(long, group = "change", value_name = "N")]
    renewal_days: Option<u32>,
    /// Allow SSH certificates
    #[arg(long, group = "change", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    ssh: Option<bool>,
    /// Where its SSH certificates work from, such as 192.0.2.0/24,192.0.2.9. '' allows any
    #[arg(long, group = "change", value_name = "NETWORKS")]
    ssh_source_address: Option<String>,
    /// The only command that its SSH certificates run. '' allows any
    #[arg(long, group = "change", value_name = "COMMAND")]
    ssh_force_command: Option<String>,
    /// Allow an SSH terminal
    #[arg(long, group = "change", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    ssh_permit_pty: Option<bool>,
    /// Allow SSH forwarding of ports, an agent and X11
    #[arg(long, group = "change", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    ssh_permit_forwarding: Option<bool>,
}

impl Settings {
    pub fn into_request(self) -> EditGatewayRequest {
        EditGatewayRequest {
            consumer_key: self.key,
            name: self.name,
            home_url: self.home_url,
            error_url: self.error_url,
            email: self.email,
            max_lifetime_seconds: self.max_lifetime,
            callback_origins: self.callback_origin.map(|urls| Urls { urls }),
            refuse_sha1: self.refuse_sha1,
            proxy_limited: self.proxy_limited,
            redirect_uris: self.redirect_uri.map(|urls| Urls { urls }),
            renewal_days: self.renewal_days,
            ssh: self.ssh,
            ssh_source_address: self.ssh_source_address,
            ssh_force_command: self.ssh_force_command,
            ssh_permit_pty: self.ssh_permit_pty,
            ssh_permit_forwarding: self.ssh_permit_forwarding,
        }
    }
}

pub fn duration(text: &str) -> Result<u32, Invalid> {
    gatepass_model::time::parse_duration("time", text)
}
