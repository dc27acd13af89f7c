//! `gatepass init`

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use gatepass_config::{HostPort, PublicUrl, files};
use gatepass_rpc::Role;
use serde_json::json;

use super::{Backends, CONFIG, Plan, owner::Owner, pki::is_loopback};
use crate::output::{self, Output};

const SERVICE_PORTS: [(Role, u16); 3] =
    [(Role::Registry, 7401), (Role::Transactions, 7402), (Role::Issuer, 7403)];

#[derive(Args)]
#[expect(clippy::struct_excessive_bools, reason = "each is a flag")]
pub struct Arguments {
    /// A new or empty folder
    #[arg(long, default_value = "gatepass")]
    dir: PathBuf,
    /// Where gateways and users reach the edge
    #[arg(long, value_name = "URL", default_value = "https://localhost:8443/oauth")]
    public_url: PublicUrl,
    /// Where staff reach admin-ui
    #[arg(long, value_name = "URL", default_value = "https://localhost:8444")]
    admin_url: PublicUrl,
    /// Where the registry, transactions or the issuer runs. Repeat it for replicas [default: this host]
    #[arg(long, value_name = "SERVICE=HOST[:PORT]", value_parser = host)]
    host: Vec<(Role, HostPort)>,
    /// An administrator, under whose name changes are recorded. Repeat it for more
    #[arg(long, value_name = "NAME", default_value = "admin", value_parser = Owner::admin)]
    admin: Vec<Owner>,
    /// Turn on OAuth 2 and renewal
    #[arg(long)]
    oauth2: bool,
    /// Turn on SSH certificates, and so OAuth 2
    #[arg(long)]
    ssh: bool,
    /// Let people get SSH certificates with `gatepass-login`. It turns on SSH
    #[arg(long)]
    personal: bool,
    /// Needed for OAuth 2 on MyProxy: say that nobody can store a credential there under another's name
    #[arg(long, requires = "myproxy")]
    myproxy_names_are_accounts: bool,
    #[command(flatten)]
    backends: Backends,
}

pub fn run(arguments: Arguments, output: Output) -> Result<()> {
    let Arguments {
        dir,
        public_url,
        admin_url,
        host,
        admin,
        oauth2,
        ssh,
        personal,
        myproxy_names_are_accounts: names_are_accounts,
        backends,
    } = arguments;
    let in_use = dir.read_dir().is_ok_and(|mut entries| entries.next().is_some());
    ensure!(
        !in_use,
        "{} is not empty; `gatepass identity` changes an existing set-up",
        dir.display()
    );

    let ssh = ssh || personal;
    let oauth2 = oauth2 || ssh || backends.no_x509;
    ensure!(
        !oauth2 || backends.myproxy.is_empty() || names_are_accounts,
        "OAuth 2 on MyProxy needs --myproxy-names-are-accounts; give it only if MyProxy stores no credentials, or has `accepted_credentials_mapfile`"
    );
    crate::config::check_hosts_differ(&public_url, &admin_url)?;

    let (mut listen, mut addresses) = (BTreeMap::new(), BTreeMap::new());
    for (role, url) in [(Role::Edge, &public_url), (Role::AdminUi, &admin_url)] {
        listen.insert(role, listen_for(&url.host(), url.port()));
    }
    for (role, port) in SERVICE_PORTS {
        let mut hosts: Vec<_> =
            host.iter().filter(|(each, _)| *each == role).map(|(_, host)| host.clone()).collect();
        if hosts.is_empty() {
            hosts.push(HostPort { host: "127.0.0.1".to_owned(), port });
        }
        let needs_server = hosts.len() > 1 && role != Role::Issuer;
        ensure!(
            !needs_server || backends.database.is_some(),
            "replicas of {role} share a PostgreSQL server; give --database"
        );
        listen.insert(role, listen_for(&hosts[0].host, hosts[0].port));
        addresses.insert(role, hosts.iter().map(ToString::to_string).collect());
    }
    let plan = Plan {
        dir,
        public_url,
        admin_url,
        listen,
        addresses,
        backends,
        admins: admin,
        oauth2,
        ssh,
        personal,
        names_are_accounts,
    };
    plan.make_files()?;
    files::write_public(&plan.dir.join(CONFIG), plan.config_for_all()?)?;
    let mut configs = BTreeMap::new();
    for owner in Role::COMPONENTS.map(Owner::Component).iter().chain(&plan.admins) {
        let path = plan.dir.join(owner.folder()).join(CONFIG);
        files::write_public(&path, plan.config_for(owner)?)?;
        configs.insert(owner.to_string(), path);
    }

    if output.json {
        return output.done(&json!({ "config": plan.dir.join(CONFIG), "configs": configs }), "");
    }
    let next = if plan.backends.ldap.is_on() { next_steps(&plan) } else { String::new() };
    output::line(&format!(
        "\
Made {dir}, with a folder for each component and each administrator.

On one host:    gatepass --config {dir}/{CONFIG} serve all
On several:     copy each folder to its host, and run
                gatepass --config FOLDER/{CONFIG} serve COMPONENT

Before users come:
  - Replace https.pem and https.key, in edge/ and admin-ui/, with ones that browsers trust.
  - Add [registry.mail], or no mail is sent.
  - Keep authority/ca.key off the servers. Whoever has it can be anyone.
  - Run `gatepass doctor` on each host.{next}",
        dir = plan.dir.display()
    ))
}

/// Gives the steps from a new set-up to a gateway that acts for one of the directory's users.
fn next_steps(plan: &Plan) -> String {
    let gatepass = format!("gatepass --config {}", plan.dir.join(CONFIG).display());
    let mut steps = vec![
        format!("Start it:              {gatepass} serve all"),
        format!("Try a real user:       {gatepass} doctor --user NAME"),
        format!("Add a gateway:         {gatepass} gateway add --help"),
    ];
    if plan.ssh {
        steps.push(format!("Allow it SSH:          {gatepass} gateway set KEY --redirect-uri URL --ssh true --renewal-days 7"));
        steps.push(format!("Get the key for sshd:  {gatepass} ssh ca-key"));
    }
    let numbered: Vec<_> =
        (1..).zip(steps).map(|(number, step)| format!("\n  {number}. {step}")).collect();
    format!("\n\nNext steps:{}", numbered.concat())
}

fn listen_for(host: &str, port: u16) -> SocketAddr {
    let address = match host.parse::<IpAddr>() {
        Ok(address) if address.is_loopback() => address,
        Ok(IpAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
        _ if is_loopback(host) => Ipv4Addr::LOCALHOST.into(),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    };
    SocketAddr::new(address, port)
}

fn host(flag: &str) -> Result<(Role, HostPort)> {
    let (name, address) = flag.split_once('=').unwrap_or_default();
    let (role, port) = SERVICE_PORTS
        .into_iter()
        .find(|(role, _)| role.name() == name)
        .context("expected registry=, transactions= or issuer=, and then a host")?;
    let with_port = address.parse().or_else(|_| format!("[{address}]:{port}").parse());
    Ok((role, with_port.map_err(anyhow::Error::msg)?))
}
