//! The one line in the user's own ssh config.

use std::{
    fs,
    io::{self, IsTerminal},
    path::Path,
};

use anyhow::Result;

use crate::folder::{read_if_there, replace};

/// ssh finds this path from `~/.ssh`.
const LINE: &str = "Include gatepass/ssh_config";

/// Asks before it adds the line, and says whether the config now has it.
pub fn offer(config: &Path) -> Result<bool> {
    let old = read_if_there(config)?.unwrap_or_default();
    if lines(&old).any(is_ours) {
        return Ok(true);
    }
    if io::stdin().is_terminal() {
        eprint!("Add the line `{LINE}` to the top of {}? [y/N] ", config.display());
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if ["y", "yes"].contains(&&*answer.trim().to_lowercase()) {
            // Lower down, it would be part of some Host's settings. ssh cannot read a byte-order mark.
            let rest = old.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&old);
            return rewrite(config, &[LINE.as_bytes(), b"\n", rest].concat()).map(|()| true);
        }
    }
    eprintln!("To do without -F, put this line at the top of {}:\n    {LINE}", config.display());
    Ok(false)
}

pub fn remove(config: &Path) -> Result<()> {
    let old = read_if_there(config)?.unwrap_or_default();
    let rest = lines(&old).filter(|line| !is_ours(line)).collect::<Vec<_>>().concat();
    if rest == old { Ok(()) } else { rewrite(config, &rest) }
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
