//! What a MyProxy server means when it refuses a request.
//!
//! A refusal has no code, only lines of text. The server checks its policy, then looks up the
//! name's subject, then asks PAM, and the first line comes from the step that failed. A user's
//! text never begins that line, so matching its start is safe. Anything that is not recognized
//! counts as a wrong password, because a fault that a user could stage would give free guesses.

use gatepass_model::text;

use crate::error::Expired;

/// Linux-PAM's words for the results that say nothing about the user. Some others sound like
/// faults, such as "Failure setting user credentials", but modules use them for wrong passwords.
const PAM_FAULTS: [&str; 20] = [
    "Application needs to call libpam again",
    "Authentication information cannot be recovered",
    "Authentication service cannot retrieve authentication info",
    "Authentication service cannot retrieve user credentials",
    "Authentication token lock busy",
    "Bad item passed to pam_*_item()",
    "Cannot make/remove an entry for the specified session",
    "Conversation error",
    "Conversation is waiting for event",
    "Critical error - immediate abort",
    "Error in service module",
    "Failed preliminary check by password service",
    "Failed to load module",
    "Insufficient credentials to access authentication data",
    "Memory buffer error",
    "Module is unknown",
    "No module specific data is present",
    "Symbol not found",
    "System error",
    "The return value should be ignored by PAM dispatch",
];

/// How the first line begins when the server would refuse every name.
const SERVER_FAULTS: [&str; 11] = [
    "CA NOT build with LDAP support",
    "Invalid version number received",
    "Required directive ca_ldap_",
    "fork() failed",
    "ldap_initialize() failed",
    "ldap_sasl_bind() failed",
    "ldap_search_ext_s() failed",
    "ldap_set_option() failed",
    "ldap_start_tls_s() failed",
    "pipe() failed",
    "wait() failed for mapapp child",
];

/// How the lines begin in which the server itself repeats the name.
const NAME_LINES: [&str; 3] =
    ["unknown username: ", "No credentials exist ", "Failed to map username "];

/// Stands for the response with which the server asks for SASL or a certificate.
pub(super) const OTHER_PROOF: &str = "it wants another kind of proof";

const MAX_CHARS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    UnknownName,
    /// The subject could not be looked up. The words are the same whether the name is unknown or
    /// the server is broken, and `suspicious` says that they lean towards the latter.
    LookupFailed {
        suspicious: bool,
    },
    /// The server had no way to check what it was given.
    NoUsableProof,
    Pam(Pam),
    WrongPassphrase,
    StoredCredentialUnusable,
    ServerFault,
    Unrecognized,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pam {
    WrongPassword,
    UnknownName,
    /// A lock-out, an access rule or a second factor said no, perhaps to a wrong password.
    Denied,
    Expired(Expired),
    Fault,
}

#[derive(Debug)]
pub(super) struct ErrorReply {
    pub cause: Cause,
    /// The server's words, without the name, which may be a password typed in the wrong field.
    pub text: String,
}

impl ErrorReply {
    pub fn read(lines: &[String], name: &str) -> Self {
        let cause = cause(lines, name);
        let is_fixed = |index| index == 0 && cause != Cause::Unrecognized;
        let lines = lines.iter().enumerate().filter(|(_, line)| !begins_with(line, &NAME_LINES));
        // Masking the server's fixed words would show which of them the name resembles.
        let lines: Vec<_> = lines
            .map(|(index, line)| if is_fixed(index) { line.clone() } else { mask(line, name) })
            .collect();
        let text = match cause {
            Cause::UnknownName if lines.is_empty() => "unknown username".to_owned(),
            _ => summary(&lines),
        };
        Self { cause, text }
    }
}

/// The lines as one, fit for a log.
pub(super) fn summary(lines: &[String]) -> String {
    text::printable(&lines.join("; ")).chars().take(MAX_CHARS).collect()
}

fn cause(lines: &[String], name: &str) -> Cause {
    let Some((first, rest)) = lines.split_first() else { return Cause::Unrecognized };
    if let Some(result) = first.strip_prefix("PAM authentication failed: ") {
        return Cause::Pam(pam(result));
    }
    match first.as_str() {
        "invalid password" => Cause::Pam(Pam::WrongPassword),
        "invalid username" => Cause::Pam(Pam::UnknownName),
        "invalid credential passphrase" | "Bad password" => Cause::WrongPassphrase,
        "credential locked"
        | "requested credentials have expired"
        | "X509_verify_cert() failed: certificate has expired" => Cause::StoredCredentialUnusable,
        "no passphrase" | "authentication failed" | OTHER_PROOF => Cause::NoUsableProof,
        // A call-out reports an unknown name by failing, usually in silence.
        "Mapping call-out returned error" => Cause::LookupFailed {
            suspicious: rest.iter().any(|line| !begins_with(line, &NAME_LINES)),
        },
        "Error reading from mapping application."
        | "Got zero-length DN from mapping application." => {
            Cause::LookupFailed { suspicious: false }
        }
        "Error checking credential existence" => Cause::LookupFailed { suspicious: true },
        // The server puts the name in its LDAP filter unescaped, so a name can break the search.
        "ldap_search_ext_s() failed" if name.contains(['*', '(', ')', '\\']) => Cause::UnknownName,
        "LDAP search returned 0 results - resolution failed" => Cause::UnknownName,
        _ if begins_with(first, &NAME_LINES) => Cause::UnknownName,
        _ if begins_with(first, &SERVER_FAULTS) => Cause::ServerFault,
        _ if first.starts_with('/') && first.ends_with(" not executable") => Cause::ServerFault,
        _ if first.starts_with('"') => policy(lines),
        _ => Cause::Unrecognized,
    }
}

fn pam(result: &str) -> Pam {
    match result {
        "Authentication token is no longer valid; new one required"
        | "Authentication token expired"
        | "User credentials expired" => Pam::Expired(Expired::Password),
        "User account has expired" => Pam::Expired(Expired::Account),
        _ if PAM_FAULTS.contains(&result) => Pam::Fault,
        _ => Pam::Denied,
    }
}

/// The server writes a line for each policy that does not admit the client.
fn policy(lines: &[String]) -> Cause {
    let refused_by = |policy| lines.iter().any(|line| line.ends_with(policy));
    if refused_by("by server's authorized_retrievers policy") {
        Cause::ServerFault
    } else if refused_by("by server's default authorized_retrievers policy") {
        // A stored credential can override the default, so other names may still work.
        Cause::LookupFailed { suspicious: true }
    } else {
        Cause::Unrecognized
    }
}

fn begins_with(line: &str, starts: &[&str]) -> bool {
    starts.iter().any(|start| line.starts_with(start))
}

/// Replaces each run of four or more characters that `line` shares with `name`. A call-out may
/// change the name's case, and the server cuts its output into lines wherever 99 bytes end.
fn mask(line: &str, name: &str) -> String {
    let fold = |text: &str| -> Vec<_> { text.chars().map(|c| c.to_lowercase().next()).collect() };
    let (folded, name) = (fold(line), fold(name));
    let width = name.len().clamp(1, 4);
    let mut shown: Vec<_> = line.chars().map(Some).collect();
    for (start, run) in folded.windows(width).enumerate() {
        if name.windows(width).any(|part| part == run) {
            shown[start..start + width].fill(None);
        }
    }
    shown.dedup_by(|a, b| a.is_none() && b.is_none());
    shown.into_iter().map(|c| c.unwrap_or('…')).collect()
}

#[cfg(test)]
mod tests;
