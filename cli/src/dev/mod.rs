//! `gatepass dev`: the production components, on loopback, with keys of their own.

mod config_file;
mod demo;
mod first_run;

use std::{
    collections::BTreeMap,
    fs::File,
    net::Ipv4Addr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use config_file::ConfigFile;
use first_run::{Certificates, FirstRun};
use gatepass_config::files;
use gatepass_issuer::Accounts;
use gatepass_proto::registry::{
    AddStaffRequest, staff_admin_service_client::StaffAdminServiceClient,
};
use gatepass_rpc::Role;
use gatepass_secrets::{password, token};
use gatepass_server::{bind, stop_signal};
use serde_json::json;
use tokio::net::TcpListener;

use crate::{
    admin::Admin,
    config::Config,
    output::{self, Output},
    serve::Process,
    setup::{Backends, CONFIG, Plan, once, owner::Owner},
};

const USER: &str = "demo";
const STAFF: &str = "staff";

#[derive(Args)]
pub struct Arguments {
    /// Where the keys, the config and the data are kept
    #[arg(long, default_value = "gatepass-dev")]
    dir: PathBuf,
    /// The edge's port, or 0 for any [default: as last time, or 8443]
    #[arg(long)]
    port: Option<u16>,
    /// Exit after the first certificates
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    backends: Backends,
}

pub async fn run(
    Arguments { dir, port, once: only_once, backends }: Arguments,
    output: Output,
) -> Result<()> {
    let trust = backends.myproxy_trust();
    ensure!(
        backends.myproxy.is_empty() || trust.exists(),
        "{} does not exist; name MyProxy's trust roots with --myproxy-trust",
        trust.display()
    );
    let stop = stop_signal()?;
    files::create_private_dir(&dir)?;
    let lock = File::open(&dir)?;
    lock.try_lock()
        .ok()
        .with_context(|| format!("another `gatepass dev` is using {}", dir.display()))?;

    let file = ConfigFile::read(&dir.join(CONFIG))?;
    let mut listeners = BTreeMap::new();
    for role in Role::COMPONENTS {
        listeners.insert(
            role,
            match (role, port) {
                (Role::Edge, Some(port)) => bind((Ipv4Addr::LOCALHOST, port).into())?,
                (Role::Edge, None) => bind_if_free(file.port(role).or(Some(8443)))?,
                _ => bind_if_free(file.port(role))?,
            },
        );
    }
    let plan = plan(dir, &listeners, backends)?;
    plan.make_files()?;
    file.update(&plan)?;
    let config = Config::load(&plan.dir.join(CONFIG))?;
    let secrets = Secrets::open(&plan.dir)?;
    let accounts_file = config.issuer.as_ref().and_then(gatepass_issuer::Config::accounts_file);
    if let Some(path) = accounts_file {
        let hash = Some(password::hash(secrets.derive(USER).into()).await?);
        Accounts::edit(path, |accounts| {
            if accounts.contains(USER) {
                accounts.remove(USER)?;
            }
            accounts.add(USER, hash)
        })?;
    }

    let process = Process::start(&config, listeners).await?;
    let session = async {
        let admin = Admin::new(&config, output)?;
        let account = AddStaffRequest {
            name: STAFF.to_owned(),
            password: secrets.derive(STAFF),
            role: String::new(),
        };
        match StaffAdminServiceClient::new(admin.registry.clone()).add_staff(account).await {
            Err(status) if status.code() != tonic::Code::FailedPrecondition => {
                return Err(status.into());
            }
            _ => {}
        }
        let demo =
            demo::Demo::start(&config, &plan.dir, &admin, &secrets.derive("gateway")).await?;
        let mut certificates = Certificates::default();
        if accounts_file.is_some() {
            let password = secrets.derive(USER);
            let first = FirstRun::new(&demo, &plan.dir, USER, &password)?;
            let flows = async {
                certificates.x509 = Some(first.x509().await?);
                certificates.ssh = first.ssh().await?;
                anyhow::Ok(())
            };
            match flows.await {
                Ok(()) => {}
                // Staff may have revoked the demo gateway, to see what happens.
                Err(error) if !only_once => {
                    eprintln!("The demo gateway got no certificate: {}", output::causes(&error));
                }
                Err(error) => return Err(error.context("the demo gateway got no certificate")),
            }
        }
        announce(&plan, &demo.url, &secrets, &certificates, only_once, output)?;
        if !only_once {
            stop.await;
        }
        demo.running.drain().await;
        Ok(())
    };
    let result = crate::admin::explain(session.await);
    process.drain().await.and(result)
}

fn plan(dir: PathBuf, listeners: &BTreeMap<Role, TcpListener>, backends: Backends) -> Result<Plan> {
    let listen: BTreeMap<_, _> = listeners
        .iter()
        .map(|(role, listener)| Ok((*role, listener.local_addr()?)))
        .collect::<Result<_>>()?;
    let url = |role, path| {
        format!("https://localhost:{}{path}", listen[role].port())
            .parse()
            .map_err(anyhow::Error::msg)
    };
    Ok(Plan {
        dir,
        public_url: url(&Role::Edge, "/oauth")?,
        admin_url: url(&Role::AdminUi, "")?,
        addresses: [Role::Registry, Role::Transactions, Role::Issuer]
            .map(|role| (role, vec![listen[&role].to_string()]))
            .into(),
        listen,
        backends,
        admins: vec![Owner::admin("dev")?],
        oauth2: true,
        ssh: true,
        personal: true,
        names_are_accounts: true,
    })
}

/// Keeps a port from last time if it can, so that bookmarks and running clients still work.
fn bind_if_free(port: Option<u16>) -> Result<TcpListener> {
    bind((Ipv4Addr::LOCALHOST, port.unwrap_or(0)).into())
        .or_else(|_| bind((Ipv4Addr::LOCALHOST, 0).into()))
}

fn announce(
    plan: &Plan,
    demo_url: &str,
    secrets: &Secrets,
    Certificates { x509, ssh }: &Certificates,
    only_once: bool,
    output: Output,
) -> Result<()> {
    let Plan { public_url, admin_url, dir, .. } = plan;
    let user_password = plan.backends.has_accounts_file().then(|| secrets.derive(USER));
    let staff_password = secrets.derive(STAFF);
    if output.json {
        output::line(
            &json!({
                "url": public_url.to_string(),
                "admin_url": admin_url.to_string(),
                "demo_url": demo_url,
                "config": dir.join(CONFIG),
                "ca_file": dir.join("ca.pem"),
                "user": user_password.map(|password| json!({ "name": USER, "password": password })),
                "staff": { "name": STAFF, "password": staff_password },
                "certificate": x509,
                "ssh_certificate": ssh,
            })
            .to_string(),
        )?;
    } else {
        for text in [x509, ssh].into_iter().flatten() {
            output::raw(text)?;
        }
        if !only_once {
            let user = user_password.map_or(
                format!(
                    "with a {} account",
                    if plan.backends.myproxy.is_empty() { "directory" } else { "MyProxy" }
                ),
                |password| format!("as {USER}, password {password}"),
            );
            output::line(&format!(
                "
Demo gateway   {demo_url}
               sign in {user}
Staff pages    {admin_url}
               sign in as {STAFF}, password {staff_password}
Registration   {public_url}/register
Commands       gatepass --config {dir}/{CONFIG} gateway list
Mail           {dir}/mail

Your browser will warn of an unknown CA. It is {dir}/ca.pem.
",
                dir = dir.display()
            ))?;
        }
    }
    output::line(&if only_once {
        "ready: everything started, and now stops".to_owned()
    } else {
        format!("ready at {public_url}")
    })
}

/// The demo's passwords come from a seed, so they are the same at each start and stored nowhere.
struct Secrets(String);

impl Secrets {
    fn open(dir: &Path) -> Result<Self> {
        let path = dir.join("seed");
        once(&path, |path| files::write_private(path, token::secret()))?;
        files::read_text(&path).map(Self)
    }

    fn derive(&self, name: &str) -> String {
        format!("{:.16}", token::derive(&self.0, &[name.as_bytes()]))
    }
}
