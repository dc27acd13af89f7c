//! The service's rules, on a real database and a clock that the tests move.
#![cfg(test)]

mod attempts;
mod flow;
mod grants;
mod harness;
mod holder;
mod ledger;
mod limits;
mod monitor;
mod revocation;
