//! sshd's `AuthorizedPrincipalsCommand`: the one place where root hears of every certificate login.
//!
//! It prints what sshd would have used without it. Nothing that goes wrong with the node's own files
//! can keep another CA's certificate out.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::{fs::OpenOptionsExt, process::parent_id},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use clap::Args;
use gatepass_model::{node::RunArguments, serial};
use ipnet::IpNet;
use nix::{
    libc,
    unistd::{self, Gid, Uid, User},
};
use ssh_key::{Certificate, public::KeyData};

use crate::{
    config::{self, Config},
    connection::Connection,
    folders, now, output,
    process::ProcessId,
    program, sshd, warn,
};

const MAX_FILE_BYTES: u64 = 1 << 20;
/// It is in the key id of each of our certificates.
const OUR_MARK: &str = " ledger=";

#[derive(Args)]
pub struct Arguments {
    #[arg(long)]
    user: String,
    /// In base64
    #[arg(long)]
    certificate: String,
    /// The site's own file of principals
    #[arg(long)]
    file: Option<PathBuf>,
    /// Do not check who can change that file
    #[arg(long)]
    no_strict_modes: bool,
    /// Who runs the site's own command
    #[arg(long, requires = "command")]
    command_user: Option<String>,
    #[arg(last = true, requires = "command_user")]
    command: Vec<String>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let bytes = BASE64_STANDARD.decode(&arguments.certificate).unwrap_or_default();
    let certificate = Certificate::from_bytes(&bytes).ok();
    // A signature is not itself signed, so its holder can spoil it in a way that only sshd overlooks.
    let has_our_id = bytes.windows(OUR_MARK.len()).any(|part| part == OUR_MARK.as_bytes());
    ensure!(
        certificate.is_some() || !has_our_id,
        "one of Gatepass's certificates has been altered"
    );
    let is_listed = |lines: &str| {
        certificate.as_ref().is_some_and(|it| lists_one_of(lines, it.valid_principals()))
    };
    let lines = arguments.accepted_principals(is_listed);
    let sshd = ProcessId::of(parent_id().cast_signed()).context("sshd has gone")?;
    if let Some(certificate) = &certificate
        && is_ours(certificate)?
    {
        // The connection may yet log in by another way, so what sshd would refuse is not recorded.
        if !is_listed(&lines) || !is_usable(certificate, sshd) {
            return Ok(());
        }
        record(certificate, sshd, &arguments.user)?;
    } else if is_listed(&lines) {
        // There may be no folder yet, and then there is no record either.
        Connection::forget(sshd).ok();
    }
    output::raw(&lines)
}

impl Arguments {
    /// As in sshd, the site's command is asked only if its file does not decide.
    fn accepted_principals(&self, is_listed: impl Fn(&str) -> bool) -> String {
        let or_nothing = |lines: Result<String>| {
            lines.inspect_err(|error| warn(&output::causes(error))).unwrap_or_default()
        };
        let mut lines = match &self.file {
            Some(path) => or_nothing(self.read_file(path)) + "\n",
            None if self.command_user.is_none() => format!("{}\n", self.user),
            None => String::new(),
        };
        if let Some(name) = self.command_user.as_ref().filter(|_| !is_listed(&lines)) {
            lines += &or_nothing(self.run_command(name));
        }
        lines
    }

    /// It is read as the user, since its path may be one that they control.
    fn read_file(&self, path: &Path) -> Result<String> {
        let user = find_user(&self.user)?;
        let path = user.dir.join(path);
        as_user(&user, || {
            if !self.no_strict_modes {
                folders::check_owners(&path, user.uid.as_raw(), Some(&user.dir))?;
            }
            let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path)?;
            ensure!(file.metadata()?.is_file(), "{} is not a file", path.display());
            let mut bytes = Vec::new();
            file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
            Ok(String::from_utf8_lossy(&bytes).into_owned())
        })
    }

    fn run_command(&self, name: &str) -> Result<String> {
        let (user, path) =
            (find_user(name)?, Path::new(self.command.first().context("there is no command")?));
        ensure!(path.is_absolute(), "the site's command needs a whole path");
        folders::check_owners(path, 0, None)?;
        program::output(program::as_user(&user)?.args(&self.command))
    }
}

