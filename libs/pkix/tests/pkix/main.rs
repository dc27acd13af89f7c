#![cfg(test)]

mod keys;
mod names;
mod requests;
