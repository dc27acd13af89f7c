//! Reads sshd's config files. `sshd -T` would not do, since it hides what another value has overridden.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use gatepass_config::files;

/// It is sshd's own limit.
const MAX_DEPTH: usize = 16;

pub struct Setting {
    /// In lower case.
    pub keyword: String,
    pub value: String,
    /// Its file and line.
    pub place: String,
    /// The criteria of its `Match` block, if it is in one.
    pub only_for: Option<String>,
}

/// Gives them in the order in which sshd reads them.
pub fn read(path: &Path) -> Result<Vec<Setting>> {
    let mut settings = Vec::new();
    read_into(&mut settings, path, None, 0).map(|()| settings)
}

impl Setting {
    /// For a value that is one word, which may be quoted or have a comment after it.
    pub fn word(&self) -> &str {
        let quoted = ['"', '\'']
            .into_iter()
            .find_map(|quote| self.value.strip_prefix(quote)?.split(quote).next());
        quoted.or_else(|| self.value.split_whitespace().next()).unwrap_or_default()
    }
}

fn read_into(
    settings: &mut Vec<Setting>,
    path: &Path,
    outer: Option<&String>,
    depth: usize,
) -> Result<()> {
    ensure!(depth <= MAX_DEPTH, "{} is included too deeply", path.display());
    let mut only_for = outer.cloned();
    for (number, line) in (1..).zip(files::read_text(path)?.lines()) {
        let is_separator = |c: char| c.is_whitespace() || c == '=';
        let Some((keyword, value)) = line.trim().split_once(is_separator) else { continue };
        let (keyword, value) =
            (keyword.to_lowercase(), value.trim_start_matches(is_separator).to_owned());
        match &*keyword {
            "match" if value.eq_ignore_ascii_case("all") => only_for = outer.cloned(),
            "match" => only_for = Some(value),
            "include" => {
                for file in included(&value) {
                    read_into(settings, &file, only_for.as_ref(), depth + 1)?;
                }
            }
            _ if keyword.starts_with('#') => {}
            _ => {
                let place = format!("{} line {number}", path.display());
                settings.push(Setting { keyword, value, place, only_for: only_for.clone() });
            }
        }
    }
    Ok(())
}

fn included(patterns: &str) -> impl Iterator<Item = PathBuf> {
    let patterns = patterns.split_whitespace().take_while(|word| !word.starts_with('#'));
    let whole = patterns.map(|pattern| Path::new("/etc/ssh").join(pattern.trim_matches('"')));
    whole.flat_map(|pattern| glob::glob(&pattern.to_string_lossy())).flatten().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_match_block_covers_what_it_includes_and_ends_with_its_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        std::fs::write(path("a.conf"), "A \"x y\" # why\r\nMatch User a\nB=2\n").unwrap();
        std::fs::write(path("d"), "D 4\n").unwrap();
        let root = folder.path().display();
        let main = format!(
            "# A 0\nInclude {root}/*.conf\n\tC = 3\nmatch Group g\nInclude {root}/d\nMatch all\nE 5"
        );
        std::fs::write(path("main"), main).unwrap();
        let settings = read(&path("main")).unwrap();
        let found: Vec<_> =
            settings.iter().map(|it| (&*it.keyword, it.word(), it.only_for.as_deref())).collect();
        let expected = [
            ("a", "x y", None),
            ("b", "2", Some("User a")),
            ("c", "3", None),
            ("d", "4", Some("Group g")),
            ("e", "5", None),
        ];
        assert_eq!(found, expected);
    }
}
