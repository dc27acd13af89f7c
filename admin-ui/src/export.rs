//! Ledger entries as flat records, and as CSV that is safe to open in a spreadsheet.

use gatepass_model::time;
use gatepass_proto::transactions::LedgerEntry;

pub const COLUMNS: [&str; 14] = [
    "id",
    "at",
    "kind",
    "username",
    "consumer_key",
    "gateway_name",
    "serial",
    "subject",
    "not_before",
    "not_after",
    "user_address",
    "gateway_address",
    "actor",
    "detail",
];

/// In the order of [`COLUMNS`].
pub fn cells(entry: &LedgerEntry) -> [String; 14] {
    let time = |at| if at == 0 { String::new() } else { time::rfc3339(at) };
    let kind = entry.kind().to_string();
    let LedgerEntry {
        id,
        at,
        username,
        consumer_key,
        gateway_name,
        serial,
        subject,
        not_before,
        not_after,
        user_address,
        gateway_address,
        actor,
        detail,
        ..
    } = entry.clone();
    [
        id.to_string(),
        time(at),
        kind,
        username,
        consumer_key,
        gateway_name,
        serial,
        subject,
        time(not_before),
        time(not_after),
        user_address,
        gateway_address,
        actor,
        detail,
    ]
}

/// Without the byte-order mark, Excel would not read the file as UTF-8.
pub fn heading() -> String {
    format!("\u{feff}{}\r\n", COLUMNS.join(","))
}

pub fn rows(entries: &[LedgerEntry]) -> String {
    entries.iter().map(|entry| cells(entry).map(|cell| quote(&cell)).join(",") + "\r\n").collect()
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
