//! RFC 9396's `authorization_details`, by which a client asks for less than it could have.

use serde::{Deserialize, Serialize};

use super::{Access, Confinement, Folder, MAX_ITEMS, account};
use crate::{ClusterId, CredentialKind, Invalid, Scope, Terms, text};

pub const FIELD: &str = "authorization_details";
pub const TYPE: &str = "cluster";
const MAX_BYTES: usize = 16_384;

/// A part that is left out is as wide as the client's terms. Without `cluster`, it is for all that
/// the scope has. An unknown field may be a limit that is mistyped, so it is refused (§5).
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Detail {
    pub r#type: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterId>,
    pub access: Option<Access>,
    pub folders: Option<Vec<Folder>>,
    pub read_folders: Option<Vec<Folder>>,
    pub accounts: Option<Vec<String>>,
    pub network: Option<bool>,
}

impl Terms {
    /// Refuses a request for more than these terms, so that no client gets less than it thinks.
    pub fn narrowed_by(mut self, details: &str, scope: &Scope) -> Result<Self, Invalid> {
        let mut seen = Vec::new();
        for detail in parse(details)? {
            let in_scope = scope.clusters_by(CredentialKind::Ssh);
            let ids: Vec<_> =
                in_scope.filter(|id| detail.cluster.as_ref().is_none_or(|it| it == *id)).collect();
            if ids.is_empty() {
                return Err(invalid("Each must be for a cluster whose SSH is in the scope."));
            }
            for id in ids {
                let ssh = self
                    .clusters
                    .get_mut(id)
                    .and_then(|it| it.ssh.as_mut())
                    .filter(|_| !seen.contains(&id));
                let ssh = ssh
                    .ok_or_else(|| invalid(format!("The cluster {id} can be named only once.")))?;
                ssh.confinement = detail.within(&ssh.confinement)?;
                self.confined |= ssh.confinement.is_confined();
                *ssh = ssh.clone().settled();
                seen.push(id);
            }
        }
        Ok(self)
    }

    /// §7: what has been granted. It is empty unless the grant is confined.
    pub fn details(&self, scope: &Scope) -> Vec<Detail> {
        let of = |id: &ClusterId| {
            let Confinement { access, folders, read_folders, accounts, network } =
                self.ssh(id)?.confinement.clone();
            Some(Detail {
                r#type: TYPE.to_owned(),
                cluster: Some(id.clone()),
                access: Some(access),
                folders: Some(folders),
                read_folders: Some(read_folders),
                accounts: Some(accounts),
                network: Some(network || access == Access::Full),
            })
        };
        scope.clusters_by(CredentialKind::Ssh).filter(|_| self.confined).filter_map(of).collect()
    }
}

impl Detail {
    fn within(&self, widest: &Confinement) -> Result<Confinement, Invalid> {
        let access = self.access.unwrap_or(widest.access);
        let accounts = self
            .accounts
            .iter()
            .flatten()
            .map(|name| account(name))
            .collect::<Result<Vec<_>, _>>()?;
        let lists =
            [&self.folders, &self.read_folders].map(|list| list.as_ref().map_or(0, Vec::len));
        if lists.into_iter().chain([accounts.len()]).any(|count| count > MAX_ITEMS) {
            return Err(invalid(format!("Each list can have at most {MAX_ITEMS}.")));
        }
        let has_limits = lists != [0, 0] || !accounts.is_empty() || self.network == Some(false);
        if access == Access::Full && has_limits {
            return Err(invalid("Folders, accounts and network need the access files or jobs."));
        }
        let or_widest = |asked: &Option<Vec<Folder>>, theirs: &[Folder]| {
            asked.clone().unwrap_or_else(|| {
                theirs.iter().filter(|_| widest.is_confined()).cloned().collect()
            })
        };
        let asked = Confinement {
            access,
            folders: or_widest(&self.folders, &widest.folders),
            read_folders: or_widest(&self.read_folders, &widest.read_folders),
            accounts: if accounts.is_empty() && widest.is_confined() {
                widest.accounts.clone()
            } else {
                accounts
            },
            network: self.network.unwrap_or(widest.network),
        };
        let (asked, allowed) = (asked.stricter(&asked), asked.stricter(widest));
        let is_same = |one: &[Folder], another: &[Folder]| {
            one.len() == another.len() && one.iter().all(|it| another.contains(it))
        };
        let is_within = (asked.access, &asked.accounts, asked.network)
            == (allowed.access, &allowed.accounts, allowed.network)
            && is_same(&asked.folders, &allowed.folders)
            && is_same(&asked.read_folders, &allowed.read_folders);
        if is_within {
            Ok(asked)
        } else {
            Err(invalid(format!("This client may ask for no more than: {widest}.")))
        }
    }
}

fn parse(details: &str) -> Result<Vec<Detail>, Invalid> {
    if details.len() > MAX_BYTES {
        return Err(invalid(format!("{FIELD} can have at most {MAX_BYTES} bytes.")));
    }
    let unreadable = |error: serde_json::Error| {
        invalid(format!(
            "{FIELD} must be a JSON list of objects: {}",
            text::excerpt(&error.to_string())
        ))
    };
    let list: Vec<Detail> = text::non_empty(details)
        .map_or(Ok(Vec::new()), serde_json::from_str)
        .map_err(unreadable)?;
    if list.iter().any(|detail| detail.r#type != TYPE) {
        return Err(invalid(format!("The only type is {TYPE}.")));
    }
    Ok(list)
}

fn invalid(message: impl Into<String>) -> Invalid {
    Invalid::new(FIELD, message)
}
