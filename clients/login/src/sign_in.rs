//! `gatepass-login URL`

use std::{fmt::Write, num::NonZeroU32, path::PathBuf, time::SystemTime};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use gatepass_model::{ClusterId, ResourceId, Username, personal, project, time};

use crate::{
    agent::{self, Prompt},
    browser,
    cluster::{self, Cluster},
    confinement, device, files, folder, include,
    key::Key,
    logout, now,
    profile::Profile,
    renew,
    shell::quote_path,
    site::{Site, Tokens},
    ssh_config,
    state::{Held, State},
    status, token, warn,
};

#[derive(Args)]
pub struct Arguments {
    /// Your centre's address, such as login.example.org
    #[arg(required = true)]
    url: Option<String>,
    /// Log in as this project's shared account. You still sign in as yourself
    #[arg(long = "as", value_name = "PROJECT", value_parser = project::name)]
    run_as: Option<Username>,
    /// Sign in with a browser on another computer or a phone
    #[arg(long)]
    device: bool,
    /// Use this SSH key, which may be a FIDO key, in place of a new one
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// For how many days the access should last [default: as long as the site allows]
    #[arg(long, value_name = "N")]
    days: Option<NonZeroU32>,
    /// Ask for only this cluster, and any that it is reached through. Repeat it for several
    #[arg(long, value_name = "ID")]
    cluster: Vec<ClusterId>,
    /// Ask for only this storage or API. Repeat it for several [default: all, or none with --cluster or --access]
    #[arg(long, value_name = "ID")]
    resource: Vec<ResourceId>,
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
    #[command(flatten)]
    confinement: confinement::Arguments,
}

pub async fn run(profile: &Profile, arguments: Arguments) -> Result<()> {
    profile.root.try_out()?;
    profile.folder.try_out()?;
    let ca = arguments.ca.as_deref().map(read_ca).transpose()?;
    let key = match &arguments.key {
        Some(file) => Key::given(file, &profile.folder)?,
        None => Key::own(&profile.folder).await?,
    };
    ssh_config::check(profile, &key.identity)?;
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
    // A site of an earlier release would ignore the limits, and give the whole account.
    ensure!(
        arguments.confinement.details().is_none()
            || !metadata.authorization_details_types_supported.is_empty(),
        "this site cannot confine a grant, so --access cannot be used with it"
    );
    // It would likewise ignore the project, and give the user's own account.
    ensure!(
        arguments.run_as.is_none() || metadata.run_as_supported,
        "this site has no shared project accounts, so --as cannot be used with it"
    );
    let clusters = arguments.choose(cluster::checked(site.clusters().await?)?)?;
    files::check_names(profile, &clusters)?;
    announce_replacement(profile, &site)?;
    let tokens = arguments
        .ask_user(&site, metadata.device_authorization_endpoint.is_some(), &key, &clusters)
        .await?;
    // An edge of an earlier release may have served the page.
    if tokens.run_as.to_lowercase() != arguments.run_as.as_deref().unwrap_or("") {
        site.revoke(&tokens.refresh_token).await.ok();
        bail!("the site gave access to another account than was asked for, so it was not kept");
    }

    let lock = profile.lock()?;
    let old = State::read(profile).ok().flatten();
    if let Some(old) = &old {
        logout::remove_credentials(profile, old)?;
    }
    key.save(&profile.folder)?;
    let mut state = State {
        url: site.url.clone(),
        ca,
        flags: arguments.flags()?,
        refresh_token: tokens.refresh_token.clone(),
        ends_at: now() + i64::from(tokens.refresh_expires_in),
        clusters_key: tokens.clusters_key.clone(),
        public_key: key.public_line,
        identity: key.identity,
        lifetime: arguments.lifetime,
        agent: arguments.agent,
        clusters: clusters
            .iter()
            .map(|cluster| Held {
                id: cluster.id.clone(),
                name: cluster.name.clone(),
                route: cluster.route.clone(),
                certificate: None,
            })
            .collect(),
        last_failure: None,
        first_signed_in_at: old
            .as_ref()
            .and_then(|old| old.first_signed_in_at)
            .or_else(|| Some(SystemTime::now())),
        has_old_ssh: old.as_ref().is_some_and(|old| old.has_old_ssh)
            || ssh_config::is_ssh_old() != Some(false),
    };
    state.save(profile)?;
    if let Some(old) = old {
        // Nothing here has the old grant's token any more, so it should not stay open.
        if let Err(error) = logout::end_grant(&old).await {
            warn(&format!("your earlier access could not be ended: {error:#}"));
        } else if old.ends_at > now() {
            eprintln!("Your earlier {} has ended.", old.describe());
        }
    }
    let fetched = renew::fetch(profile, &mut state, &site, &tokens, &clusters, true).await;
    drop(lock);
    renew::update_agent(profile, &state, &[], Prompt::Allowed)?;
    fetched?;

    status::print(profile, &state);
    warn_of_blocked_jumps(&state);
    explain_use(profile, &state);
    Ok(())
}

