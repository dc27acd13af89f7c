//! The flags of `gatepass gateway set`.

use std::time::Duration;

use clap::{
    Arg, ArgAction, ArgGroup, ArgMatches, Args, Command, FromArgMatches,
    builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser},
};
use gatepass_model::{
    Invalid,
    confinement::Folder,
    gateway::{GatewayProfile, Input, SETTINGS, Setting, SettingsEdit},
    text::non_empty,
};
use gatepass_proto::{
    issuer::{ListClustersRequest, key_service_client::KeyServiceClient},
    registry::EditGatewayRequest,
};
use tokio::time::timeout;

use super::Admin;

#[derive(Args)]
#[command(override_usage = "gatepass gateway set [OPTIONS] <KEY>")]
#[command(group = ArgGroup::new("change").required(true).multiple(true))]
pub struct Arguments {
    /// The gateway's consumer key, as `gateway list` shows it
    key: String,
    /// The name that users see when they approve
    #[arg(long, group = "change", allow_hyphen_values = true)]
    name: Option<String>,
    /// The gateway's home page
    #[arg(long, group = "change", value_name = "URL")]
    home_url: Option<String>,
    /// Where the gateway's users can get help
    #[arg(long, group = "change", value_name = "URL")]
    error_url: Option<String>,
    /// The address of the gateway's operator
    #[arg(long, group = "change")]
    email: Option<String>,
    #[command(flatten)]
    settings: Settings,
}

impl Arguments {
    pub fn into_request(self) -> Result<EditGatewayRequest, Invalid> {
        let Self { key, name, home_url, error_url, email, settings } = self;
        let mut edit = SettingsEdit::default();
        settings.0.into_iter().try_for_each(|(setting, text)| edit.set(setting, &text))?;
        Ok(EditGatewayRequest {
            name,
            home_url,
            error_url,
            email,
            ..EditGatewayRequest::new(key, edit)
        })
    }
}

impl Admin {
    /// Only the issuer knows the clusters. Staff may allow one before it is set up, so this only warns.
    pub(super) async fn warn_of_unknown_clusters(&self, request: &EditGatewayRequest) {
        let named = request
            .settings
            .as_ref()
            .map(|settings| &settings.clusters)
            .filter(|named| !named.is_empty());
        let (Some(named), Some(issuer)) = (named, self.issuer.clone()) else { return };
        let mut issuer = KeyServiceClient::new(issuer);
        let Ok(Ok(found)) = timeout(
            Duration::from_secs(2),
            issuer.list_clusters(ListClustersRequest { omit_known_hosts: true }),
        )
        .await
        else {
            return;
        };
        let known: Vec<_> = found.get_ref().clusters.iter().map(|cluster| &*cluster.id).collect();
        for id in named.iter().filter(|id| !known.contains(&id.as_str())) {
            eprintln!("Warning: the issuer has no cluster {id}. It has: {}.", known.join(", "));
        }
    }
}

pub fn warn_of_idle_limits(gateway: &GatewayProfile) {
    let limits = &gateway.settings.terms.ssh.limits.confinement;
    let has_folders = !limits.folders.is_empty() || !limits.read_folders.is_empty();
    if limits.is_confined() && !has_folders {
        eprintln!("Warning: it is confined, and has no folder. Give it one with --folder.");
    } else if !limits.is_confined() && (has_folders || !limits.accounts.is_empty()) {
        eprintln!(
            "Warning: its access is full, so its folders and accounts limit nothing. Set --access files or jobs."
        );
    }
}

/// The text of each setting that was given.
struct Settings(Vec<(&'static Setting, String)>);

impl Args for Settings {
    fn augment_args(command: Command) -> Command {
        command.args(SETTINGS.iter().map(|setting| {
            let help = format!("{}. {}", setting.label, setting.hint);
            let flag = Arg::new(setting.name)
                .long(setting.flag)
                .group("change")
                .help(help.trim_end_matches([' ', '.']).to_owned());
            let list = |flag: Arg| {
                flag.action(ArgAction::Append)
                    .help(format!("{help} Those given replace the list, and '' empties it"))
            };
            match setting.input {
                Input::Flag => flag
                    .value_name("BOOL")
                    .hide_possible_values(true)
                    .value_parser(BoolishValueParser::new().map(|flag| flag.to_string())),
                Input::Duration => flag.value_name("TIME"),
                Input::Line(name) => flag.value_name(name),
                Input::List(name) => list(flag.value_name(name)),
                Input::Folders => list(flag.value_name("PATH").value_parser(folder)),
                Input::Choice(words) => {
                    flag.value_name("WORD").value_parser(PossibleValuesParser::new(words))
                }
            }
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

fn folder(typed: &str) -> Result<String, Invalid> {
    let read = |typed| Folder::from_shell(typed, std::env::home_dir().as_deref()).map(String::from);
    non_empty(typed).map_or(Ok(String::new()), read)
}

impl FromArgMatches for Settings {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |setting: &'static Setting| {
            let values: Vec<_> = matches.get_many::<String>(setting.name)?.cloned().collect();
            Some((setting, values.join("\n")))
        };
        Ok(Self(SETTINGS.iter().filter_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|given| self.0.extend(given.0))
    }
}
