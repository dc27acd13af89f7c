//! How the approval page names the account that is at stake.

use gatepass_model::{Username, request::Purpose};
use gatepass_pages::widgets::name;
use maud::{Markup, html};

/// The user's own account, or a shared one.
#[derive(Clone, Copy)]
pub struct Whose<'a>(Option<&'a Username>);

impl<'a> Whose<'a> {
    pub fn of(purpose: &'a Purpose) -> Self {
        Self(purpose.run_as())
    }

    pub fn is_shared(self) -> bool {
        self.0.is_some()
    }

    pub fn you(self) -> &'a str {
        self.0.map_or("you", |account| account)
    }

    pub fn your(self) -> String {
        self.0.map_or_else(|| "your".to_owned(), |account| format!("{account}'s"))
    }

    /// Fills in the name, which for the user's own account is not known yet.
    pub fn path(self, path: &str) -> String {
        path.replace("{user}", self.0.map_or("(your user name)", |account| account))
    }

    pub fn notice(self) -> Markup {
        html! { @if let Some(account) = self.0 {
            p.notice.warn #shared-account {
                "This is for " b { (name(account)) } ", the account that a project shares, and not for your own. "
                "Sign in as yourself. The site's staff and the project's members will see that you approved it."
            }
        } }
    }
}
