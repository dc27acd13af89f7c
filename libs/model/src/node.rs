//! What an SSH certificate tells `gatepass-node`, in its forced command.
//!
//! That command goes through the user's shell, whichever it is. So it has no character that any shell
//! reads specially.

use std::{fmt, str::FromStr};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::{
    ConsumerKey, GrantId, Invalid, Username,
    confinement::{Access, Confinement},
};

const PREFIX: &str = "gatepass:";
/// Slurm's accounting turns a comment to lower case, so capitals are escaped too.
const ESCAPED: &AsciiSet = &{
    let (mut set, mut capital) =
        (NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'/'), b'A');
    while capital <= b'Z' {
        (set, capital) = (set.add(capital), capital + 1);
    }
    set
};

/// Says whose work a job or a process is. It is one word, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Label {
    pub gateway: ConsumerKey,
    pub grant: GrantId,
    /// The ledger's entry for the certificate.
    pub entry: i64,
    /// Who approved the grant, if it acts as a shared account.
    pub person: Option<Username>,
}

/// The arguments of `gatepass-node run`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RunArguments {
    pub label: Label,
    /// When the grant ends, and the connection with it.
    pub until: i64,
    /// The gateway's own forced command.
    pub command: Option<String>,
    pub confined: Option<Confined>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confined {
    pub confinement: Confinement,
    /// In hexadecimal. It is the same for all the grants of one gateway, or of one computer's key, and
    /// they see each other's jobs.
    pub owner: String,
}

impl Label {
    /// Finds the last one in a comment, which may have the site's own words too.
    pub fn find(comment: &str) -> Option<Self> {
        comment.split_whitespace().rev().find_map(|word| word.parse().ok())
    }
}

impl RunArguments {
    /// A certificate's `force-command`. Without `exec`, some shells would stay, and hide a signal.
    pub fn command_line(&self, program: &str) -> String {
        let mut words = vec![("until", self.until.to_string())];
        words.extend(self.command.clone().map(|command| ("command", command)));
        if let Some(Confined { confinement, owner }) = self.confined.clone() {
            let Confinement { access, folders, read_folders, accounts, network } = confinement;
            words.extend([
                ("access", access.to_string()),
                ("owner", owner),
                ("network", network.to_string()),
            ]);
            words.extend(folders.into_iter().map(|folder| ("folder", folder.into())));
            words.extend(read_folders.into_iter().map(|folder| ("read", folder.into())));
            words.extend(accounts.into_iter().map(|name| ("account", name)));
        }
        let words: Vec<_> =
            words.iter().map(|(name, value)| format!("{name}={}", escape(value))).collect();
        format!("exec {program} run {} {}", self.label, words.join(" "))
    }

    /// Returns `None` for a command line that is not the node's.
    pub fn find(command_line: &str) -> Option<Result<Self, Invalid>> {
        match &command_line.split(' ').collect::<Vec<_>>()[..] {
            ["exec", _, "run", words @ ..] if words.first()?.starts_with(PREFIX) => {
                Some(Self::read(words))
            }
            _ => None,
        }
    }

    /// A word that it does not know may be a limit from a later release, so that is refused.
    pub fn read(words: &[&str]) -> Result<Self, Invalid> {
        let read = || {
            let (label, rest) = words.split_first()?;
            let (mut until, mut command, mut owner, mut limits) =
                (None, None, None, Confinement::default());
            for word in rest {
                let (name, value) = word.split_once('=')?;
                let value = unescape(value)?;
                match name {
                    "until" => until = value.parse().ok(),
                    "command" => command = Some(value),
                    "access" => limits.access = value.parse().ok()?,
                    "owner" if value.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                        owner = Some(value);
                    }
                    "network" => limits.network = value.parse().ok()?,
                    "folder" => limits.folders.push(value.parse().ok()?),
                    "read" => limits.read_folders.push(value.parse().ok()?),
                    "account" => limits.accounts.push(value),
                    _ => return None,
                }
            }
            let confined = match limits.access {
                Access::Full if limits == Confinement::default() => None,
                Access::Full => return None,
                Access::Files | Access::Jobs => {
                    Some(Confined { confinement: limits, owner: owner? })
                }
            };
            Some(Self { label: label.parse().ok()?, until: until?, command, confined })
        };
        let rule =
            "This gatepass-node cannot read the certificate's terms. It may need an upgrade.";
        read().ok_or_else(|| Invalid::new("force-command", rule))
    }
}

