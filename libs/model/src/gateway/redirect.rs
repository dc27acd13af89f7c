//! Where OAuth 2 may send a browser with a code.

use super::GatewaySettings;

/// RFC 8252 §8.3 advises against `localhost`, which a resolver could send off the machine.
const LOOPBACK: [&str; 2] = ["http://127.0.0.1", "http://[::1]"];

pub(crate) fn is_loopback_uri(uri: &str) -> bool {
    let is_plain = |path: &str| {
        path.len() <= 255 && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#')
    };
    without_loopback_port(uri).is_some_and(|(_, path)| is_plain(path))
}

impl GatewaySettings {
    /// The match is exact (RFC 9700 §2.1), except that a program on the user's own machine listens
    /// on whichever port is free (RFC 8252 §7.3).
    pub(crate) fn allows_redirect_to(&self, uri: &str) -> bool {
        let loopback = without_loopback_port(uri);
        self.redirect_uris.iter().any(|registered| {
            registered == uri || loopback.is_some() && without_loopback_port(registered) == loopback
        })
    }
}

/// What stands before and after the port, if `uri` is plain HTTP to a loopback address. It works on
/// the text, because a URL parser would take different spellings for one URI.
pub(super) fn without_loopback_port(uri: &str) -> Option<(&'static str, &str)> {
    let (origin, rest) =
        LOOPBACK.into_iter().find_map(|each| Some((each, uri.strip_prefix(each)?)))?;
    let (port, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let is_port = |digits: &str| !digits.starts_with('+') && digits.parse::<u16>().is_ok();
    (port.is_empty() || port.strip_prefix(':').is_some_and(is_port)).then_some((origin, path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_port_of_a_loopback_uri_may_differ() {
        let registered = ["https://g.example/back", "http://127.0.0.1/back", "http://[::1]:1?a"];
        let settings = GatewaySettings {
            redirect_uris: registered.map(str::to_owned).into(),
            ..GatewaySettings::default()
        };
        for good in registered.into_iter().chain(["http://127.0.0.1:65535/back", "http://[::1]?a"])
        {
            assert!(settings.allows_redirect_to(good), "{good}");
        }
        for bad in [
            "https://g.example:444/back",
            "https://127.0.0.1:5/back",
            "http://127.0.0.1:5/back/",
            "http://[::1]:5/back",
            "http://127.0.0.10/back",
            "http://127.0.0.1.g.example/back",
            "http://127.0.0.1:5@g.example/back",
            "http://127.0.0.1:+5/back",
            "http://127.0.0.1:65536/back",
        ] {
            assert!(!settings.allows_redirect_to(bad), "{bad}");
        }
    }
}