/// A line may have options before its principal, and a comment after.
fn lists_one_of(lines: &str, principals: &[String]) -> bool {
    let mut listed =
        lines.lines().filter_map(|line| line.split('#').next()?.split_whitespace().last());
    listed.any(|name| principals.iter().any(|principal| principal == name))
}

/// sshd has checked the signature. The config is read only for what looks like one of ours.
fn is_ours(certificate: &Certificate) -> Result<bool> {
    let id = certificate.key_id();
    if !serial::RANGE.contains(&certificate.serial())
        || !id.starts_with("user=")
        || !id.contains(OUR_MARK)
    {
        return Ok(false);
    }
    let signer = certificate.signature_key();
    Ok(Config::load()?.ca_keys()?.contains(signer) || is_doctors(signer))
}

fn is_doctors(signer: &KeyData) -> bool {
    let key_in =
        |name| fs::read_to_string(Path::new(folders::DOCTOR).join(name).join("ca.pub")).ok();
    let texts = folders::names(folders::DOCTOR).into_iter().flatten().filter_map(key_in);
    texts.flat_map(|text| config::read_ca_keys(&text)).flatten().any(|key| key.key_data() == signer)
}

/// sshd makes both checks too, but only after it has asked.
fn is_usable(certificate: &Certificate, sshd: ProcessId) -> bool {
    let is_from = |networks: &String| {
        let network = |text: &str| {
            text.parse().or_else(|_| text.parse::<std::net::IpAddr>().map(IpNet::from)).ok()
        };
        let networks: Vec<_> = networks.split(',').filter_map(network).collect();
        let peers = sshd.peers().unwrap_or_default();
        peers.is_empty() || peers.iter().any(|peer| networks.iter().any(|it| it.contains(peer)))
    };
    (certificate.valid_after()..certificate.valid_before()).contains(&now().unsigned_abs())
        && certificate.critical_options().get("source-address").is_none_or(is_from)
}

fn record(certificate: &Certificate, sshd: ProcessId, user: &str) -> Result<()> {
    let command = certificate.critical_options().get("force-command");
    let terms = command.and_then(|line| RunArguments::find(line)).transpose()?;
    if terms.as_ref().is_some_and(|terms| terms.confined.is_some()) {
        sshd::confinement::check(&Config::load()?.sshd.config, user)?;
    }
    let (label, until) = terms.map(|terms| (terms.label, terms.until)).unzip();
    let inherited_audit_session = sshd.audit_session();
    Connection {
        sshd,
        inherited_audit_session,
        user: user.to_owned(),
        serial: certificate.serial(),
        label,
        until,
    }
    .save()
}

fn find_user(name: &str) -> Result<User> {
    User::from_name(name)?.with_context(|| format!("there is no user {name}"))
}

fn as_user<T>(user: &User, work: impl FnOnce() -> Result<T>) -> Result<T> {
    unistd::initgroups(&std::ffi::CString::new(&*user.name)?, user.gid)?;
    unistd::setegid(user.gid)?;
    unistd::seteuid(user.uid)?;
    let result = work();
    unistd::seteuid(Uid::from_raw(0))?;
    unistd::setegid(Gid::from_raw(0))?;
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_principal_is_the_last_word_before_any_comment() {
        let is_listed = |lines| lists_one_of(lines, &["alice".to_owned()]);
        for lines in ["alice", "bob\r\n alice \r\n", "from=\"a b\",no-pty alice # staff"] {
            assert!(is_listed(lines), "{lines}");
        }
        for lines in ["", "# alice", "alice2", "bob # alice"] {
            assert!(!is_listed(lines), "{lines}");
        }
    }
}