/// Whether every shell reads this as the path that it is.
pub fn is_plain_path(path: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._+-".contains(c);
    path.starts_with('/') && !path.ends_with('/') && path.chars().all(is_plain)
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { gateway, grant, entry, person } = self;
        write!(f, "{PREFIX}gateway={},grant={grant},ledger={entry}", escape(gateway))?;
        person.iter().try_for_each(|name| write!(f, ",person={}", escape(name)))
    }
}

impl FromStr for Label {
    type Err = Invalid;

    fn from_str(word: &str) -> Result<Self, Invalid> {
        let read = || {
            let rest = word.strip_prefix(PREFIX)?.strip_prefix("gateway=")?;
            let (gateway, rest) = rest.split_once(",grant=")?;
            let (grant, rest) = rest.split_once(",ledger=")?;
            let (entry, person) = match rest.split_once(",person=") {
                Some((entry, name)) => (entry, Some(unescape(name)?.parse().ok()?)),
                None => (rest, None),
            };
            let gateway = unescape(gateway)?.parse().ok()?;
            Some(Self { gateway, grant: grant.parse().ok()?, entry: entry.parse().ok()?, person })
        };
        read().ok_or_else(|| Invalid::new("label", "That is not one of Gatepass's labels."))
    }
}

impl From<Label> for String {
    fn from(label: Label) -> Self {
        label.to_string()
    }
}

impl TryFrom<String> for Label {
    type Error = Invalid;

    fn try_from(word: String) -> Result<Self, Invalid> {
        word.parse()
    }
}

fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string().to_ascii_lowercase()
}

fn unescape(word: &str) -> Option<String> {
    percent_decode_str(word).decode_utf8().ok().map(Into::into)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn arguments(command: Option<&str>) -> RunArguments {
        let gateway = "myproxy:OA4MP,grant=/a|'b\"".parse().unwrap();
        let person = command.map(|_| "J.Smith@lab".parse().unwrap());
        let label = Label { gateway, grant: [0xab; 16].into(), entry: 42, person };
        let folders = vec!["~/My run's é".parse().unwrap(), "/data/b".parse().unwrap()];
        let confinement = Confinement {
            access: Access::Jobs,
            read_folders: folders.clone(),
            folders,
            accounts: vec!["chem".into()],
            network: true,
        };
        let confined = command.map(|_| Confined { confinement, owner: "0f".into() });
        RunArguments { label, until: 7, command: command.map(Into::into), confined }
    }

    #[test]
    fn any_gateway_and_command_read_back_from_words_that_no_shell_changes() {
        for command in [None, Some("Run $HOME 'é' !1 %41; `x` \\ *")] {
            let line = arguments(command).command_line("/bin/node");
            assert!(line.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9')
                || b" /%:=,._-".contains(&it)));
            assert_eq!(RunArguments::find(&line), Some(Ok(arguments(command))));
        }
    }

    #[test]
    fn a_term_from_a_later_release_is_refused() {
        for command in [None, Some("ls")] {
            let line = arguments(command).command_line("/bin/node") + " quota=1";
            assert!(RunArguments::find(&line).unwrap().is_err());
        }
        assert_eq!(
            ["/bin/submit", "exec docker run x", "exec a run"].map(RunArguments::find),
            [None, None, None]
        );
    }

    #[test]
    fn the_last_label_in_a_comment_counts() {
        let label = arguments(None).label;
        let earlier = Label { entry: 1, ..label.clone() };
        assert_eq!(Label::find(&format!("{earlier} {{\"a\": 1}} {label} more")), Some(label));
        assert_eq!(Label::find("gatepass:gateway=a"), None);
    }
}
