use std::{
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use gatepass_model::{
    gateway::{GatewayProfile, GatewayStatus, SETTINGS, Setting, label_of},
    paging::MAX_PAGE_SIZE,
    time::parse_duration,
};
use gatepass_proto::{
    convert::{or_empty, required},
    registry::{
        self as pb, AddGatewayRequest, DecideRequest, Decision, Gateway, GatewayDetails,
        GetGatewayRequest, ListGatewaysRequest, ResetSecretRequest, RotateKeyRequest,
        gateway_admin_service_client::GatewayAdminServiceClient,
    },
};
use gatepass_rpc::Channel;
use serde_json::{Value, json};

use super::{Admin, past_grants, settings, user::Jobs};
use crate::output::{self, time};

#[derive(Subcommand)]
pub enum Command {
    /// Add a gateway, and print its consumer key
    Add {
        /// The name that users see when they approve
        #[arg(long, allow_hyphen_values = true)]
        name: String,
        /// The gateway's home page
        #[arg(long, value_name = "URL")]
        home_url: String,
        /// Where the gateway's users can get help
        #[arg(long, value_name = "URL")]
        error_url: String,
        /// The address of the gateway's operator
        #[arg(long)]
        email: String,
        /// An RSA, ECDSA or Ed25519 public key, as PEM, DER, an OpenSSH line or a certificate. "-" is standard input
        #[arg(long, value_name = "FILE")]
        public_key: PathBuf,
        /// Approve it at once
        #[arg(long)]
        approve: bool,
    },
    /// List gateways, newest first
    List {
        /// Part of a name, consumer key, home URL or email address
        #[arg(long)]
        search: Option<String>,
        /// pending, approved, rejected or revoked
        #[arg(long)]
        status: Option<GatewayStatus>,
    },
    /// Show a gateway and its history
    Show {
        /// The gateway's consumer key, as `gateway list` shows it
        key: String,
    },
    /// Approve a pending or rejected gateway, or what an approved one has asked for
    Approve {
        #[command(flatten)]
        arguments: DecisionArguments,
        /// Give it the terms that it has asked for, which `gateway show` lists
        #[arg(long)]
        as_requested: bool,
    },
    /// Reject a pending gateway
    Reject {
        #[command(flatten)]
        arguments: DecisionArguments,
        /// Only decline the change that an approved gateway has asked for
        #[arg(long)]
        request: bool,
    },
    /// Stop an approved gateway at once, and wait until its grants have ended
    Revoke {
        #[command(flatten)]
        arguments: DecisionArguments,
        #[command(flatten)]
        jobs: Jobs,
    },
    /// List each grant that a gateway has had, with its user and its times
    Grants(past_grants::Arguments),
    /// Approve a revoked gateway again
    Reinstate(DecisionArguments),
    /// Replace a gateway's key
    RotateKey {
        /// The gateway's consumer key, as `gateway list` shows it
        key: String,
        /// The new key, in any form that `gateway add` takes
        #[arg(long, value_name = "FILE")]
        public_key: PathBuf,
        /// For how long the old key still works, such as 7d. By default it ends at once, with the registration token
        #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_duration("overlap", text))]
        overlap: Option<u32>,
    },
    /// Change a gateway's details and settings
    Set(Box<settings::Arguments>),
    /// Make a new OAuth 2 client secret, and print it this once
    Secret {
        /// The gateway's consumer key, as `gateway list` shows it
        key: String,
        /// Leave the gateway with no secret
        #[arg(long)]
        remove: bool,
        /// Do this to its registration token, with which its operator keeps its record
        #[arg(long)]
        registration: bool,
    },
}

#[derive(Args)]
pub struct DecisionArguments {
    /// The gateway's consumer key, as `gateway list` shows it
    key: String,
    /// Kept in the history, and mailed to the operator
    #[arg(long)]
    reason: Option<String>,
    /// Do nothing if it has changed since `gateway show` gave this version
    #[arg(long, value_name = "N")]
    if_version: Option<i64>,
}

/// What people are shown, ahead of the settings.
const SHOWN: [&str; 18] = [
    "consumer_key",
    "name",
    "warning",
    "status",
    "approver",
    "decided_at",
    "created_at",
    "home_url",
    "error_url",
    "email",
    "key_fingerprint",
    "key_kind",
    "key_bits",
    "previous_key_until",
    "has_secret",
    "has_registration_token",
    "version",
    "asks_for",
];

impl Admin {
    pub async fn gateway(&self, command: Command) -> Result<()> {
        let mut client = self.gateways();
        let gateway = match command {
            Command::List { search, status } => {
                return self
                    .list_gateways(
                        search.unwrap_or_default(),
                        status.map_or(pb::GatewayStatus::Unspecified, Into::into),
                    )
                    .await;
            }
            Command::Show { key } => return self.show_gateway(key).await,
            Command::Grants(arguments) => return self.list_past_grants(arguments).await,
            Command::Secret { key, remove, registration } => {
                return self.reset_secret(key, remove, registration).await;
            }
            Command::Add { name, home_url, error_url, email, public_key, approve } => {
                let details = Some(GatewayDetails { name, home_url, error_url, email });
                client
                    .add_gateway(AddGatewayRequest {
                        details,
                        public_key: read_key(&public_key)?,
                        approve,
                    })
                    .await?
                    .into_inner()
                    .gateway
            }
            Command::Approve { arguments, as_requested } => {
                let request =
                    DecideRequest { as_requested, ..arguments.request(Decision::Approve) };
                let gateway = client.decide(request).await?.into_inner().gateway;
                if gateway.as_ref().is_some_and(|it| !it.request.is_empty()) {
                    eprintln!(
                        "Warning: it does not have the terms that it asked for. To give those, add --as-requested."
                    );
                }
                gateway
            }
            Command::Reject { arguments, request: as_requested } => {
                let request = DecideRequest { as_requested, ..arguments.request(Decision::Reject) };
                client.decide(request).await?.into_inner().gateway
            }
            Command::Revoke { arguments, jobs } => {
                let request = DecideRequest {
                    stop_jobs: jobs.stop_jobs,
                    ..arguments.request(Decision::Revoke)
                };
                let gateway = client.decide(request).await?.into_inner().gateway;
                self.print_gateway(&record(gateway.clone())?)?;
                return self
                    .follow_revocation(gateway.unwrap_or_default().consumer_key, jobs)
                    .await;
            }
            Command::Reinstate(arguments) => {
                client.decide(arguments.request(Decision::Reinstate)).await?.into_inner().gateway
            }
            Command::RotateKey { key, public_key, overlap } => {
                let request = RotateKeyRequest {
                    consumer_key: key,
                    public_key: read_key(&public_key)?,
                    overlap_seconds: overlap.unwrap_or(0),
                    version: None,
                };
                client.rotate_key(request).await?.into_inner().gateway
            }
            Command::Set(settings) => {
                let request = settings.into_request()?;
                self.warn_of_unknown_targets(&request).await;
                let gateway = client.edit_gateway(request).await?.into_inner().gateway;
                settings::warn_of_idle_limits(&required("gateway", gateway.clone())?);
                gateway
            }
        };
        self.print_gateway(&record(gateway)?)
    }

    pub fn gateways(&self) -> GatewayAdminServiceClient<Channel> {
        // A page of gateways with many long URLs can pass the default of 4 MiB.
        GatewayAdminServiceClient::new(self.registry.clone()).max_decoding_message_size(usize::MAX)
    }

    fn print_gateway(&self, record: &Value) -> Result<()> {
        let shown: Vec<_> =
            SHOWN.into_iter().chain(SETTINGS.iter().map(|setting| setting.name)).collect();
        self.output.record(record, &shown)
    }

    async fn reset_secret(&self, key: String, remove: bool, of_registration: bool) -> Result<()> {
        let request = ResetSecretRequest {
            consumer_key: key.clone(),
            remove,
            of_registration,
            version: None,
        };
        let secret = self.gateways().reset_secret(request).await?.into_inner().secret;
        let name = if of_registration { "registration_token" } else { "client_secret" };
        let data = json!({ "consumer_key": key, name: (!remove).then_some(&secret) });
        self.output.done(&data, if remove { "The secret is removed." } else { &secret })
    }

    async fn list_gateways(&self, search: String, status: pb::GatewayStatus) -> Result<()> {
        let mut request = ListGatewaysRequest {
            search,
            status: status.into(),
            page_size: MAX_PAGE_SIZE,
            ..Default::default()
        };
        let mut records = Vec::new();
        loop {
            let page = self.gateways().list_gateways(request.clone()).await?.into_inner();
            for gateway in page.gateways {
                records.push(record(Some(gateway))?);
            }
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                return self.output.list(
                    records,
                    &["consumer_key", "status", "created_at", "name", "warning"],
                    "No gateway matches.",
                );
            }
        }
    }

    async fn show_gateway(&self, consumer_key: String) -> Result<()> {
        let found =
            self.gateways().get_gateway(GetGatewayRequest { consumer_key }).await?.into_inner();
        let history = found.history.iter().map(|each| json!({ "at": time(each.at), "actor": each.actor, "action": each.action, "note": each.note }));
        let mut record = record(found.gateway)?;
        record["history"] = history.clone().collect();
        self.print_gateway(&record)?;
        if !self.output.json {
            output::line("")?;
            self.output.list(
                history.collect(),
                &["at", "actor", "action", "note"],
                "Staff have done nothing to it yet.",
            )?;
        }
        Ok(())
    }
}

