//! From ending a grant to the list that servers fetch.

mod ending;
pub mod jobs;
mod list;

pub use ending::Ender;
pub use list::RevocationList;
