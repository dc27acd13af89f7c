//! The text of the config files.

use std::path::{Path, absolute};

use anyhow::{Context, Result};
use gatepass_rpc::Role;
use toml_edit::{DocumentMut, Value};

use super::{Plan, owner::Owner};
use crate::config::section_name;

/// The private ports of the components follow this one, so that they can share a host.
const TELEMETRY_PORT: u16 = 9400;

impl Plan {
    /// One file for every component and the first administrator, at the top of the folder.
    pub fn config_for_all(&self) -> Result<String> {
        let mut parts = vec![self.services("authority/"), self.features("issuer/")];
        for owner in Role::COMPONENTS.map(Owner::Component).iter().chain(&self.admins[..1]) {
            parts.push(self.section(owner, &format!("{}/", owner.folder()))?);
        }
        Ok(join(&parts))
    }

    /// The file in one owner's own folder.
    pub fn config_for(&self, owner: &Owner) -> Result<String> {
        let Owner::Component(role) = *owner else {
            return Ok(join(&[self.services(""), admin("")]));
        };
        let port = (TELEMETRY_PORT + 1..)
            .zip(Role::COMPONENTS)
            .find(|(_, each)| *each == role)
            .map_or(0, |(port, _)| port);
        Ok(join(&[
            self.services(""),
            format!("[telemetry]\nlisten = \"127.0.0.1:{port}\"\n"),
            if matches!(role, Role::Edge | Role::Issuer) {
                self.features("")
            } else {
                String::new()
            },
            self.section(owner, "")?,
        ]))
    }

    fn services(&self, at: &str) -> String {
        let lists = self
            .addresses
            .iter()
            .map(|(role, addresses)| format!("{role} = {}\n", Value::from_iter(addresses)));
        format!(
            "[services]\nca = \"{at}ca.pem\"\nrevoked = \"{at}revoked.txt\"\n{}",
            lists.collect::<Vec<_>>().concat()
        )
    }

    fn features(&self, at: &str) -> String {
        let (url, getcert) = (
            Value::from(self.public_url.sibling("oauth2")),
            self.backends.has_builtin_ca() || self.backends.myproxy_retriever_cert.is_some(),
        );
        let oauth2 = format!(
            "[oauth2]\nurl = {url}\nsigning_keys = \"{at}id-token.key\"\ngetcert = {getcert}\nrenewal = true\n"
        );
        let ssh = format!("[ssh]\nca_key = \"{at}ssh-ca.key\"\n");
        join(&[
            if self.oauth2 { oauth2 } else { String::new() },
            if self.ssh { ssh } else { String::new() },
            if self.personal { "[personal]\nmax_days = 7\n".to_owned() } else { String::new() },
        ])
    }

    fn section(&self, owner: &Owner, at: &str) -> Result<String> {
        let Owner::Component(role) = *owner else { return Ok(admin(at)) };
        let database = match self.backends.database {
            Some(_) => format!("database = {{ file = \"{at}database.url\" }}\n"),
            None => format!("database = \"sqlite:{at}{role}.db\"\n"),
        };
        let web = |url: &dyn ToString| {
            format!("public_url = {}\ntls = {}\n", Value::from(url.to_string()), pair(at, "https"))
        };
        let rest = match role {
            Role::Edge => web(&self.public_url),
            Role::AdminUi => web(&self.admin_url),
            Role::Registry => database,
            Role::Transactions => format!("{database}name_key = {{ file = \"{at}name.key\" }}\n"),
            Role::Issuer | Role::Admin => format!(
                "sealing_keys = \"{at}seal.key\"\n{}{}",
                self.ca(at)?,
                self.backends.ldap.section(at)
            ),
        };
        Ok(format!(
            "[{}]\nlisten = \"{}\"\nidentity = {}\n{rest}",
            section_name(role),
            self.listen[&role],
            pair(at, "identity")
        ))
    }

    fn ca(&self, at: &str) -> Result<String> {
        let backends = &self.backends;
        if backends.no_x509 {
            return Ok(String::new());
        }
        if backends.has_builtin_ca() {
            let accounts = if backends.has_accounts_file() {
                format!("accounts = \"{at}accounts\"\n")
            } else {
                String::new()
            };
            return Ok(format!(
                "\n[issuer.builtin]\nca = {}\n{accounts}subject = \"/O=Gatepass/CN={{username}}\"\n",
                pair(at, "user-ca")
            ));
        }
        let path = |path: &Path| -> Result<_> {
            Ok(Value::from(absolute(path)?.to_str().context("a path is not UTF-8")?))
        };
        let servers: Value = backends.myproxy.iter().map(ToString::to_string).collect();
        let trust = path(backends.myproxy_trust())?;
        let retriever = match (&backends.myproxy_retriever_cert, &backends.myproxy_retriever_key) {
            (Some(cert), Some(key)) => {
                format!("retriever = {{ cert = {}, key = {} }}\n", path(cert)?, path(key)?)
            }
            _ => String::new(),
        };
        let names = format!("names_are_accounts = {}\n", self.names_are_accounts);
        Ok(format!("\n[issuer.myproxy]\nservers = {servers}\ntrust = {trust}\n{names}{retriever}"))
    }
}

/// An administrator's config, with the services' addresses from the file for all.
pub fn for_new_admin(config_for_all: &str) -> Result<String> {
    // The parser's own error can quote a line that holds a password.
    let all: DocumentMut = config_for_all
        .parse()
        .ok()
        .context("gatepass.toml is not TOML; run `gatepass config check`")?;
    let mut services = all
        .get("services")
        .and_then(|item| item.as_table())
        .context("gatepass.toml has no `[services]`")?
        .clone();
    services["revoked"] = "revoked.txt".into();
    services["ca"] = "ca.pem".into();
    Ok(format!("[services]\n{services}\n{}", admin("")))
}

fn admin(at: &str) -> String {
    format!("[admin]\nidentity = {}\n", pair(at, "identity"))
}

fn pair(at: &str, name: &str) -> String {
    format!("{{ cert = \"{at}{name}.pem\", key = \"{at}{name}.key\" }}")
}

fn join(parts: &[String]) -> String {
    parts.iter().filter(|part| !part.is_empty()).cloned().collect::<Vec<_>>().join("\n")
}
