//! What `sslmode` and `sslrootcert` mean together, by libpq's rules.

use std::fs;

use anyhow::{Context, Result, ensure};
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::parameters::SSL_MODES;
use crate::system_roots;

pub(super) struct Tls {
    mode: PgSslMode,
    roots: Roots,
}

#[derive(Debug, PartialEq, Eq)]
enum Roots {
    System,
    File(String),
    /// sqlx takes the certificates themselves in place of a file's name.
    Pem(String),
}

impl Tls {
    pub fn new(mode: Option<&str>, root: Option<&str>) -> Result<Self> {
        let mode = mode.map(|mode| {
            SSL_MODES.check("sslmode", mode)?;
            anyhow::Ok(mode.parse()?)
        });
        let mode = mode.transpose()?;
        let roots = match root {
            None | Some("") => Roots::System,
            // Anyone can get a certificate from a public CA, so only its name proves something.
            Some("system") => {
                ensure!(
                    matches!(mode, None | Some(PgSslMode::VerifyFull)),
                    "`sslrootcert=system` needs `sslmode=verify-full`"
                );
                return Ok(Self { mode: PgSslMode::VerifyFull, roots: Roots::System });
            }
            Some(pem) if pem.trim_start().starts_with("-----BEGIN") => Roots::Pem(pem.to_owned()),
            Some(path) => Roots::File(path.to_owned()),
        };
        let mode = match mode {
            Some(PgSslMode::Require) if roots != Roots::System => PgSslMode::VerifyCa,
            mode => mode.unwrap_or(PgSslMode::Prefer),
        };
        Ok(Self { mode, roots })
    }

    pub fn apply(&self, options: PgConnectOptions) -> Result<PgConnectOptions> {
        let options = options.ssl_mode(self.mode);
        if !matches!(self.mode, PgSslMode::VerifyCa | PgSslMode::VerifyFull) {
            return Ok(options);
        }
        Ok(options.ssl_root_cert_from_pem(match &self.roots {
            Roots::System => system_roots(),
            Roots::File(path) => {
                fs::read(path).with_context(|| format!("cannot read `sslrootcert` {path}"))?
            }
            Roots::Pem(pem) => pem.clone().into_bytes(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_decides_how_much_is_verified() {
        let file = || Roots::File("ca.pem".to_owned());
        for (mode, root, expected, roots) in [
            (None, None, "Prefer", Roots::System),
            (Some("require"), None, "Require", Roots::System),
            (Some("require"), Some("ca.pem"), "VerifyCa", file()),
            (Some("verify-full"), Some("ca.pem"), "VerifyFull", file()),
            (Some("verify-full"), None, "VerifyFull", Roots::System),
            (None, Some("system"), "VerifyFull", Roots::System),
        ] {
            let tls = Tls::new(mode, root).unwrap();
            assert_eq!((&*format!("{:?}", tls.mode), tls.roots), (expected, roots));
        }
    }

    #[test]
    fn the_systems_roots_are_refused_with_a_weaker_mode() {
        for mode in ["disable", "prefer", "require", "verify-ca"] {
            assert!(Tls::new(Some(mode), Some("system")).is_err(), "{mode}");
        }
    }
}
