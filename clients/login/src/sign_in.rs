//! `gatepass-login URL`

use std::{fmt::Write, num::NonZeroU32, path::PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use gatepass_model::{ClusterId, personal, time};

use crate::{
    agent::{self, Prompt},
    browser,
    cluster::{self, Cluster},
    device,
    folder::{self, Folder, quote},
    include,
    key::Key,
    logout, now, renew,
    site::{Site, Tokens},
    ssh_config,
    state::{Held, State},
    status, warn,
};

#[derive(Args)]
pub struct Arguments {
    /// Your centre's address, such as login.example.org
    #[arg(required = true)]
    url: Option<String>,
    /// Sign in with a browser on another computer or a phone
    #[arg(long)]
    device: bool,
    /// Use this SSH key, which may be a FIDO key, in place of a new one
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// For how many days the access should last [default: as long as the site allows]
    #[arg(long, value_name = "N")]
    days: Option<NonZeroU32>,
    /// Ask for only this cluster. Repeat it for several
    #[arg(long, value_name = "ID")]
    cluster: Vec<ClusterId>,
    /// Also load the key and its certificates into ssh-agent
    #[arg(long)]
    agent: bool,
    /// The site's own CA, if your system does not trust it
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Let the certificates log in only from this address or network
    #[arg(long, value_name = "NETWORK", value_parser = |text: &str| personal::source_network(text).map(|network| network.to_string()))]
    from: Option<String>,
    /// For how long each certificate should last, such as 30m or 2h [default: the site's]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| time::parse_duration("lifetime", text))]
    lifetime: Option<u32>,
}

pub async fn run(folder: &Folder, arguments: Arguments) -> Result<()> {
    let ca = arguments.ca.as_deref().map(read_ca).transpose()?;
    let key = match &arguments.key {
        Some(file) => Key::given(file)?,
        None => Key::own(folder).await?,
    };
    ssh_config::check(folder, &key.identity)?;
    ensure!(
        !arguments.agent || agent::is_running(),
        "--agent needs a running ssh-agent, and SSH_AUTH_SOCK is not set"
    );
    ensure!(
        !arguments.agent || key.has_private_half,
        "--agent needs the private key's file, and {} is only the public half",
        key.identity.display()
    );
    let (site, metadata) =
        Site::discover(arguments.url.as_deref().unwrap_or(""), ca.as_deref()).await?;
    if let Ok(Some(old)) = State::read(folder) {
        ensure!(
            old.url == site.url || old.ends_at <= now(),
            "you are signed in to {} here. Type `gatepass-login logout{}` first, or keep each site apart with --dir",
            old.url,
            folder.flag()
        );
    }
    let clusters = arguments.choose(cluster::checked(site.clusters().await?)?)?;
    ssh_config::check_names(folder, &clusters)?;
    let tokens = arguments
        .ask_user(&site, metadata.device_authorization_endpoint.is_some(), &key, &clusters)
        .await?;

    let lock = folder.lock()?;
    let old = State::read(folder).ok().flatten();
    key.save(folder)?;
    let mut state = State {
        url: site.url.clone(),
        ca,
        flags: arguments.flags()?,
        refresh_token: tokens.refresh_token.clone(),
        ends_at: now() + i64::from(tokens.refresh_expires_in),
        public_key: key.public_line,
        identity: key.identity,
        lifetime: arguments.lifetime,
        agent: arguments.agent,
        clusters: clusters
            .iter()
            .map(|cluster| Held {
                id: cluster.id.clone(),
                name: cluster.name.clone(),
                certificate: None,
            })
            .collect(),
        last_failure: None,
    };
    state.save(folder)?;
    if let Some(old) = old {
        // Nothing here has the old grant's token any more, so it should not stay open.
        if let Err(error) = logout::end_grant(&old).await {
            warn(&format!("your earlier access could not be ended: {error:#}"));
        }
        logout::remove_certificates(folder, &old)?;
    }
    let fetched = renew::fetch(folder, &mut state, &site, &tokens, &clusters, true).await;
    drop(lock);
    renew::update_agent(folder, &state, &[], Prompt::Allowed)?;
    fetched?;

    status::print(&state);
    let aliases: Vec<_> = state.clusters.iter().map(|held| &*held.id).collect();
    let included = folder
        .user_config
        .as_deref()
        .map_or(Ok(false), |config| include::offer(config, &aliases))?;
    let config = if included {
        String::new()
    } else {
        format!(" -F {}", quote(&folder.file(folder::SSH_CONFIG).to_string_lossy()))
    };
    for cluster in
        clusters.iter().filter(|cluster| state.clusters.iter().any(|held| held.id == cluster.id))
    {
        let host = if cluster.host.is_some() { "" } else { " -o HostName=HOST" };
        println!("To log in, type: ssh{config}{host} {}", cluster.id);
    }
    Ok(())
}

impl Arguments {
    fn choose(&self, mut offered: Vec<Cluster>) -> Result<Vec<Cluster>> {
        ensure!(!offered.is_empty(), "this site has no cluster that takes SSH");
        let ids: Vec<_> = offered.iter().map(|cluster| &*cluster.id).collect();
        if let Some(unknown) = self.cluster.iter().find(|id| !ids.contains(&&***id)) {
            bail!("this site has no cluster {unknown}. It has: {}", ids.join(", "));
        }
        offered.retain(|cluster| self.cluster.is_empty() || self.cluster.contains(&cluster.id));
        Ok(offered)
    }

    async fn ask_user(
        &self,
        site: &Site,
        has_device_flow: bool,
        key: &Key,
        clusters: &[Cluster],
    ) -> Result<Tokens> {
        ensure!(
            has_device_flow || !self.device,
            "this site has turned off signing in from another computer; leave out --device"
        );
        let scope: Vec<_> = clusters
            .iter()
            .map(|cluster| format!("ssh:{}", cluster.id))
            .chain(["offline_access".to_owned()])
            .collect();
        let computer: String =
            hostname::get().unwrap_or_default().to_string_lossy().chars().take(64).collect();
        let request = [
            ("scope", &*scope.join(" ")),
            ("public_key", &key.public_line),
            ("computer", &computer),
            ("days", &self.days.map_or_else(String::new, |days| days.to_string())),
            ("source_network", self.from.as_deref().unwrap_or("")),
        ];
        let request: Vec<_> = request.into_iter().filter(|(_, value)| !value.is_empty()).collect();
        eprintln!("The page should show this key: {}\n", key.fingerprint);
        if !has_device_flow || !self.device && browser::is_at_hand() {
            if let Some(tokens) = browser::sign_in(site, &request, has_device_flow).await? {
                return Ok(tokens);
            }
            eprintln!("No browser would open.");
        }
        device::sign_in(site, &request).await
    }

    /// These flags as the user would type them again, from any folder.
    fn flags(&self) -> Result<String> {
        let mut flags = String::new();
        for (flag, file) in [("key", &self.key), ("ca", &self.ca)] {
            if let Some(file) = file {
                write!(
                    flags,
                    " --{flag} {}",
                    quote(&std::path::absolute(file)?.to_string_lossy())
                )?;
            }
        }
        let others = (self.cluster.iter().map(|id| format!(" --cluster {id}")))
            .chain(self.days.map(|days| format!(" --days {days}")))
            .chain(self.from.iter().map(|network| format!(" --from {network}")))
            .chain(self.lifetime.map(|seconds| format!(" --lifetime {seconds}s")))
            .chain(self.device.then(|| " --device".to_owned()))
            .chain(self.agent.then(|| " --agent".to_owned()));
        flags.extend(others);
        Ok(flags)
    }
}

/// Only the certificates are kept, since the file may hold a private key too.
fn read_ca(file: &std::path::Path) -> Result<String> {
    let content = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    let (mut pem, mut inside) = (String::new(), false);
    for line in gatepass_pkix::decode_text(&content)
        .split(['\r', '\n'])
        .map(str::trim)
        .filter(|line| !line.is_empty())
    {
        inside |= line == "-----BEGIN CERTIFICATE-----";
        pem.extend([line, "\n"].into_iter().filter(|_| inside));
        inside &= line != "-----END CERTIFICATE-----";
    }
    Ok(pem)
}
