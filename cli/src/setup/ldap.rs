//! The `--ldap` flags of `init` and `dev`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;
use gatepass_config::files;
use gatepass_issuer::directory::ServerUrl;
use toml_edit::Value;

const CA: &str = "ldap-ca.pem";
const SECRET: &str = "ldap.secret";

#[derive(Args)]
pub struct Ldap {
    /// A directory server: `ldaps://HOST`, or `ldap://HOST` for STARTTLS. Repeat it for fail-over
    #[arg(long = "ldap", id = "ldap", value_name = "URL", requires = "base")]
    servers: Vec<ServerUrl>,
    /// The CA of the directory's certificate [default: the system's]
    #[arg(long = "ldap-ca", value_name = "FILE", requires = "ldap")]
    ca: Option<PathBuf>,
    /// Where the users are, such as `ou=people,dc=example,dc=org`
    #[arg(long = "ldap-base", value_name = "DN", requires = "ldap")]
    base: Option<String>,
    /// A group that users must be in
    #[arg(long = "ldap-require-group", value_name = "DN", requires = "ldap")]
    require_group: Option<String>,
    /// A service account that can read users and groups [default: search anonymously]
    #[arg(long = "ldap-bind-dn", value_name = "DN", requires_all = ["ldap", "bind_password_file"])]
    bind_dn: Option<String>,
    /// The service account's password
    #[arg(long = "ldap-bind-password-file", value_name = "FILE", requires = "bind_dn")]
    bind_password_file: Option<PathBuf>,
}

impl Ldap {
    pub fn is_on(&self) -> bool {
        !self.servers.is_empty()
    }

    /// Finds mistakes before anything is written.
    pub fn check(&self) -> Result<()> {
        for (flag, dn) in
            [("--ldap-base", &self.base), ("--ldap-require-group", &self.require_group)]
        {
            ensure!(
                dn.as_ref().is_none_or(|dn| dn.contains('=')),
                "{flag} must be a whole DN, such as ou=people,dc=example,dc=org"
            );
        }
        self.ca.as_deref().map(gatepass_tls::read_certificates).transpose()?;
        if let Some(path) = &self.bind_password_file {
            ensure!(!files::read_text(path)?.trim().is_empty(), "{} is empty", path.display());
        }
        Ok(())
    }

    /// The issuer's folder gets its own copies, so that it can be moved to another host.
    pub fn copy_files(&self, folder: &Path) -> Result<()> {
        if let Some(path) = &self.ca {
            files::write_public(&folder.join(CA), files::read(path)?)?;
        }
        if let Some(path) = &self.bind_password_file {
            files::write_private(&folder.join(SECRET), files::read(path)?)?;
        }
        Ok(())
    }

    /// `at` is the path of the issuer's folder from the config file.
    pub fn section(&self, at: &str) -> String {
        if !self.is_on() {
            return String::new();
        }
        let text =
            |value: &Option<String>| value.as_ref().map(|value| Value::from(value).to_string());
        let keys = [
            (
                "servers",
                Some(self.servers.iter().map(ToString::to_string).collect::<Value>().to_string()),
            ),
            ("ca", self.ca.as_ref().map(|_| format!("\"{at}{CA}\""))),
            ("base", text(&self.base)),
            ("bind_dn", text(&self.bind_dn)),
            (
                "bind_password",
                self.bind_dn.as_ref().map(|_| format!("{{ file = \"{at}{SECRET}\" }}")),
            ),
            ("require_group", text(&self.require_group)),
            // These two would change what an older site's gateways see, so they are no defaults.
            ("subject", Some("\"id\"".to_owned())),
            ("end_grants_on_password_change", Some("true".to_owned())),
        ];
        let lines: Vec<_> = keys
            .into_iter()
            .filter_map(|(key, value)| Some(format!("{key} = {}\n", value?)))
            .collect();
        format!("\n[issuer.ldap]\n{}", lines.concat())
    }
}
