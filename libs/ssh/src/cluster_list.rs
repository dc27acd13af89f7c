//! The issuer's signature on the clusters' hosts and their keys, which a computer gets through the edge.
//!
//! It covers the refresh token and any nonce that the computer sent, so an earlier list cannot be passed
//! off as new.

use aws_lc_rs::{
    digest::{Context, SHA256, digest},
    signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey},
};
use base64::{Engine, prelude::BASE64_STANDARD};

/// All that tells ssh where a cluster is, and whom to trust there.
pub struct Listing<'a> {
    pub id: &'a str,
    pub takes_ssh: bool,
    pub hosts: &'a [String],
    /// It is empty if there is none.
    pub jump: &'a str,
    /// As [`known_hosts_digest`] gives it.
    pub known_hosts: &'a [u8],
}

/// What is signed.
pub struct Statement(Context);

pub fn known_hosts_digest(lines: &[String]) -> Vec<u8> {
    digest(&SHA256, lines.join("\n").as_bytes()).as_ref().to_vec()
}

pub fn public_key(key: &Ed25519KeyPair) -> String {
    BASE64_STANDARD.encode(key.public_key())
}

/// Returns `None` if the system gives no random numbers.
pub fn nonce() -> Option<String> {
    let mut bytes = [0; 18];
    aws_lc_rs::rand::fill(&mut bytes).ok().map(|()| BASE64_STANDARD.encode(bytes))
}

impl Statement {
    /// `nonce` is empty for a refresh, whose token is new each time.
    pub fn new(refresh_secret: &str, nonce: &str) -> Self {
        let mut this = Self(Context::new(&SHA256));
        this.push(b"gatepass-clusters");
        this.push([refresh_secret, nonce].concat().as_bytes());
        this
    }

    pub fn add(&mut self, Listing { id, takes_ssh, hosts, jump, known_hosts }: &Listing<'_>) {
        self.push(&[u8::from(*takes_ssh)]);
        for part in
            [id.as_bytes(), jump.as_bytes(), known_hosts, &(hosts.len() as u64).to_be_bytes()]
        {
            self.push(part);
        }
        for host in *hosts {
            self.push(host.as_bytes());
        }
    }

    pub fn sign(self, key: &Ed25519KeyPair) -> String {
        BASE64_STANDARD.encode(key.sign(self.0.finish().as_ref()))
    }

    pub fn is_signed_by(self, public_key: &str, signature: &str) -> bool {
        let [key, signature] =
            [public_key, signature].map(|text| BASE64_STANDARD.decode(text).unwrap_or_default());
        UnparsedPublicKey::new(&ED25519, key).verify(self.0.finish().as_ref(), &signature).is_ok()
    }

    /// The length keeps one part from running into the next.
    fn push(&mut self, part: &[u8]) {
        self.0.update(&(part.len() as u64).to_be_bytes());
        self.0.update(part);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_holds_for_one_token_and_one_list() {
        let statement = |[token, id, host, jump, line]: [&str; 5]| {
            let (mut statement, digest) =
                (Statement::new("secret", token), known_hosts_digest(&[line.into()]));
            statement.add(&Listing {
                id,
                takes_ssh: true,
                hosts: &[host.into()],
                jump,
                known_hosts: &digest,
            });
            statement
        };
        let (key, parts) = (Ed25519KeyPair::generate().unwrap(), ["t", "a", "h", "j", "k"]);
        let (public, signature) = (public_key(&key), statement(parts).sign(&key));
        assert!(statement(parts).is_signed_by(&public, &signature));
        assert!(!statement(parts).is_signed_by(&public, ""));
        for index in 0..parts.len() {
            let mut changed = parts;
            changed[index] = "other";
            assert!(!statement(changed).is_signed_by(&public, &signature));
        }
    }
}
