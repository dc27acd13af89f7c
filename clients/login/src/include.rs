//! The one line in the user's own ssh config.

use std::{
    collections::BTreeSet,
    fs::{self, Metadata},
    io::{self, IsTerminal, Seek, SeekFrom, Write},
    path::Path,
};

use anyhow::{Context, Result, ensure};

use crate::{
    folder::{is_mine, read_if_there, replace},
    warn,
};

/// ssh finds this path from `~/.ssh`.
const LINE: &str = "Include gatepass/ssh_config";

/// Asks before it adds the line, and says whether the config now has it. The user has signed in by
/// now, so a config that cannot be changed is no failure.
pub fn offer(config: &Path, aliases: &[String], hosts: &[String]) -> bool {
    let is_included = try_to_add(config, aliases, hosts).unwrap_or_else(|error| {
        warn(&format!("your ssh config was not changed: {error:#}"));
        false
    });
    if !is_included {
        eprintln!(
            "To do without -F, put this line at the top of {}:\n    {LINE}",
            config.display()
        );
    }
    is_included
}

pub fn remove(config: &Path) -> Result<()> {
    let old = read(config)?;
    let lines = old.split_inclusive(|&byte| byte == b'\n');
    let rest = lines.filter(|line| !line.trim_ascii().eq_ignore_ascii_case(LINE.as_bytes()));
    let rest = rest.collect::<Vec<_>>().concat();
    if rest == old { Ok(()) } else { rewrite(config, &rest) }
}

pub fn has_host(config: &[u8], name: &str) -> bool {
    has(config, "host", |word| word.eq_ignore_ascii_case(name))
}

fn try_to_add(config: &Path, aliases: &[String], hosts: &[String]) -> Result<bool> {
    let old = read(config)?;
    for name in
        aliases.iter().chain(hosts).filter(|name| has_host(&old, name)).collect::<BTreeSet<_>>()
    {
        warn(&format!(
            "{} has its own `Host {name}`. With the line `{LINE}`, `ssh {name}` goes to this site's cluster, with your other settings for that name",
            config.display()
        ));
    }
    if includes_ours(&old) || !io::stdin().is_terminal() {
        return Ok(includes_ours(&old));
    }
    eprintln!("One line in your ssh config would let you type: ssh {}", aliases.join(", ssh "));
    eprint!("Add the line `{LINE}` to the top of {}? [y/N] ", config.display());
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    // The user, or another sign-in, may have edited the file while the question waited.
    let old = read(config)?;
    if includes_ours(&old) || !["y", "yes"].contains(&&*answer.trim().to_lowercase()) {
        return Ok(includes_ours(&old));
    }
    // Lower down, it would be part of some Host's settings. ssh cannot read a byte-order mark.
    let rest = old.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&old);
    rewrite(config, &[LINE.as_bytes(), b"\n", rest].concat()).map(|()| true)
}

fn read(config: &Path) -> Result<Vec<u8>> {
    Ok(read_if_there(config)?.unwrap_or_default())
}

/// A tool that makes the config may spell the path in its own way, and put several on a line.
fn includes_ours(config: &[u8]) -> bool {
    has(config, "include", |path| {
        path == "gatepass/ssh_config" || path.ends_with("/.ssh/gatepass/ssh_config")
    })
}

fn has(config: &[u8], keyword: &str, is_wanted: impl Fn(&str) -> bool) -> bool {
    String::from_utf8_lossy(config).lines().any(|line| {
        let words = line.split([' ', '\t', '=', '"']).filter(|word| !word.is_empty());
        let mut words = words.take_while(|word| !word.starts_with('#'));
        words.next().is_some_and(|word| word.eq_ignore_ascii_case(keyword)) && words.any(&is_wanted)
    })
}

/// People keep their config elsewhere and link to it, and the link must stay.
fn rewrite(config: &Path, content: &[u8]) -> Result<()> {
    if config.symlink_metadata().is_err() {
        return replace(config, content);
    }
    let file = config
        .canonicalize()
        .with_context(|| format!("cannot follow the link {}", config.display()))?;
    let old = fs::metadata(&file)?;
    // Replacing a file needs no right to the file itself, so its mode would not stop that.
    ensure!(
        old.is_file() && is_mine(&old) && !old.permissions().readonly(),
        "{} is read-only, or is not a file of yours",
        file.display()
    );
    if has_hard_links(&old) {
        return overwrite(&file, content)
            .with_context(|| format!("cannot write {}", file.display()));
    }
    replace(&file, content)?;
    // The file stays private on a file system that has no modes.
    let _ = fs::set_permissions(&file, old.permissions());
    Ok(())
}

/// Room for the longer content is claimed first, so that a full disk costs the user nothing.
fn overwrite(file: &Path, content: &[u8]) -> io::Result<()> {
    let mut file = fs::File::options().write(true).open(file)?;
    let old_length = usize::try_from(file.seek(SeekFrom::End(0))?).unwrap_or(usize::MAX);
    file.write_all(&b"\n".repeat(content.len().saturating_sub(old_length)))?;
    file.rewind()?;
    file.write_all(content)?;
    file.set_len(content.len() as u64)
}

fn has_hard_links(file: &Metadata) -> bool {
    #[cfg(unix)]
    return std::os::unix::fs::MetadataExt::nlink(file) > 1;
    #[cfg(not(unix))]
    return false;
}
