//! A folder that a confined grant may use, as its terms name it.

use std::{fmt, ops::Deref, path::Path, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Invalid, Username, text};

const USER: &str = "{user}";
const MAX_BYTES: usize = 200;
/// Nothing in these is a user's own. They hold sockets, and things that an account runs.
const SYSTEM: [&str; 15] = [
    "/bin",
    "/boot",
    "/dev",
    "/etc",
    "/lib",
    "/lib64",
    "/proc",
    "/run",
    "/sbin",
    "/sys",
    "/usr",
    "/var/lib/sss",
    "/var/mail",
    "/var/run",
    "/var/spool",
];
/// These hold homes or everyone's temporary files, though a folder further down may do.
const TOO_WIDE: [&str; 7] =
    ["/home", "/home/{user}", "/root", "/tmp", "/var", "/var/lib", "/var/tmp"];

/// It begins with `/` or `~/`, and has no part that is empty, `.` or `..`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Folder(String);

impl Folder {
    pub fn contains(&self, other: &Self) -> bool {
        Path::new(&other.0).starts_with(&self.0)
    }

    pub fn for_user(&self, user: &Username) -> Result<Self, Invalid> {
        self.0.replace(USER, user).parse()
    }

    /// Reads one that was typed on another computer, whose shell has put its own `home` in place of `~`.
    pub fn from_shell(typed: &str, home: Option<&Path>) -> Result<Self, Invalid> {
        let home = home.filter(|home| home.parent().is_some());
        match home.and_then(|home| Path::new(text::trim(typed)).strip_prefix(home).ok()) {
            Some(rest) => format!("~/{}", rest.display()).parse(),
            None => typed.parse(),
        }
    }
}

/// Whether the account runs or trusts what has this name in its home.
pub fn is_trusted_in_home(name: &str) -> bool {
    name.starts_with('.')
        || ["bin", "public_html", "privatemodules"].iter().any(|it| it.eq_ignore_ascii_case(name))
}

/// Whether a whole path is the system's, or wider than any one user's.
pub fn is_of_the_system(path: &Path) -> bool {
    path.parent().is_none()
        || SYSTEM.iter().any(|system| path.starts_with(system))
        || TOO_WIDE.iter().any(|wide| path == Path::new(wide))
}

impl FromStr for Folder {
    type Err = Invalid;

    fn from_str(typed: &str) -> Result<Self, Invalid> {
        let typed = text::trim(typed);
        let parts: Vec<_> = typed.split('/').filter(|part| !["", "."].contains(part)).collect();
        let is_in_home = typed == "~" || typed.starts_with("~/");
        let path = format!("{}{}", if is_in_home { "" } else { "/" }, parts.join("/"));
        let in_home = match parts[..] {
            ["~", name, ..] | ["home", USER, name, ..] => Some(name),
            _ => None,
        };
        // Invisible marks would let a page show one path for another.
        let is_odd = |c: char| {
            text::is_unprintable(c)
                || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
        };
        let problem = if !is_in_home && !typed.starts_with('/') {
            "must begin with ~/ or /"
        } else if path.len() > MAX_BYTES || path.contains(is_odd) {
            "can have at most 200 bytes, and no control character"
        } else if parts.contains(&"..") {
            "cannot have .. in it"
        } else if path.replace(USER, "").contains(['{', '}', '$', '*', '?']) {
            "can have {user} in it, but no other variable or pattern"
        } else if path == "~" || is_of_the_system(Path::new(&path)) {
            "cannot be the home itself, anything above it, or a part of the system"
        } else if in_home.is_some_and(is_trusted_in_home) || parts.contains(&".ssh") {
            "cannot be a place from which the account runs or trusts things, such as ~/.ssh or ~/bin"
        } else {
            return Ok(Self(path));
        };
        Err(Invalid::new("folder", format!("A folder {problem}.")))
    }
}

impl Deref for Folder {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl TryFrom<String> for Folder {
    type Error = Invalid;

    fn try_from(path: String) -> Result<Self, Invalid> {
        path.parse()
    }
}

impl From<Folder> for String {
    fn from(folder: Folder) -> Self {
        folder.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_read_as_people_type_it() {
        for (typed, read) in [
            (" ~//a b/./c/\r\n", "~/a b/c"),
            ("/scratch/{user}/", "/scratch/{user}"),
            ("~/a/.git", "~/a/.git"),
        ] {
            assert_eq!(&*typed.parse::<Folder>().unwrap(), read);
        }
        let from_shell =
            |typed| Folder::from_shell(typed, Some(Path::new("/Users/al"))).map(String::from).ok();
        assert_eq!(from_shell("/Users/al/run7").unwrap(), "~/run7");
        assert_eq!(from_shell("/Users/alice/run7").unwrap(), "/Users/alice/run7");
        assert_eq!(from_shell("/Users/al"), None);
    }

    #[test]
    fn a_folder_is_never_the_home_or_what_the_account_trusts() {
        for bad in [
            "",
            "run7",
            "~",
            "~/",
            "~/.",
            "~bob/a",
            "/",
            "//",
            "/home",
            "/home/{user}/",
            "/home/{user}/.ssh",
            "~/a/..",
            "~/.ssh",
            "~/./.config/x",
            "~/bin",
            "~/BIN/x",
            "/data/x/.ssh",
            "/tmp",
            "/run/munge",
            "/proc/self/root",
            "~/$USER",
            "~/{x}",
            "~/a\nb",
            "~/a\u{202e}",
        ] {
            assert!(bad.parse::<Folder>().is_err(), "{bad}");
        }
        let folder: Folder = "~/{user}/x".parse().unwrap();
        assert!(folder.for_user(&"..".parse().unwrap()).is_err());
    }
}
