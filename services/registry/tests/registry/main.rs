//! The registry's rules, on a real database and a clock that the tests move.
#![cfg(test)]

mod gateways;
mod harness;
mod staff;
