//! The issuer's parsers, and its gRPC services beside a real transactions service. What it does with
//! a real CA or directory is in the end-to-end tests.
#![cfg(test)]

mod sign_in;
mod site;
mod ssh_keys;
mod tokens;
mod wire;
