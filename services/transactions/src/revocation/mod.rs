//! From ending a grant to the list that servers fetch.

mod ending;
mod list;

pub use ending::Ender;
pub use list::RevocationList;
