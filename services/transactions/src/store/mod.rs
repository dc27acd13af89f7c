//! The tables, each behind the type that owns it. Rows become the model here.
//!
//! Most of these types only borrow a connection, so that several can share one database transaction.

mod access_tokens;
mod attempts;
mod caps;
mod checkpoints;
mod grants;
mod guesses;
mod known_networks;
mod ledger;
mod marks;
mod monitor;
mod nonces;
mod revocations;
mod revoked_gateways;
mod ssh_certificates;
mod suspensions;
mod transactions;
mod user_names;
mod user_notices;

pub use access_tokens::{AccessTokens, StoredAccessToken};
pub use attempts::{Attempt, Attempts};
pub use caps::Caps;
pub use checkpoints::Checkpoints;
pub use grants::{Ending, Grants, RefreshTokens, StoredGrant, Which};
pub use guesses::Guesses;
pub use ledger::{Ledger, Search};
pub use marks::{Mark, Marks};
pub use monitor::{Monitor, Signal};
pub use nonces::{Nonces, Signed};
pub use revocations::Revocations;
pub use revoked_gateways::{RevokedGateway, RevokedGateways};
use sea_orm::sea_query::LikeExpr;
pub use ssh_certificates::SshCertificates;
pub use suspensions::Suspensions;
pub use transactions::{Lookup, StoredTransaction, Transactions};
pub use user_names::{Person, Tenure, UserNames};
pub use user_notices::UserNotices;

/// Matches text with this part of a scope in it. A cluster's id may have `_`, which is a wildcard.
fn containing(part: &str) -> LikeExpr {
    LikeExpr::new(format!("%{}%", part.replace('_', "!_"))).escape('!')
}
