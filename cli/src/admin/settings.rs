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
    registry::{EditGatewayRequest, ListTargetsRequest},
};
use tokio::time::timeout;

use super::Admin;

const PATIENCE: Duration = Duration::from_secs(2);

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
    /// Do nothing if the gateway has changed since `gateway show` gave this version
    #[arg(long, value_name = "N")]
    if_version: Option<i64>,
    #[command(flatten)]
    settings: Settings,
}

impl Arguments {
    pub fn into_request(self) -> Result<EditGatewayRequest, Invalid> {
        let Self { key, name, home_url, error_url, email, if_version, settings } = self;
        let mut edit = SettingsEdit::default();
        for (setting, text) in settings.given("") {
            if setting.input == Input::Duration
                && text.trim().parse().is_ok_and(|seconds: u32| (1..120).contains(&seconds))
            {
                eprintln!(
                    "Warning: --{} {text} is taken for seconds. For hours, write {text}h.",
                    setting.flag
                );
            }
            edit.set(setting, text)?;
        }
        let [add, remove] = ["add-", "remove-"].map(|verb| {
            settings
                .given(verb)
                .map(|(it, text)| (it.field().to_owned(), text.to_owned()))
                .collect()
        });
        Ok(EditGatewayRequest {
            name,
            home_url,
            error_url,
            email,
            add,
            remove,
            version: if_version,
            ..EditGatewayRequest::new(key, edit)
        })
    }
}

impl Admin {
    /// Staff may allow a cluster or a resource before it is set up, so this only warns.
    pub(super) async fn warn_of_unknown_targets(&self, request: &EditGatewayRequest) {
        let settings = request.settings.clone().unwrap_or_default();
        let named = |mut ids: Vec<String>, field| {
            ids.extend(
                request
                    .add
                    .get(field)
                    .into_iter()
                    .flat_map(|it| it.split([',', ' ', '\n']))
                    .map(str::to_lowercase),
            );
            ids
        };
        self.warn_of_unknown_clusters(&named(settings.clusters, "clusters")).await;
        let (resources, mut gateways) = (named(settings.resources, "resources"), self.gateways());
        if !resources.is_empty()
            && let Ok(Ok(found)) =
                timeout(PATIENCE, gateways.list_targets(ListTargetsRequest {})).await
        {
            for id in resources.iter().filter(|id| !found.get_ref().resources.contains_key(*id)) {
                eprintln!("Warning: the issuer has no resource {id}.");
            }
        }
    }

    /// Only the issuer knows the clusters.
    pub(super) async fn warn_of_unknown_clusters(&self, named: &[String]) {
        let Some(issuer) = self.issuer.clone().filter(|_| !named.is_empty()) else { return };
        let mut issuer = KeyServiceClient::new(issuer);
        let Ok(Ok(found)) =
            timeout(PATIENCE, issuer.list_clusters(ListClustersRequest { omit_known_hosts: true }))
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

/// The text of each flag that was given, with what its name begins with: nothing, `add-` or `remove-`.
struct Settings(Vec<(&'static str, &'static Setting, String)>);

impl Settings {
    fn given(&self, wanted: &str) -> impl Iterator<Item = (&'static Setting, &str)> {
        let these = self.0.iter().filter(move |(verb, ..)| *verb == wanted);
        these.map(|(_, setting, text)| (*setting, &**text))
    }
}

/// Every flag there is, in the same way.
fn flags() -> impl Iterator<Item = (&'static str, &'static Setting)> {
    let verbs =
        |setting: &Setting| if setting.is_list() { &["", "add-", "remove-"][..] } else { &[""] };
    SETTINGS.iter().flat_map(move |setting| verbs(setting).iter().map(move |verb| (*verb, setting)))
}

impl Args for Settings {
    fn augment_args(command: Command) -> Command {
        command.args(flags().map(|(verb, setting)| {
            let help = format!("{}. {}", setting.label, setting.hint);
            let flag = Arg::new(format!("{verb}{}", setting.name))
                .long(format!("{verb}{}", setting.flag))
                .group("change")
                .help(help.trim_end_matches([' ', '.']).to_owned());
            let list = |flag: Arg| {
                flag.action(ArgAction::Append).help(match verb {
                    "add-" => format!("Add to the list of --{}", setting.flag),
                    "remove-" => format!("Remove from the list of --{}", setting.flag),
                    _ => format!("{help} Those given replace the list, and '' empties it"),
                })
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
        let given = |(verb, setting): (&'static str, &'static Setting)| {
            let values: Vec<_> =
                matches.get_many::<String>(&format!("{verb}{}", setting.name))?.cloned().collect();
            Some((verb, setting, values.join("\n")))
        };
        Ok(Self(flags().filter_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|given| self.0.extend(given.0))
    }
}
