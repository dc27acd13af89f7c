//! What an SSH certificate tells `gatepass-node`, in its forced command.
//!
//! That command goes through the user's shell, whichever it is. So it has no character that any shell
//! reads specially.

use std::{fmt, str::FromStr};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::{ConsumerKey, GrantId, Invalid};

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
}

/// The arguments of `gatepass-node run`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RunArguments {
    pub label: Label,
    /// When the grant ends, and the connection with it.
    pub until: i64,
    /// The gateway's own forced command.
    pub command: Option<String>,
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
        let Self { label, until, command } = self;
        let command = command.iter().map(|command| format!(" command={}", escape(command)));
        format!("exec {program} run {label} until={until}") + &command.collect::<String>()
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
            let ([label, until], rest) = words.split_first_chunk()?;
            let command = match rest {
                [] => None,
                [command] => Some(unescape(command.strip_prefix("command=")?)?),
                _ => return None,
            };
            let until = until.strip_prefix("until=")?.parse().ok()?;
            Some(Self { label: label.parse().ok()?, until, command })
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
        let Self { gateway, grant, entry } = self;
        write!(f, "{PREFIX}gateway={},grant={grant},ledger={entry}", escape(gateway))
    }
}

impl FromStr for Label {
    type Err = Invalid;

    fn from_str(word: &str) -> Result<Self, Invalid> {
        let read = || {
            let rest = word.strip_prefix(PREFIX)?.strip_prefix("gateway=")?;
            let (gateway, rest) = rest.split_once(",grant=")?;
            let (grant, entry) = rest.split_once(",ledger=")?;
            let gateway = unescape(gateway)?.parse().ok()?;
            Some(Self { gateway, grant: grant.parse().ok()?, entry: entry.parse().ok()? })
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
        let label = Label { gateway, grant: [0xab; 16].into(), entry: 42 };
        RunArguments { label, until: 7, command: command.map(Into::into) }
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
            let line = arguments(command).command_line("/bin/node") + " folder=/tmp";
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
