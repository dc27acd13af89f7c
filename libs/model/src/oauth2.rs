//! The grammar of OAuth 2's tokens and device codes.
//!
//! ```text
//! gp_at_SECRET-TAG-END    an access token
//! gp_rt_SECRET-TAG        a refresh token, whose secret begins with its family
//! gp_dc_SECRET.END        a device code
//! ```
//!
//! A secret begins with the first digits of its grant's id, though not one from an earlier release.
//!
//! The prefixes are for secret scanners. Tokens of earlier releases have none, and nor do those between
//! our own components. A site that does not seal adds no tag. Any text parses, since text that is no
//! token must be answered like a token that is not known.

use std::ops::Deref;

use crate::GrantId;

const ACCESS: &str = "gp_at_";
const REFRESH: &str = "gp_rt_";
const DEVICE: &str = "gp_dc_";
/// A client secret is only ever hashed whole, so this is all of its grammar.
pub const CLIENT_SECRET_PREFIX: &str = "gp_cs_";
/// So is the token with which a gateway reads and changes its own record.
pub const REGISTRATION_TOKEN_PREFIX: &str = "gp_rg_";

/// A refresh token's tag is cut to this many hexadecimal digits, to make room for the prefix. Gateways
/// were promised tokens of at most 129 characters. Only a store, which has seen the secret, could
/// gain by guessing a tag, and each guess costs it a request to the issuer.
pub const SHORT_TAG: usize = 26;
const FAMILY: usize = 32;
const ACCESS_SECRET: usize = 64;
const REFRESH_SECRET: usize = 96;
const GRANT_HINT: usize = 8;

/// All that a store sees of a token.
#[derive(Clone)]
pub struct TokenSecret(String);

/// Its tag ties it to a grant's seal, and covers its end.
#[derive(Clone)]
pub struct AccessToken {
    pub secret: TokenSecret,
    pub tag: String,
    pub expires_at: Option<i64>,
}

#[derive(Clone)]
pub struct RefreshToken {
    pub secret: TokenSecret,
    pub tag: String,
}

/// It carries its own end, so it can be told to have expired after its request has gone.
pub struct DeviceCode(String);

impl TokenSecret {
    /// Takes it from a token of either kind.
    pub fn parse(text: &str) -> Self {
        split(text.strip_prefix(ACCESS).unwrap_or(text), REFRESH).0
    }

    pub fn is_of_refresh_token(&self) -> bool {
        self.0.len() == REFRESH_SECRET
    }

    /// The first secret of a grant's refresh tokens. `random` has at least 88 hexadecimal digits.
    pub fn first_of_refresh_tokens(grant: &GrantId, random: &str) -> Self {
        Self(format!("{:.GRANT_HINT$}{random:.1$}", &**grant, REFRESH_SECRET - GRANT_HINT))
    }

    /// An access token's secret ends with a `mac` of the rest and of its grant's id. So it still names
    /// its grant when the store has forgotten it. `random` has 32 hexadecimal digits.
    pub fn of_access_token(
        grant: &GrantId,
        random: &str,
        mac: impl Fn(&[&[u8]]) -> String,
    ) -> Self {
        let mac = mac(&[b"access token", grant.as_bytes(), random.as_bytes()]);
        let mut secret = format!("{:.GRANT_HINT$}{random}{mac}", &**grant);
        secret.truncate(ACCESS_SECRET);
        Self(secret)
    }

    /// What [`Self::of_access_token`] was given as `random`.
    pub fn random_part(&self) -> &str {
        self.0.get(GRANT_HINT..GRANT_HINT + 32).unwrap_or("")
    }

    /// How the id of its grant begins. Returns `None` if no id could begin so.
    pub fn grant_hint(&self) -> Option<&str> {
        self.0.get(..GRANT_HINT).filter(|hint| hint.bytes().all(|byte| byte.is_ascii_hexdigit()))
    }

    /// The part that all of one grant's refresh tokens share.
    pub fn family(&self) -> &str {
        self.0.get(..FAMILY).unwrap_or("")
    }
}

impl Deref for TokenSecret {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl AccessToken {
    pub fn parse(text: &str) -> Self {
        let (secret, rest) = split(text, ACCESS);
        let (tag, end) = rest.split_once('-').unwrap_or((rest, ""));
        Self { secret, tag: tag.to_owned(), expires_at: end.parse().ok() }
    }

    pub fn for_grpc(&self) -> String {
        join(&self.secret, &self.tag, self.expires_at)
    }

    pub fn for_client(&self) -> String {
        ACCESS.to_owned() + &self.for_grpc()
    }
}

impl RefreshToken {
    pub fn parse(text: &str) -> Self {
        let (secret, tag) = split(text, REFRESH);
        Self { secret, tag: tag.to_owned() }
    }

    pub fn for_grpc(&self) -> String {
        join(&self.secret, &self.tag, None)
    }

    pub fn for_client(&self) -> String {
        let tag = self.tag.get(..SHORT_TAG).unwrap_or(&self.tag);
        REFRESH.to_owned() + &join(&self.secret, tag, None)
    }
}

impl DeviceCode {
    pub fn new(secret: &str, expires_at: i64) -> Self {
        Self(format!("{DEVICE}{secret}.{expires_at}"))
    }

    pub fn parse(text: &str) -> Self {
        Self(text.to_owned())
    }

    pub fn has_expired(&self, now: i64) -> bool {
        self.0.rsplit_once('.').is_some_and(|(_, end)| end.parse().is_ok_and(|end: i64| end <= now))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

fn split<'a>(text: &'a str, prefix: &str) -> (TokenSecret, &'a str) {
    let text = text.strip_prefix(prefix).unwrap_or(text);
    let (secret, rest) = text.split_once('-').unwrap_or((text, ""));
    (TokenSecret(secret.to_owned()), rest)
}

fn join(secret: &str, tag: &str, end: Option<i64>) -> String {
    match (tag, end) {
        ("", _) => secret.to_owned(),
        (_, None) => format!("{secret}-{tag}"),
        (_, Some(end)) => format!("{secret}-{tag}-{end}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_reads_the_same_with_its_prefix_and_without() {
        let (secret, tag) = ("a".repeat(96), "b".repeat(32));
        let released = format!("{secret}-{tag}");
        let token = RefreshToken::parse(&released);
        assert_eq!(token.for_grpc(), released);
        let given = token.for_client();
        assert!(given.starts_with("gp_rt_") && given.len() <= released.len());
        assert_eq!(RefreshToken::parse(&given).for_client(), given);
        assert_eq!(&*TokenSecret::parse(&given), secret);

        let access = AccessToken::parse("gp_at_s-t-5");
        assert_eq!((&*access.secret, &*access.tag, access.expires_at), ("s", "t", Some(5)));
        assert_eq!(
            (access.for_grpc(), access.for_client()),
            ("s-t-5".into(), "gp_at_s-t-5".into())
        );
        assert_eq!(AccessToken::parse("s").for_grpc(), "s");
    }
}
