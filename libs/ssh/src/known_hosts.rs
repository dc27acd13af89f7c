//! Which hosts a line of `known_hosts` is about, by the rules in sshd(8).

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_STANDARD};

/// The most bytes of host keys that a site publishes, over all of its clusters.
pub const MAX_PUBLISHED: usize = 32 << 20;

/// A line with no comment. Its key is not decoded.
pub struct Line<'a> {
    pub is_revoked: bool,
    hosts: &'a str,
    /// In base64.
    pub key: &'a str,
}

impl<'a> Line<'a> {
    pub fn parse(line: &'a str) -> Option<Self> {
        match line.split(' ').collect::<Vec<_>>()[..] {
            [hosts, _, key] | ["@cert-authority", hosts, _, key] => {
                Some(Self { is_revoked: false, hosts, key })
            }
            ["@revoked", hosts, _, key] => Some(Self { is_revoked: true, hosts, key }),
            _ => None,
        }
    }

    /// ssh looks for `[HOST]:PORT`, and then for the host alone.
    pub fn is_for(&self, host: &str, port: u16) -> bool {
        let host = host.to_ascii_lowercase();
        self.names(&name(&host, port)) || self.names(&host)
    }

    fn names(&self, name: &str) -> bool {
        if let Some(hashed) = self.hosts.strip_prefix("|1|") {
            return is_hash_of(hashed, name).unwrap_or(false);
        }
        let hosts = self.hosts.to_ascii_lowercase();
        let patterns = || hosts.split(',');
        let fits = |pattern: &str| fits(pattern.as_bytes(), name.as_bytes());
        patterns().any(fits)
            && !patterns().filter_map(|pattern| pattern.strip_prefix('!')).any(fits)
    }
}

/// What `known_hosts` calls a host.
pub fn name(host: &str, port: u16) -> String {
    if port == 22 { host.to_owned() } else { format!("[{host}]:{port}") }
}

/// Whether the lines give this host a key, or a CA, that they do not also revoke.
pub fn covers(lines: &[Line<'_>], host: &str, port: u16) -> bool {
    let of_host = || lines.iter().filter(|line| line.is_for(host, port));
    let is_revoked = |key| {
        lines.iter().any(|line| line.is_revoked && line.key == key && line.is_for(host, port))
    };
    of_host().any(|line| !is_revoked(line.key))
}

fn is_hash_of(hashed: &str, name: &str) -> Option<bool> {
    let (salt, hash) = hashed.split_once('|')?;
    let key =
        hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &BASE64_STANDARD.decode(salt).ok()?);
    Some(hmac::verify(&key, name.as_bytes(), &BASE64_STANDARD.decode(hash).ok()?).is_ok())
}

/// Only `*` and `?` are special. Going back to the last `*` alone keeps the work quadratic at worst.
fn fits(pattern: &[u8], name: &[u8]) -> bool {
    let (mut in_pattern, mut in_name, mut star) = (0, 0, None);
    while in_name < name.len() {
        match (pattern.get(in_pattern), star) {
            (Some(b'*'), _) => {
                in_pattern += 1;
                star = Some((in_pattern, in_name));
            }
            (Some(&byte), _) if byte == b'?' || byte == name[in_name] => {
                (in_pattern, in_name) = (in_pattern + 1, in_name + 1);
            }
            (_, Some((after_star, taken))) => {
                (in_pattern, in_name) = (after_star, taken + 1);
                star = Some((in_pattern, in_name));
            }
            (_, None) => return false,
        }
    }
    pattern[in_pattern..].iter().all(|&byte| byte == b'*')
}
