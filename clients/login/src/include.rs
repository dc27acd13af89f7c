//! The one line in the user's own ssh config.

use std::{
    fs,
    io::{self, IsTerminal},
    path::Path,
};

use anyhow::Result;

use crate::{
    folder::{read_if_there, replace},
    warn,
};

/// ssh finds this path from `~/.ssh`.
const LINE: &str = "Include gatepass/ssh_config";

/// Asks before it adds the line, and says whether the config now has it.
pub fn offer(config: &Path, aliases: &[&str]) -> Result<bool> {
    let old = read(config)?;
    for alias in aliases.iter().filter(|alias| has_host(&old, alias)) {
        warn(&format!(
            "{} has its own `Host {alias}`. With the line `{LINE}`, `ssh {alias}` goes to this site's cluster, with your other settings for that name",
            config.display()
        ));
    }
    if lines(&old).any(is_ours) {
        return Ok(true);
    }
    if io::stdin().is_terminal() {
        eprintln!("One line in your ssh config would let you type: ssh {}", aliases.join(", ssh "));
        eprint!("Add the line `{LINE}` to the top of {}? [y/N] ", config.display());
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if ["y", "yes"].contains(&&*answer.trim().to_lowercase()) {
            // The user may have edited the file while the question waited.
            let old = read(config)?;
            // Lower down, it would be part of some Host's settings. ssh cannot read a byte-order mark.
            let rest = old.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&old);
            return rewrite(config, &[LINE.as_bytes(), b"\n", rest].concat()).map(|()| true);
        }
    }
    eprintln!("To do without -F, put this line at the top of {}:\n    {LINE}", config.display());
    Ok(false)
}

pub fn remove(config: &Path) -> Result<()> {
    let old = read(config)?;
    let rest = lines(&old).filter(|line| !is_ours(line)).collect::<Vec<_>>().concat();
    if rest == old { Ok(()) } else { rewrite(config, &rest) }
}

fn read(config: &Path) -> Result<Vec<u8>> {
    Ok(read_if_there(config)?.unwrap_or_default())
}

fn has_host(config: &[u8], alias: &str) -> bool {
    String::from_utf8_lossy(config).lines().any(|line| {
        let mut words = line.split([' ', '\t', '=', '"']).filter(|word| !word.is_empty());
        words.next().is_some_and(|word| word.eq_ignore_ascii_case("host"))
            && words.any(|word| word == alias)
    })
}

fn lines(content: &[u8]) -> impl Iterator<Item = &[u8]> {
    content.split_inclusive(|&byte| byte == b'\n')
}

fn is_ours(line: &[u8]) -> bool {
    line.trim_ascii().eq_ignore_ascii_case(LINE.as_bytes())
}

/// People keep their config elsewhere and link to it, and the link must stay.
fn rewrite(config: &Path, content: &[u8]) -> Result<()> {
    let file = config.canonicalize().unwrap_or_else(|_| config.to_owned());
    let permissions = fs::metadata(&file).map(|old| old.permissions());
    replace(&file, content)?;
    Ok(permissions.map_or(Ok(()), |old| fs::set_permissions(&file, old))?)
}
