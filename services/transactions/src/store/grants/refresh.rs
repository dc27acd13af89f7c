//! The refresh tokens of one grant.
//!
//! A token is the grant's secret family name, followed by a part that changes. So any old token is
//! recognised as this grant's, long after its hash was dropped.
//!
//! Each token is derived from the one before it and a random salt. The tokens therefore form one
//! line, and a repeated refresh gets the token that the first one got, though only hashes are stored.

use gatepass_model::{GrantId, Invalid, oauth2::TokenSecret};
use gatepass_proto::convert::missing;
use gatepass_secrets::token;
use gatepass_server::Time;
use prost::Message;

/// A gateway that renews more often than this within the grace period shortens that period.
const MAX_USED: usize = 100;

#[derive(Clone)]
pub struct RefreshTokens {
    /// The hash of the one that has not been used yet.
    pub(super) newest: Vec<u8>,
    pub(super) used: UsedTokens,
}

/// Those that are still good, oldest first.
#[derive(Clone, Message)]
pub(super) struct UsedTokens {
    #[prost(message, repeated, tag = "1")]
    tokens: Vec<UsedToken>,
}

#[derive(Clone, Message)]
struct UsedToken {
    #[prost(bytes = "vec", tag = "1")]
    hash: Vec<u8>,
    /// With the token, it gives the next one.
    #[prost(bytes = "vec", tag = "2")]
    salt: Vec<u8>,
    /// Absent until the next token has been used.
    #[prost(int64, optional, tag = "3")]
    good_until: Option<i64>,
}

impl RefreshTokens {
    /// Starts a family, and gives its first token.
    pub fn start(grant: &GrantId) -> (Self, String) {
        let first = TokenSecret::first_of_refresh_tokens(grant, &(token::id() + &token::secret()));
        (Self::from_newest(&first), first.to_string())
    }

    /// Goes on from a token whose line the database has lost.
    pub fn from_newest(newest: &str) -> Self {
        Self { newest: token::hash(newest), used: UsedTokens::default() }
    }

    pub(super) fn decode(newest: Vec<u8>, used: Option<&[u8]>) -> Result<Self, Invalid> {
        let used =
            UsedTokens::decode(used.unwrap_or(&[])).map_err(|_| missing("used_refresh_tokens"))?;
        Ok(Self { newest, used })
    }

    pub fn is_newest(&self, presented: &str) -> bool {
        token::hash(presented) == self.newest
    }

    /// Whether it would renew. It changes nothing.
    pub fn is_good(&self, presented: &str, time: Time) -> bool {
        self.is_newest(presented) || self.clone().renew(presented, 0, time).is_some()
    }

    /// Once the newest has been used, the one before it is good only `until`. True means a change.
    pub fn note_use(&mut self, presented: &str, until: i64) -> bool {
        let is_newest = self.is_newest(presented);
        let parent = self.used.tokens.last_mut().filter(|it| is_newest && it.good_until.is_none());
        parent.map(|parent| parent.good_until = Some(until)).is_some()
    }

    /// Gives the token that `presented` buys, or none if it is no longer good.
    pub fn renew(&mut self, presented: &str, grace: i64, time: Time) -> Option<String> {
        // A clock that is ahead must not make a repeat look like theft.
        let Time { now, surely, .. } = time;
        self.note_use(presented, now + grace);
        let (hash, used) = (token::hash(presented), &mut self.used.tokens);
        used.retain(|used| used.good_until.is_none_or(|end| surely < end));
        if hash == self.newest {
            used.drain(..(used.len() + 1).saturating_sub(MAX_USED));
            let salt = token::random::<16>();
            let next = next(presented, &salt);
            used.push(UsedToken { hash, salt: salt.into(), good_until: None });
            self.newest = token::hash(&next);
            return Some(next);
        }
        let position = used.iter().position(|used| used.hash == hash)?;
        let newest = used[position..]
            .iter()
            .fold(presented.to_owned(), |token, used| next(&token, &used.salt));
        // A replica with a fast clock may have dropped a link of the line.
        (token::hash(&newest) == self.newest).then_some(newest)
    }
}

pub(super) fn family_hash(token: &str) -> Vec<u8> {
    token::hash(family(token))
}

fn family(token: &str) -> String {
    TokenSecret::parse(token).family().to_owned()
}

fn next(token: &str, salt: &[u8]) -> String {
    family(token) + &token::derive(salt, &[token.as_bytes()])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(now: i64) -> Time {
        Time { now, surely: now, is_suspect: false }
    }

    #[test]
    fn a_token_is_good_until_its_successor_is_used_and_a_little_longer() {
        let (mut tokens, first) = RefreshTokens::start(&[0; 16].into());
        let second = tokens.renew(&first, 60, at(0)).unwrap();
        assert_eq!(tokens.renew(&first, 60, at(9000)).as_ref(), Some(&second));
        let third = tokens.renew(&second, 60, at(10_000)).unwrap();
        assert!(first != second && second != third && family_hash(&first) == family_hash(&third));
        assert_eq!(tokens.renew(&first, 60, at(10_059)).as_ref(), Some(&third));
        assert_eq!(tokens.renew(&first, 60, at(10_060)), None);
        assert_eq!(tokens.renew(&second, 60, at(99_000)), Some(third));
        assert_eq!(tokens.renew(&(family(&first) + &token::secret()), 60, at(99_000)), None);
    }

    #[test]
    fn each_grant_has_a_family_of_its_own() {
        assert_ne!(
            family_hash(&RefreshTokens::start(&[0; 16].into()).1),
            family_hash(&RefreshTokens::start(&[0; 16].into()).1)
        );
    }

    #[test]
    fn a_burst_of_renewals_keeps_a_bounded_list() {
        let (mut tokens, first) = RefreshTokens::start(&[0; 16].into());
        let mut line = vec![first];
        for index in 0..=MAX_USED {
            line.push(tokens.renew(&line[index], 60, at(0)).unwrap());
        }
        assert_eq!(tokens.renew(&line[0], 60, at(0)), None);
        assert_eq!(tokens.renew(&line[1], 60, at(0)).as_ref(), line.last());
    }
}