/// A profile holds one grant, and the user may have meant to keep the one that is there.
fn announce_replacement(profile: &Profile, site: &Site) -> Result<()> {
    let Some(old) = State::read(profile).ok().flatten().filter(|old| old.ends_at > now()) else {
        return Ok(());
    };
    ensure!(
        old.url == site.url,
        "you are signed in to {} here. Type `gatepass-login logout{}` first, or keep both with --profile NAME",
        old.url,
        profile.flags()
    );
    eprintln!(
        "Signing in will end your {}. To keep both, start again with --profile NAME.\n",
        old.describe()
    );
    Ok(())
}

/// sshd's own refusal says only that something is "administratively prohibited".
fn warn_of_blocked_jumps(state: &State) {
    for held in &state.clusters {
        let Some(id) = held.route.jump.as_ref().and_then(|jump| jump.cluster.as_ref()) else {
            continue;
        };
        let certificate = state.held(id).and_then(|through| through.certificate.as_ref());
        let parsed = certificate.and_then(|it| ssh_key::Certificate::from_openssh(&it.line).ok());
        if !parsed.is_some_and(|it| it.extensions().contains_key("permit-port-forwarding")) {
            warn(&format!(
                "{} is reached through {id}, and you have no certificate that may forward ports there. Ask the centre to allow that",
                held.name
            ));
        }
    }
}

fn explain_use(profile: &Profile, state: &State) {
    let aliases: Vec<_> = state.clusters.iter().map(|held| profile.alias(&held.id)).collect();
    let hosts = state.clusters.iter().flat_map(|held| &held.route.hosts);
    let hosts: Vec<_> = hosts.map(|host| host.name.clone()).collect();
    let is_included = profile
        .user_config
        .as_deref()
        .is_some_and(|config| include::offer(config, &aliases, &hosts));
    let config = if is_included {
        String::new()
    } else {
        format!(" -F {}", quote_path(&profile.root.file(folder::SSH_CONFIG)))
    };
    for (held, alias) in state.clusters.iter().zip(aliases) {
        let host = if held.route.hosts.is_empty() { " -o HostName=HOST" } else { "" };
        println!("To log in, type: ssh{config}{host} {alias}");
    }
}

impl Arguments {
    fn choose(&self, mut offered: Vec<Cluster>) -> Result<Vec<Cluster>> {
        ensure!(!offered.is_empty(), "this site has no cluster that takes SSH");
        let ids: Vec<_> = offered.iter().map(|cluster| &*cluster.id).collect();
        if let Some(unknown) = self.cluster.iter().find(|id| !ids.contains(&&***id)) {
            bail!("this site has no cluster {unknown}. It has: {}", ids.join(", "));
        }
        let named = offered.iter().filter(|cluster| self.cluster.contains(&cluster.id));
        let on_the_way = named.flat_map(|cluster| cluster::jumps(cluster, &offered));
        let wanted: Vec<_> =
            on_the_way.map(|cluster| &cluster.id).chain(&self.cluster).cloned().collect();
        offered.retain(|cluster| wanted.is_empty() || wanted.contains(&cluster.id));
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
            ("run_as", self.run_as.as_deref().unwrap_or("")),
            ("days", &self.days.map_or_else(String::new, |days| days.to_string())),
            ("source_network", self.from.as_deref().unwrap_or("")),
            ("authorization_details", &self.confinement.details().unwrap_or_default()),
        ];
        let mut request: Vec<_> =
            request.into_iter().filter(|(_, value)| !value.is_empty()).collect();
        let is_narrowed = !self.cluster.is_empty() || self.confinement.details().is_some();
        let resources = token::choose(site, &self.resource, is_narrowed).await?;
        request.extend(resources.iter().map(|id| ("resource", &**id)));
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
                write!(flags, " --{flag} {}", quote_path(&std::path::absolute(file)?))?;
            }
        }
        let others = (self.cluster.iter().map(|id| format!(" --cluster {id}")))
            .chain(self.resource.iter().map(|id| format!(" --resource {id}")))
            .chain(self.run_as.iter().map(|name| format!(" --as {name}")))
            .chain(self.days.map(|days| format!(" --days {days}")))
            .chain(self.from.iter().map(|network| format!(" --from {network}")))
            .chain(self.lifetime.map(|seconds| format!(" --lifetime {seconds}s")))
            .chain(self.device.then(|| " --device".to_owned()))
            .chain(self.agent.then(|| " --agent".to_owned()));
        flags.extend(others.chain(self.confinement.flags()));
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
