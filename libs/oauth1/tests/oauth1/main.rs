#![cfg(test)]

mod properties;
mod rfc5849;
