//! The issuer's parsers. What it does with a real CA is in the end-to-end tests.
#![cfg(test)]

mod ssh_keys;
mod wire;
