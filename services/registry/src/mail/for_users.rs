//! What users are mailed. It has no link, so that it teaches nobody to follow one to a sign-in page.

use gatepass_model::time;
use gatepass_proto::transactions::{UserNotice, user_notice::Event};

use super::notice::subject;

/// Gives the subject and the body, or `None` for an event that this release does not know.
pub fn text(notice: &UserNotice) -> Option<(String, String)> {
    let UserNotice { username, gateway_name, detail, run_as, .. } = notice;
    let (account, you, your) = if run_as.is_empty() {
        ("your account".to_owned(), "you", "your".to_owned())
    } else {
        (format!("the shared account {run_as}"), &**run_as, format!("{run_as}'s"))
    };
    let (event, news) = match notice.event() {
        Event::Unspecified => return None,
        Event::Granted => (
            format!("New access to {account}"),
            format!(
                "Access to {account} was approved, for: {detail}.\n\n\
                 If that was not you, end it on your certificates page, change your password, and tell us at once."
            ),
        ),
        Event::EndedByStaff => (
            format!("Access to {account} was ended"),
            format!(
                "Access that you had approved is over: {detail}.\n\n\
                 If it could log in as {you}, look for jobs that you do not know, and for changes to \
                 ~/.ssh/authorized_keys, {your} shell's start-up files and {your} crontab. Ending its access \
                 does not undo those. Tell us if you find any."
            ),
        ),
    };
    let at = time::minute(notice.at);
    let whose = if run_as.is_empty() {
        username.clone()
    } else {
        format!("{run_as}, approved by {username}")
    };
    let body =
        format!("{news}\n\nAccount: {whose}\nGateway or computer: {gateway_name}\nTime: {at}\n");
    Some((subject(&event, gateway_name), body))
}
