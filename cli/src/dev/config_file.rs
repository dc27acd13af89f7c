//! `dev`'s config file. Each start sets what the flags decide, and keeps every other edit.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow};
use gatepass_config::files;
use gatepass_rpc::Role;
use toml_edit::{DocumentMut, Item};

use crate::{config::section_name, setup::Plan};

const MAIL: &str = "
[registry.mail]
from = \"Gatepass <gatepass@localhost>\"
staff = [\"staff@localhost\"]
folder = \"mail\"
";

const MANAGED: [&str; 21] = [
    "services.registry",
    "services.transactions",
    "services.issuer",
    "edge.listen",
    "edge.public_url",
    "admin_ui.listen",
    "admin_ui.public_url",
    "registry.listen",
    "transactions.listen",
    "issuer.listen",
    "oauth2.url",
    "oauth2.getcert",
    "issuer.myproxy.servers",
    "issuer.myproxy.trust",
    "issuer.myproxy.retriever",
    "issuer.ldap.servers",
    "issuer.ldap.ca",
    "issuer.ldap.base",
    "issuer.ldap.bind_dn",
    "issuer.ldap.bind_password",
    "issuer.ldap.require_group",
];

pub struct ConfigFile {
    path: PathBuf,
    old: Option<DocumentMut>,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self> {
        // The parser's whole error quotes a line, which may hold a password.
        let parse = || {
            files::read_text(path)?.parse().map_err(|error: toml_edit::TomlError| {
                anyhow!("{}: {}", path.display(), error.message())
            })
        };
        Ok(Self { path: path.to_owned(), old: path.exists().then(parse).transpose()? })
    }

    pub fn port(&self, role: Role) -> Option<u16> {
        let listen = self.old.as_ref()?.get(&section_name(role))?.get("listen")?;
        listen.as_str()?.parse().ok().map(|address: SocketAddr| address.port())
    }

    pub fn update(self, plan: &Plan) -> Result<()> {
        let fresh: DocumentMut = (plan.config_for_all()? + MAIL).parse()?;
        let Some(mut document) = self.old else {
            return files::write_private(&self.path, fresh.to_string());
        };

        let has = |document: &DocumentMut, key: &str| find(document.as_item(), key).is_some();
        let backends =
            ["issuer.builtin", "issuer.builtin.accounts", "issuer.myproxy", "issuer.ldap"]
                .into_iter()
                .filter(|key| has(&document, key) != has(&fresh, key));
        // Without the flag the old database stays, or its data would seem lost.
        let databases = ["registry.database", "transactions.database"]
            .into_iter()
            .filter(|_| plan.backends.database.is_some());
        for key in backends.chain(databases).chain(MANAGED).collect::<Vec<_>>() {
            let (section, name) = key.rsplit_once('.').unwrap_or_default();
            // A section that was taken out stays out.
            let table = section.split('.').try_fold(
                document.as_table_mut() as &mut dyn toml_edit::TableLike,
                |table, name| table.get_mut(name)?.as_table_like_mut(),
            );
            match (table, find(fresh.as_item(), key)) {
                (Some(table), Some(value)) => drop(table.insert(name, value.clone())),
                (Some(table), None) => drop(table.remove(name)),
                (None, _) => {}
            }
        }
        files::write_private(&self.path, document.to_string())
    }
}

fn find<'a>(root: &'a Item, key: &str) -> Option<&'a Item> {
    key.split('.').try_fold(root, |item, name| item.get(name))
}
