//! The signed log of revocations. `docs/reference/revocations.md` has its format.

mod client;
mod journal;
mod known;
mod page;

pub use client::{Client, Mistake};
pub use journal::Journal;
pub use known::Known;
pub use page::Page;
