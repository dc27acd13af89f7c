//! What a member of staff may do.

use crate::labels::labelled_enum;

labelled_enum! {
    /// Each may do all that the one before it may.
    pub enum StaffRole as "role" {
        Reader = "reader",
        Helpdesk = "helpdesk",
        Admin = "admin",
    }
}
