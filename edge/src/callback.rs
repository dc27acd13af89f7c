//! The gateway's URL to which the browser returns.

use gatepass_oauth1::Parameters;
use url::Url;

const MAX_BYTES: usize = 4096;

/// An absolute https URL, kept as the gateway wrote it.
pub struct Callback<'a> {
    text: &'a str,
    parsed: Url,
}

impl<'a> Callback<'a> {
    pub fn new(text: &'a str) -> Result<Self, &'static str> {
        if text.len() > MAX_BYTES {
            return Err("oauth_callback can have at most 4096 bytes.");
        }
        let text = text.trim();
        // A browser would take `https:path` as relative to our own page.
        let absolute = text.get(..8).is_some_and(|start| start.eq_ignore_ascii_case("https://"));
        let parsed = Url::parse(text).ok().filter(|_| absolute && !text.contains(char::is_control));
        Ok(Self { text, parsed: parsed.ok_or("oauth_callback must be an absolute https URL.")? })
    }

    pub fn as_str(&self) -> &'a str {
        self.text
    }

    pub fn origin(&self) -> String {
        self.parsed.origin().ascii_serialization()
    }
}

/// Adds to the query of `url`, before any fragment, and changes nothing else.
pub fn with_parameters(url: &str, parameters: &[(&str, &str)]) -> String {
    let (address, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
    let joint = match address.split_once('?') {
        None => "?",
        Some((_, query)) if query.is_empty() || query.ends_with('&') => "",
        Some(_) => "&",
    };
    format!(
        "{address}{joint}{}{fragment}",
        parameters.iter().copied().collect::<Parameters>().to_form()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_parameters_join_the_query_and_leave_the_rest_alone() {
        for (callback, expected) in [
            ("https://g.example", "https://g.example?a=1"),
            ("https://g.example/?", "https://g.example/?a=1"),
            ("https://g.example/%7e?x=%2f+y&", "https://g.example/%7e?x=%2f+y&a=1"),
            ("https://g.example/?x=?", "https://g.example/?x=?&a=1"),
            ("https://g.example/#/page?tab=2", "https://g.example/?a=1#/page?tab=2"),
        ] {
            assert_eq!(with_parameters(callback, &[("a", "1")]), expected);
        }
    }

    #[test]
    fn a_callback_is_absolute_https_on_one_line() {
        for bad in [
            "oob",
            "http://g.example/",
            "https:path",
            "//g.example",
            "https://g.example/\r\nA: b",
            "https://",
        ] {
            assert!(Callback::new(bad).is_err(), "{bad}");
        }
        let tricky = Callback::new("https://evil.example\\@g.example/").unwrap();
        assert_eq!(tricky.origin(), "https://evil.example");
    }
}
