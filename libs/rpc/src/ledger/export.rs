//! Ledger entries as flat records, and as CSV that is safe to open in a spreadsheet.

use gatepass_model::{CredentialKind, time::rfc3339};
use gatepass_proto::{
    convert::{optional_time, or_empty},
    transactions::LedgerEntry,
};

type Column = (&'static str, fn(&LedgerEntry) -> String);

/// Scripts read CSV by position, so a new column goes at the end.
const COLUMNS: [Column; 20] = [
    ("id", |entry| entry.id.to_string()),
    ("at", |entry| time(entry.at)),
    ("kind", |entry| or_empty(entry.kind().to_model())),
    ("username", |entry| entry.username.clone()),
    ("consumer_key", |entry| entry.consumer_key.clone()),
    ("gateway_name", |entry| entry.gateway_name.clone()),
    ("serial", |entry| entry.serial.clone()),
    ("subject", |entry| entry.subject.clone()),
    ("not_before", |entry| time(entry.not_before)),
    ("not_after", |entry| time(entry.not_after)),
    ("user_address", |entry| entry.user_address.clone()),
    ("gateway_address", |entry| entry.gateway_address.clone()),
    ("actor", |entry| entry.actor.clone()),
    ("detail", |entry| entry.detail.clone()),
    ("grant_id", |entry| entry.grant_id.clone()),
    ("ca", |entry| entry.ca.clone()),
    ("method", |entry| entry.method.clone()),
    ("cluster", |entry| entry.cluster.clone()),
    ("credential", |entry| or_empty(entry.kind().to_model().and_then(CredentialKind::recorded_as))),
    ("run_as", |entry| entry.run_as.clone()),
];

/// Each column's name, with the entry's text for it.
pub fn cells(entry: &LedgerEntry) -> [(&'static str, String); COLUMNS.len()] {
    COLUMNS.map(|(name, read)| (name, read(entry)))
}

fn time(at: i64) -> String {
    or_empty(optional_time(at).map(rfc3339))
}

/// Without the byte-order mark, Excel would not read the file as UTF-8.
pub fn heading() -> String {
    format!("\u{feff}{}\r\n", COLUMNS.map(|(name, _)| name).join(","))
}

pub fn rows(entries: &[LedgerEntry]) -> String {
    entries
        .iter()
        .map(|entry| cells(entry).map(|(_, cell)| quote(&cell)).join(",") + "\r\n")
        .collect()
}

/// RFC 4180, with an apostrophe wherever a formula could begin. That includes after a semicolon,
/// at which a spreadsheet in much of Europe splits the line, whatever the quotes.
fn quote(cell: &str) -> String {
    let parts = cell.split(';').map(|part| {
        let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        let guard = if start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
            "'"
        } else {
            ""
        };
        format!("{guard}{}", part.replace('"', "\"\""))
    });
    format!("\"{}\"", parts.collect::<Vec<_>>().join(";"))
}

#[cfg(test)]
mod tests {
    use super::quote;

    #[test]
    fn no_cell_can_become_a_formula() {
        assert_eq!(quote("=1+1"), r#""'=1+1""#);
        assert_eq!(quote(" @SUM(A1)"), r#""' @SUM(A1)""#);
        assert_eq!(quote(r#"a";-2"#), r#""a"";'-2""#);
        assert_eq!(quote("a-b, c=d"), r#""a-b, c=d""#);
    }
}
