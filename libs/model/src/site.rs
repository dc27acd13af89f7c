//! A site's address, as people type it.

use url::Url;

use crate::{Invalid, text};

pub fn https_url(text: &str) -> Result<Url, Invalid> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| url.scheme() == "https" && !url.authority().contains('@'));
    url.ok_or_else(|| {
        Invalid::new("site", "the site's address must be https, such as https://login.example.org")
    })
}

/// People know a site by its name, by its `/oauth2` URL, or by a page that they have been on.
/// This gives what its `/oauth2` URL may be, with the likeliest first.
pub fn oauth2_urls(typed: &str) -> Result<Vec<String>, Invalid> {
    let typed = text::trim(typed).trim_matches(['<', '>']);
    let url = https_url(&if typed.contains("://") {
        typed.to_owned()
    } else {
        format!("https://{typed}")
    })?;
    let (origin, path) = (url.origin().ascii_serialization(), url.path().trim_end_matches('/'));
    let above: Vec<_> =
        path.split('/').take_while(|part| !["oauth", "oauth2"].contains(part)).collect();
    let mut urls = vec![format!("{origin}{}/oauth2", above.join("/")), format!("{origin}{path}")];
    urls.dedup();
    Ok(urls)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_is_found_by_any_of_its_addresses() {
        for typed in [
            "a.example",
            " <https://a.example/> ",
            "https://a.example/oauth",
            "HTTPS://A.example/oauth2/account?x",
        ] {
            assert_eq!(oauth2_urls(typed).unwrap()[0], "https://a.example/oauth2", "{typed}");
        }
        assert_eq!(
            oauth2_urls("a.example:8/id").unwrap(),
            ["https://a.example:8/id/oauth2", "https://a.example:8/id"]
        );
        assert!(
            ["http://a.example", "https://me:secret@a.example", ""]
                .iter()
                .all(|bad| oauth2_urls(bad).is_err())
        );
    }
}
