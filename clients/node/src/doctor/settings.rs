//! The settings of sshd that would pass the node by.

use std::collections::HashMap;

use anyhow::{Result, ensure};

use super::Finding;
use crate::{
    config::Config,
    sshd::{self, settings},
};

pub fn check(config: &Config, user: &str) -> Result<Finding> {
    let dump = sshd::in_force(&config.sshd.config, user)?;
    let in_force: HashMap<_, _> = dump.lines().filter_map(|line| line.split_once(' ')).collect();
    let value = |keyword: &str| in_force.get(&*keyword.to_lowercase()).copied().unwrap_or("none");
    let written = settings::read(&config.sshd.config)?;

    let (mut mistakes, mut warnings) = (Vec::new(), Vec::new());
    let needed =
        sshd::lines(&config.sshd)?.into_iter().chain([("ForceCommand", "none".to_owned())]);
    for (keyword, ours) in needed.filter(|(keyword, _)| *keyword != "AuthorizedKeysCommand") {
        let effect = effect_of(keyword);
        if value(keyword) != ours {
            mistakes.push(format!("{keyword} is {}, so {effect}", value(keyword)));
        }
        let others = written
            .iter()
            .filter(|it| it.keyword.eq_ignore_ascii_case(keyword) && it.value != ours);
        for (setting, criteria) in others.filter_map(|it| Some((it, it.only_for.as_ref()?))) {
            mistakes.push(format!(
                "{} sets {keyword} for `Match {criteria}`, so for those logins {effect}",
                setting.place
            ));
        }
    }
    if value("PubkeyAuthentication") != "yes" {
        mistakes.push("PubkeyAuthentication is off".to_owned());
    }
    ensure!(
        mistakes.is_empty(),
        "{}. The lines of `gatepass-node sshd-config` must come first",
        mistakes.join("; ")
    );

    if !value("AuthenticationMethods")
        .split(' ')
        .any(|choice| ["any", "publickey"].contains(&choice))
    {
        warnings
            .push("AuthenticationMethods asks for more than a key, which a gateway cannot give");
    }
    if value("UsePAM") != "yes" {
        warnings.push("with UsePAM off, a process can hide from --stop-jobs by leaving its session and its environment");
    }
    if value("ChrootDirectory") != "none" {
        warnings
            .push("with ChrootDirectory, this program and its folders must be inside that root");
    }
    Ok(if warnings.is_empty() {
        Finding::Good(format!("{} has the node's lines in force", config.sshd.config.display()))
    } else {
        Finding::Warning(warnings.join("; "))
    })
}

fn effect_of(keyword: &str) -> &'static str {
    match keyword {
        "TrustedUserCAKeys" => "Gatepass's certificates may be refused",
        "RevokedKeys" => "revoked certificates may log in",
        "ForceCommand" => "it replaces the certificate's command, and no job is labelled",
        _ => "connections are not recorded, and cannot be closed",
    }
}
