//! The serial numbers of the credentials that the issuer signs itself.

use std::ops::Range;

use crate::{Invalid, text};

/// A revocation list revokes a serial under any CA, so ours keep far from those that other CAs count
/// up from 1. OpenSSH cannot revoke 0, and nodes refuse a list with a serial outside this range.
pub const RANGE: Range<u64> = 1 << 62..1 << 63;

pub fn from_random(random: [u8; 8]) -> u64 {
    RANGE.start + u64::from_be_bytes(random) % RANGE.start
}

/// Reads one as the ledger has it, in hexadecimal, or as sshd logs it, in decimal. Their lengths differ.
pub fn parse(typed: &str) -> Result<u64, Invalid> {
    let typed = text::trim(typed).to_ascii_lowercase();
    let digits: String = typed.chars().filter(char::is_ascii_alphanumeric).collect();
    let digits =
        digits.trim_start_matches("serial").trim_start_matches("0x").trim_start_matches('0');
    let serial = u64::from_str_radix(digits, if digits.len() == 16 { 16 } else { 10 });
    serial.ok().filter(|serial| RANGE.contains(serial)).ok_or_else(|| {
        let rule = "The serial of a Gatepass SSH certificate has 19 decimal digits, or 16 hexadecimal ones.";
        Invalid::new("serial", rule)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_serial_reads_as_each_program_prints_it() {
        for typed in [
            "400000000000000A",
            " 0x400000000000000a\r\n",
            "40:00:00:00:00:00:00:0A",
            "4611686018427387914",
            "(serial 4611686018427387914)",
            "Serial: 4611686018427387914",
        ] {
            assert_eq!(parse(typed), Ok(RANGE.start + 10), "{typed}");
        }
        for bad in ["", "0", "17", "800000000000000A", "461168601842738791", "alice"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
        assert_eq!([[0; 8], [255; 8]].map(from_random), [RANGE.start, RANGE.end - 1]);
    }
}
