//! `gatepass-node init`. It can be run again, as after a change of CA key.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use gatepass_config::files;
use gatepass_model::{ClusterId, site::oauth2_urls};
use serde_json::json;

use crate::{
    Output, block_on,
    config::{self, Config, Sshd},
    folders,
    log::{Client, Journal, Known, Mistake},
    output, sandbox,
    slurm::Slurm,
    sshd::{
        self,
        settings::{self, Setting},
    },
    warn,
};

const UNDER_SELINUX: &str = "/etc/ssh/gatepass-node";
/// Where this program and the fetch script that it replaces keep their files.
const OURS: [&str; 4] =
    [folders::STATE, UNDER_SELINUX, "/var/lib/gatepass-krl", "/etc/ssh/gatepass-krl"];

#[derive(Args)]
pub struct Arguments {
    /// The site's address, such as gatepass.example.org
    #[arg(long, value_name = "URL")]
    site: String,
    /// The private CA that signed the site's HTTPS certificate
    #[arg(long, value_name = "FILE")]
    site_ca: Option<PathBuf>,
    /// This cluster's id in the site's config
    #[arg(long, value_name = "ID")]
    cluster: ClusterId,
    /// What `gatepass ssh ca-key` prints for this cluster
    #[arg(long, value_name = "FILE")]
    ca_keys: PathBuf,
    /// sshd's config, which is only read
    #[arg(long, value_name = "FILE", default_value = "/etc/ssh/sshd_config")]
    sshd_config: PathBuf,
    /// Label and cancel no jobs from this host, as on a compute node
    #[arg(long)]
    no_slurm: bool,
}

pub fn run(arguments: Arguments, output: Output) -> Result<()> {
    let config = arguments.config(Config::load().ok())?;
    let client = Client::new(&config)?;
    folders::create_all()?;
    // If `watch` is running, it sees the new config and does the rest.
    let (lock, mut known) = (folders::lock()?, Journal::read()?);
    match block_on(catch_up(&client, &mut known)) {
        Err(error) if error.is::<Mistake>() => return Err(error),
        Err(error) => {
            warn(&format!("warning: {}; `watch` will keep trying", output::causes(&error)));
        }
        Ok(()) => {}
    }
    if lock.is_some() {
        Journal::default().replace(&Journal::line(&known)?)?;
        sshd::files::write_list(&config, &known.serials())?;
        sshd::files::write_ca_keys(&config)?;
    }
    config.save()?;
    let slurm =
        if config.slurm.is_some() { "" } else { " No job will be labelled from this host." };
    output.done(
        &json!({ "config": config::PATH, "slurm": config.slurm.is_some() }),
        &format!(
            "Wrote {}.{slurm} Now start `gatepass-node watch`, give sshd the lines of `gatepass-node sshd-config`, and run `gatepass-node doctor`.",
            config::PATH
        ),
    )
}

impl Arguments {
    fn config(self, earlier: Option<Config>) -> Result<Config> {
        let keys = config::read_ca_keys(&files::read_text(&self.ca_keys)?);
        let keys = keys.with_context(|| format!("cannot use {}", self.ca_keys.display()))?;
        let ca_keys = keys.iter().map(|key| Ok(key.to_openssh()?)).collect::<Result<Vec<_>>>()?;
        let site_ca = self.site_ca.as_deref().map(files::read_text).transpose()?;
        ensure!(
            !site_ca.iter().any(|pem| gatepass_pkix::holds_private_key(pem.as_bytes())),
            "the file for --site-ca holds a private key; give only the CA's certificate"
        );
        let (stale_seconds, sshd, slurm, sandbox, old_keys) = match earlier {
            Some(it) => (it.stale_seconds, it.sshd, it.slurm, it.sandbox, it.ca_keys),
            None => (
                config::default_stale_seconds(),
                Sshd::default(),
                None,
                sandbox::Settings::default(),
                Vec::new(),
            ),
        };
        let mut sshd = adopt(&std::path::absolute(&self.sshd_config)?, sshd)?;
        // Such a file would keep a key trusted after a rotation had dropped it.
        sshd.trusted_user_ca_keys
            .take_if(|path| has_only(path, &[&ca_keys[..], &old_keys].concat()));
        Ok(Config {
            site: oauth2_urls(&self.site)?.swap_remove(0),
            site_ca,
            cluster: self.cluster.into(),
            ca_keys,
            stale_seconds,
            sshd,
            slurm: slurm.or_else(Slurm::find).filter(|_| !self.no_slurm),
            sandbox,
        })
    }
}

/// Finds the site's own settings. Those that an earlier `init` found stay, if their lines have gone.
fn adopt(path: &Path, earlier: Sshd) -> Result<Sshd> {
    let settings = sshd::without_our_lines(settings::read(path)?);
    let own = |keyword: &str, is_ours: &dyn Fn(&Setting) -> bool| {
        settings.iter().find(|it| it.keyword == keyword && it.only_for.is_none() && !is_ours(it))
    };
    let is_set_up = !earlier.folder.as_os_str().is_empty();
    let file = |keyword| {
        let is_ours = |it: &Setting| {
            let path = Path::new(it.word());
            OURS.iter().any(|folder| path.starts_with(folder))
                || is_set_up && path.starts_with(&earlier.folder)
        };
        own(keyword, &is_ours).map(Setting::word).filter(|word| *word != "none").map(PathBuf::from)
    };
    let value = |keyword, read: fn(&Setting) -> &str| {
        own(keyword, &|_| false).map(read).filter(|value| *value != "none").map(str::to_owned)
    };
    let has_selinux = Path::new("/sys/fs/selinux/enforce").exists();
    let folder = if has_selinux { UNDER_SELINUX } else { folders::STATE };
    let sshd = Sshd {
        config: path.to_owned(),
        trusted_user_ca_keys: file("trustedusercakeys").or(earlier.trusted_user_ca_keys),
        revoked_keys: file("revokedkeys").or(earlier.revoked_keys),
        principals_file: value("authorizedprincipalsfile", Setting::word)
            .or(earlier.principals_file),
        principals_command: value("authorizedprincipalscommand", |it| &it.value)
            .or(earlier.principals_command),
        principals_command_user: value("authorizedprincipalscommanduser", Setting::word)
            .or(earlier.principals_command_user),
        keys_command: value("authorizedkeyscommand", |it| &it.value).or(earlier.keys_command),
        strict_modes: own("strictmodes", &|_| false)
            .map(|it| !it.word().eq_ignore_ascii_case("no")),
        folder: if is_set_up { earlier.folder } else { folder.into() },
    };
    ensure!(
        sshd.principals_command.is_none() || sshd.principals_command_user.is_some(),
        "{} has AuthorizedPrincipalsCommand with no AuthorizedPrincipalsCommandUser",
        path.display()
    );
    Ok(sshd)
}

fn has_only(path: &Path, ours: &[String]) -> bool {
    let keys = files::read_text(path).and_then(|text| config::read_ca_keys(&text));
    keys.is_ok_and(|keys| {
        keys.iter().all(|key| key.to_openssh().is_ok_and(|line| ours.contains(&line)))
    })
}

/// This proves the address and the keys, and gives sshd a whole list from its first login.
async fn catch_up(client: &Client, known: &mut Known) -> Result<()> {
    known.last = 0;
    loop {
        let (page, before) = (client.page_after(known.last, 0).await?, known.last);
        known.add(known.news_in(&page));
        if known.last >= page.newest || known.last == before {
            return Ok(());
        }
    }
}
