//! Says in words why a server's certificate was refused, and what to change.

use std::fmt::Display;

/// The setting that says whom a client trusts.
#[derive(Clone, Copy, Debug)]
pub enum TrustSetting<'a> {
    /// The setting takes CAs' certificates.
    Roots(&'a str),
    /// The setting also takes a server's own certificate, and then trusts exactly that.
    RootsOrExact(&'a str),
}

const PREFIX: &str = "invalid peer certificate: ";

impl TrustSetting<'_> {
    /// Gives the error's message, with any refusal of a certificate at its end put in words.
    pub fn explain(self, error: impl Display) -> String {
        self.refusal(&error).unwrap_or_else(|| format!("{error:#}"))
    }

    /// Returns `None` for any other error. It reads the text, because some libraries pass on no more
    /// of rustls's error.
    pub fn refusal(self, error: &impl Display) -> Option<String> {
        let message = format!("{error:#}");
        let (before, code) = message.split_once(PREFIX)?;
        let code = code.split(&format!(": {PREFIX}")).next()?;
        Some(format!("{before}its certificate is not trusted: {}", self.advice(code)))
    }

    /// `code` is how rustls or webpki names the refusal.
    pub fn advice(self, code: &str) -> String {
        let (Self::Roots(setting) | Self::RootsOrExact(setting)) = self;
        let or_exact = match self {
            Self::Roots(_) => String::new(),
            Self::RootsOrExact(_) => format!(", or put the server's own certificate in {setting}"),
        };
        let says = |words: &[&str]| words.iter().any(|word| code.contains(word));
        if says(&["UnknownIssuer", "BadSignature", "InvalidSignatureForPublicKey"]) {
            format!(
                "no trusted CA signed it ({code}); have the server send its whole chain, and name its CA in {setting}{or_exact}"
            )
        } else if says(&["CaUsedAsEndEntity"]) {
            format!(
                "it is marked as a CA's, as `openssl req -x509` does by default; make it again with `-addext basicConstraints=critical,CA:FALSE` and name it in {setting}{or_exact}"
            )
        } else if says(&["not valid for any names"]) {
            format!(
                "it has no subjectAltName; make it again with one for the server's name{or_exact}"
            )
        } else if says(&["not valid for name"]) {
            format!("{code}; connect by a name that it has, or make it again with this one")
        } else if says(&["Expired", "expired"]) {
            "it has expired, or its CA's has; renew it, or correct this host's clock".to_owned()
        } else if says(&["NotValidYet", "not valid yet"]) {
            "it is not valid yet; correct this host's clock, or that of the host that made it"
                .to_owned()
        } else if says(&["UnsupportedCertVersion"]) {
            "it is of X.509 version 1; make it again with a subjectAltName, which gives version 3"
                .to_owned()
        } else if says(&["InvalidPurpose", "RequiredEkuNotFound", "extended key usage"]) {
            "it is not meant for a server; make it again with extendedKeyUsage=serverAuth"
                .to_owned()
        } else if says(&["UnsupportedSignatureAlgorithm"]) {
            format!(
                "it is signed in a way that is too weak, such as SHA-1; make it again with SHA-256{or_exact}"
            )
        } else {
            format!(
                "it breaks a rule for servers' certificates ({code}); make it again, and name its CA in {setting}{or_exact}"
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_refusal_of_a_certificate_is_reworded() {
        let (setting, code) =
            (TrustSetting::Roots("`ca`"), "invalid peer certificate: UnknownIssuer");
        assert_eq!(setting.explain("connection refused"), "connection refused");
        let advice = setting.explain(format!("cannot read x: {code}: {code}"));
        assert!(advice.starts_with("cannot read x: its certificate is not trusted: no trusted CA"));
        assert!(advice.ends_with("name its CA in `ca`"));
    }
}