impl DecisionArguments {
    fn request(self, decision: Decision) -> DecideRequest {
        DecideRequest {
            consumer_key: self.key,
            decision: decision.into(),
            reason: self.reason.unwrap_or_default(),
            version: self.if_version,
            ..Default::default()
        }
    }
}

fn record(gateway: Option<Gateway>) -> Result<Value> {
    let gateway: GatewayProfile = required("gateway", gateway)?;
    let details = gateway.details;
    let asks_for: Vec<_> = gateway
        .request
        .iter()
        .map(|(field, text)| format!("{}: {}", label_of(field), Setting::words_for(field, text)))
        .collect();
    let warning = gateway.name_repeated.then_some("another gateway has this name");
    let asks = gateway.status == GatewayStatus::Approved && !asks_for.is_empty();
    let mut record = json!({
        "consumer_key": *gateway.consumer_key,
        "name": details.name,
        "name_repeated": gateway.name_repeated,
        "warning": warning.or(asks.then_some("it asks for a change")),
        "home_url": or_empty(details.home_url),
        "error_url": or_empty(details.error_url),
        "email": or_empty(details.email),
        "status": gateway.status,
        "approver": or_empty(gateway.approver),
        "decided_at": gateway.decided_at.map(time),
        "created_at": time(gateway.created_at),
        "public_key": gateway.public_key_pem,
        "key_fingerprint": gateway.key_fingerprint,
        "key_bits": gateway.key_bits,
        "previous_key_until": gateway.previous_key_until.map(time),
        "has_secret": gateway.has_secret,
        "has_registration_token": gateway.has_registration_token,
        "key_kind": gateway.key_kind,
        "version": gateway.version,
        "request": gateway.request,
        "asks_for": (!asks_for.is_empty()).then(|| asks_for.join("; ")),
    });
    for setting in SETTINGS {
        record[setting.name] = setting.json(&gateway.settings);
    }
    Ok(record)
}

/// Checked here as well as by the registry, so that a private key never leaves this machine.
fn read_key(path: &Path) -> Result<Vec<u8>> {
    let read = || -> Result<_> {
        let source: Box<dyn Read> = if path == "-" {
            Box::new(std::io::stdin())
        } else {
            Box::new(std::fs::File::open(path)?)
        };
        let mut content = Vec::new();
        source.take(1 << 20).read_to_end(&mut content)?;
        Ok(gatepass_pkix::GatewayKey::find(&content)?.der().to_vec())
    };
    read().with_context(|| format!("cannot use {}", path.display()))
}
