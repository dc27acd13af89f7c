//! The flags that confine a grant, as for a workflow engine or a coding agent.

use std::env;

use clap::{
    Args,
    builder::{PossibleValuesParser, TypedValueParser},
};
use gatepass_model::{
    Invalid,
    confinement::{
        self, Access, Folder,
        details::{self, Detail},
    },
};
use serde_json::json;

use crate::shell::quote_path;

#[derive(Args)]
#[group(id = "confinement")]
pub struct Arguments {
    /// Give only some folders, or those and Slurm, in place of your whole account
    #[arg(long, value_name = "WORD", value_parser = PossibleValuesParser::new(["files", "jobs"]).try_map(|word| word.parse::<Access>()))]
    access: Option<Access>,
    /// A folder on the cluster that it may use. ~ is your home there. Repeat it for several
    #[arg(long, value_name = "PATH", requires = "access", value_parser = folder)]
    folder: Vec<Folder>,
    /// A folder on the cluster that it may only read
    #[arg(long, value_name = "PATH", requires = "access", value_parser = folder)]
    read_folder: Vec<Folder>,
    /// A Slurm account that its jobs may be charged to [default: any of yours]
    #[arg(long, value_name = "NAME", requires = "access", value_parser = confinement::account)]
    account: Vec<String>,
    /// Let its commands use the cluster's network
    #[arg(long, requires = "access")]
    network: bool,
}

impl Arguments {
    /// For every cluster that is asked for. Returns `None` for the whole account.
    pub fn details(&self) -> Option<String> {
        let detail = Detail {
            r#type: details::TYPE.to_owned(),
            cluster: None,
            access: Some(self.access?),
            folders: Some(self.folder.clone()),
            read_folders: Some(self.read_folder.clone()),
            accounts: Some(self.account.clone()),
            network: Some(self.network),
        };
        Some(json!([detail]).to_string())
    }

    /// As the user would type them again.
    pub fn flags(&self) -> impl Iterator<Item = String> {
        let paths = |flag: &'static str, folders: &[Folder]| -> Vec<_> {
            folders
                .iter()
                .map(|it| format!(" --{flag} {}", quote_path(std::path::Path::new(&**it))))
                .collect()
        };
        (self.access.iter().map(|access| format!(" --access {access}")))
            .chain(paths("folder", &self.folder))
            .chain(paths("read-folder", &self.read_folder))
            .chain(self.account.iter().map(|name| format!(" --account {name}")))
            .chain(self.network.then(|| " --network".to_owned()))
    }
}

fn folder(typed: &str) -> Result<Folder, Invalid> {
    Folder::from_shell(typed, env::home_dir().as_deref())
}
