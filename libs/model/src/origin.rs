//! Limits on what strangers can do, at each size of network.
//!
//! One person may have thousands of addresses, and a class may have only one. So each wider network
//! has a larger limit. Once that is reached, only newcomers to it get in, up to twice the limit.

use std::{net::IpAddr, ops::Deref};

use ipnet::IpNet;
use serde::Deserialize;

/// How many times the usual limits a shared network gets.
pub const SHARED_FACTOR: u32 = 25;

/// The networks that have many people behind each address.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct SharedNetworks(Vec<IpNet>);

/// An address as limits store it. Each network around it is a prefix of this text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin(String);

/// A network around an origin, and how many times an address's limit it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network<'a> {
    pub prefix: &'a str,
    pub factor: u32,
}

/// What a network, or a gateway, has used of its limit.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub used: u64,
    pub limit: u64,
}

impl SharedNetworks {
    pub const NONE: Self = Self(Vec::new());

    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

impl TryFrom<Vec<String>> for SharedNetworks {
    type Error = String;

    fn try_from(texts: Vec<String>) -> Result<Self, String> {
        let parse = |text: &str| {
            let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            network.map_err(|_| {
                format!("{text:?} is not an address, or a network such as 192.0.2.0/24")
            })
        };
        texts.iter().map(|text| parse(text.trim())).collect::<Result<_, _>>().map(Self)
    }
}

impl Origin {
    /// A shared network is counted apart, so that it does not use up its neighbours' limits.
    pub fn new(address: IpAddr, shared: &SharedNetworks) -> Self {
        let mark = if shared.contains(address) { 's' } else { 'n' };
        Self(match address.to_canonical() {
            IpAddr::V4(address) => format!("{mark}4{:08x}", address.to_bits()),
            IpAddr::V6(address) => format!("{mark}6{:016x}", address.to_bits() >> 64),
        })
    }

    /// Gives the networks around a stored origin, narrowest first. Other text is a network by itself.
    pub fn networks(text: &str) -> Vec<Network<'_>> {
        let sizes: &[(usize, u32)] = match (text.as_bytes(), text.len()) {
            ([b'n' | b's', b'4', ..], 10) => &[(32, 1), (24, 4), (16, 16)],
            ([b'n' | b's', b'6', ..], 18) => &[(64, 1), (56, 2), (48, 4), (32, 16)],
            _ => return vec![Network { prefix: text, factor: 1 }],
        };
        let scale = if text.starts_with('s') { SHARED_FACTOR } else { 1 };
        let network = |&(bits, factor): &(usize, u32)| Network {
            prefix: text.get(..2 + bits / 4).unwrap_or(text),
            factor: factor * scale,
        };
        sizes.iter().map(network).collect()
    }

    /// The same, but a whole IPv6 site counts as one address.
    pub fn networks_from_site(&self) -> Vec<Network<'_>> {
        let mut networks = Self::networks(self);
        if let [address, _, site, _] = &mut networks[..] {
            site.factor = address.factor;
            networks.drain(..2);
        }
        networks
    }
}

impl Deref for Origin {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Network<'_> {
    /// Sorts after every origin in this network.
    pub fn end(&self) -> String {
        format!("{}z", self.prefix)
    }
}

impl Usage {
    pub fn is_full(self) -> bool {
        self.used >= self.limit
    }

    /// Whether it refuses a part of itself that has used `own`. Below `share`, that is a newcomer.
    pub fn refuses(self, own: u64, share: u64) -> bool {
        self.is_full() && (own >= share.max(1) || self.used >= 2 * self.limit)
    }

    /// Takes the networks around an address, narrowest first, and finds the first that refuses it.
    pub fn first_to_refuse(networks: &[Self]) -> Option<usize> {
        let address = networks.first()?;
        if address.is_full() {
            return Some(0);
        }
        let refuses = |pair: &[Self]| pair[1].refuses(pair[0].used, address.limit / 20);
        networks.windows(2).position(refuses).map(|index| index + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Counts how many of the requests get in, with a limit of 200 for an address.
    fn admitted(stored: &mut Vec<Origin>, from: impl Iterator<Item = String>) -> usize {
        let shared = SharedNetworks::try_from(vec![" 192.0.2.9".to_owned()]).unwrap();
        let before = stored.len();
        for origin in from.map(|address| Origin::new(address.parse().unwrap(), &shared)) {
            let usage = |Network { prefix, factor }: Network<'_>| Usage {
                used: stored.iter().filter(|each| each.starts_with(prefix)).count() as u64,
                limit: 200 * u64::from(factor),
            };
            let networks: Vec<_> = Origin::networks(&origin).into_iter().map(usage).collect();
            if Usage::first_to_refuse(&networks).is_none() {
                stored.push(origin);
            }
        }
        stored.len() - before
    }

    fn times(count: usize, address: &str) -> impl Iterator<Item = String> {
        std::iter::repeat_n(address.to_owned(), count)
    }

    #[test]
    fn many_addresses_of_one_network_gain_little_and_keep_no_newcomer_out() {
        let stored = &mut Vec::new();
        let fifty = (0..2000).map(|index| format!("2001:db8:0:{:x}::1", index % 50));
        assert_eq!(admitted(stored, fifty), 500);
        assert_eq!(admitted(stored, times(20, "2001:db8:0:ff::1")), 10);
        let all = (0..2000).map(|index| format!("2001:db8:0:{:x}::1", index % 256));
        assert_eq!(admitted(stored, all), 290);
        assert_eq!(admitted(stored, times(20, "2001:db8:0:100::1")), 10);
        assert_eq!(admitted(stored, times(300, "2001:db8:1::1")), 200);
    }

    #[test]
    fn a_shared_address_has_more_room_and_takes_none_from_its_neighbours() {
        let stored = &mut Vec::new();
        assert_eq!(admitted(stored, times(1700, "::ffff:192.0.2.9")), 1700);
        assert_eq!(admitted(stored, times(300, "192.0.2.10")), 200);
        assert!(SharedNetworks::try_from(vec!["campus".to_owned()]).is_err());
    }
}
