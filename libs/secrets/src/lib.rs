//! Making secrets, and the hashes that are stored in their place.

pub mod password;
pub mod token;
