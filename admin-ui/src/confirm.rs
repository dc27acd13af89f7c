//! The page on which staff confirm what gives access, or cannot be undone. A list only ever leads here,
//! so a second click on it can hit nothing.

use gatepass_pages::widgets::{Field, hidden, notice};
use gatepass_proto::Fault;
use maud::{Markup, html};

use crate::session::Staff;

pub struct Confirmation<'a> {
    /// The entry of the navigation to mark.
    pub section: &'a str,
    /// It names what is acted on.
    pub question: Markup,
    pub facts: Markup,
    /// Where the form is sent, and its hidden fields.
    pub action: &'a str,
    pub fields: &'a [(&'a str, &'a str)],
    /// The label of the field for a reason, if it takes one, and what was typed there.
    pub reason: Option<(&'a str, &'a str)>,
    /// The class of the button, and its label.
    pub button: (&'a str, &'a str),
    pub cancel: &'a str,
    pub fault: Option<&'a Fault>,
}

impl Confirmation<'_> {
    pub fn page(&self, staff: &Staff) -> Markup {
        self.page_with(staff, &html! {})
    }

    /// `more` follows the question.
    pub fn page_with(&self, staff: &Staff, more: &Markup) -> Markup {
        let ((class, label), fault) = (self.button, self.fault);
        staff.page(self.section, label, &html! {
            section.confirm #confirm {
                h1 { (self.question) }
                (notice(fault, &["reason"]))
                (self.facts)
                (staff.form(self.action, &html! {
                    @for (name, value) in self.fields { (hidden(name, value)) }
                    @if let Some((label, value)) = self.reason {
                        (Field { name: "reason", kind: "textarea", label, value, fault, ..Field::default() })
                    }
                    .actions { a.button href=(self.cancel) { "Cancel" } button class=(class) type="submit" { (label) } }
                }))
            }
            (more)
        })
    }
}
