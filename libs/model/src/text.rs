//! Checks on short text that people type.

use crate::Invalid;

/// One line of at most `max_chars`, which may be empty. Line breaks and tabs, which come with
/// pasting, become a space. `what` begins the error's sentence.
pub fn line(field: &str, what: &str, text: &str, max_chars: usize) -> Result<String, Invalid> {
    if gatepass_pkix::holds_private_key(text.as_bytes()) {
        return Err(Invalid::new(field, sentence(gatepass_pkix::KeyError::Private)));
    }
    let pieces = trim(text).split(['\r', '\n', '\t', '\u{2028}', '\u{2029}']);
    let line = pieces.filter(|piece| !piece.is_empty()).collect::<Vec<_>>().join(" ");
    if line.contains(is_unprintable) {
        return Err(Invalid::new(field, format!("{what} cannot hold a control character.")));
    }
    if line.chars().count() > max_chars {
        return Err(Invalid::new(
            field,
            format!("{what} can have at most {max_chars} characters."),
        ));
    }
    Ok(line)
}

/// Forms, messages and tables write an absent value as an empty one.
pub fn non_empty<T: AsRef<[u8]>>(value: T) -> Option<T> {
    (!value.as_ref().is_empty()).then_some(value)
}

/// Whether `name` is safe in a file of accounts, a subject and an SSH principal alike.
pub fn is_account_name(name: &str) -> bool {
    (1..=64).contains(&name.chars().count())
        && name.chars().all(|c| c.is_alphanumeric() || "._-@+".contains(c))
}

/// Without the white space and invisible marks that copying leaves at either end.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'))
}

/// Control characters, and the overrides that would reorder the text around them.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text from outside, made safe for a terminal or a log line.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if is_unprintable(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// The start of text from outside that may be of any length, made safe for a log line.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(300) {
        Some((end, _)) => format!("{}…", printable(&text[..end])),
        None => printable(text),
    }
}

/// An error's message as a sentence for a page.
pub fn sentence(message: impl std::fmt::Display) -> String {
    let mut text = format!("{message}.");
    if let Some(first) = text.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    text
}
