//! Personal grants, which let a person's own computer log in as them.

use std::{fmt, net::IpAddr, str::FromStr};

use ipnet::IpNet;

use crate::{Invalid, address};

/// What asks for a personal grant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Computer {
    /// What it calls itself, which nothing proves.
    pub name: String,
    pub address: IpAddr,
    pub binding: KeyBinding,
}

impl Computer {
    /// Its name where a gateway's would stand, so that it cannot pass for one.
    pub fn label(&self) -> String {
        format!("Computer: {}", self.name)
    }

    /// The network that it asked from.
    pub fn network(&self) -> IpNet {
        address::network(self.address, 24, 64)
    }

    pub fn is_near(&self, browser: IpAddr) -> bool {
        self.network().contains(&browser.to_canonical())
    }
}

/// What makes a personal grant's tokens worth nothing on another computer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyBinding {
    /// Of the only key that its certificates may be for.
    pub fingerprint: String,
    /// The only network from which they may log in.
    pub source_network: Option<IpNet>,
}

impl fmt::Display for KeyBinding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the key {}", self.fingerprint)?;
        self.source_network.map_or(Ok(()), |network| write!(f, " and the network {network}"))
    }
}

/// Reads a network that a user has named. A very wide one would tie the grant to nothing.
pub fn source_network(text: &str) -> Result<IpNet, Invalid> {
    let text = text.trim();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok();
    let is_narrow =
        |network: &IpNet| network.prefix_len() >= if network.addr().is_ipv4() { 16 } else { 48 };
    network.filter(is_narrow).map(|network| network.trunc()).ok_or_else(|| {
        let rule = "The source network is an address, or a network such as 192.0.2.0/24, no wider than /16 for IPv4 or /48 for IPv6.";
        Invalid::new("source_network", rule)
    })
}

/// The seconds that a computer must wait between polls in the device flow.
pub const POLL_INTERVAL: u32 = 5;

/// What a user types to say which computer is theirs (RFC 8628 §6.1).
#[derive(Clone, PartialEq, Eq)]
pub struct UserCode(String);

impl UserCode {
    /// With no vowels, a code cannot spell a word.
    const LETTERS: &str = "BCDFGHJKLMNPQRSTVWXZ";
    const LENGTH: usize = 8;

    pub fn from_random(random: [u8; 16]) -> Self {
        let (letters, mut rest) = (Self::LETTERS.as_bytes(), u128::from_be_bytes(random));
        let next = |_| {
            let index = usize::try_from(rest % letters.len() as u128).unwrap_or(0);
            rest /= letters.len() as u128;
            char::from(letters[index])
        };
        Self((0..Self::LENGTH).map(next).collect())
    }

    /// The token for a browser in which this code has been typed.
    pub fn token(&self, secret: &str) -> String {
        format!("{self}_{secret}")
    }

    /// The code that bought a token, if one did.
    pub fn of_token(token: &str) -> Option<&str> {
        Some(token.split_once('_')?.0)
    }
}

/// Case, spaces and dashes of any kind do not matter.
impl FromStr for UserCode {
    type Err = Invalid;

    fn from_str(typed: &str) -> Result<Self, Invalid> {
        let code: String =
            typed.chars().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_uppercase()).collect();
        if code.len() != Self::LENGTH || !code.chars().all(|c| Self::LETTERS.contains(c)) {
            return Err(Invalid::new(
                "user_code",
                "A code is eight letters with no vowels, such as BCDF-GHJK.",
            ));
        }
        Ok(Self(code))
    }
}

impl fmt::Display for UserCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, second) = self.0.split_at(Self::LENGTH / 2);
        write!(f, "{first}-{second}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_reads_back_however_it_is_typed() {
        let code = UserCode::from_random(421_u128.to_be_bytes());
        assert_eq!(code.to_string(), "CCCB-BBBB");
        for typed in ["cccbbbbb", " CCCB – bbbb\n"] {
            assert!(typed.parse() == Ok(code.clone()));
        }
        for bad in ["", "CCCB-BBB", "CCCB-BBBA", "CCCB-BBBB1"] {
            assert!(bad.parse::<UserCode>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_source_network_is_narrow_and_in_its_shortest_form() {
        assert_eq!(source_network("192.0.2.9/24").unwrap().to_string(), "192.0.2.0/24");
        assert!(
            ["0.0.0.0/0", "10.0.0.0/15", "2001:db8::/47", "here"]
                .iter()
                .all(|wide| source_network(wide).is_err())
        );
    }
}
