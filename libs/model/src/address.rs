//! IP addresses, and the networks that limits count against.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::Invalid;

/// Reads the `address` field of a gRPC request.
pub fn parse(address: &str) -> Result<IpAddr, Invalid> {
    address.parse().map_err(|_| Invalid::new("address", "The address is not an IP address."))
}

/// It is false if `network` cannot be read.
pub fn is_in(address: IpAddr, network: &str) -> bool {
    network.parse().is_ok_and(|network: IpNet| network.contains(&address.to_canonical()))
}

/// The networks that count as one address. One IPv6 host can use a whole /64.
pub fn limit_key(address: IpAddr) -> String {
    network(address, 32, 64).to_string()
}

/// The network around `address`, given a prefix length for each family.
pub fn network(address: IpAddr, v4_prefix: u8, v6_prefix: u8) -> IpNet {
    let address = address.to_canonical();
    let prefix = if address.is_ipv4() { v4_prefix } else { v6_prefix };
    IpNet::new(address, prefix).map_or_else(|_| address.into(), |network| network.trunc())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ipv6_host_cannot_escape_a_limit_within_its_network() {
        assert_eq!(limit_key("2001:db8::1".parse().unwrap()), "2001:db8::/64");
        assert_eq!(limit_key("::ffff:192.0.2.1".parse().unwrap()), "192.0.2.1/32");
    }
}
