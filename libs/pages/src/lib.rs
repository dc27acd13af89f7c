//! What the web front ends share: one look, one set of security headers, one set of limits.

mod cookies;
mod form;
mod guard;
pub mod settings;
mod site;
pub mod widgets;

pub use cookies::{HostCookie, csrf};
pub use form::{Fields, Posted};
pub use guard::{
    ClientAddress, HttpError, MAX_PARAMETERS, Room, WebConfig, form_to_elsewhere, see_other,
    with_status,
};
pub use site::{Site, SiteConfig};
