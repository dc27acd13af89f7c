//! Which kind of server this is, and so what it can be asked.

use std::collections::HashSet;

use anyhow::Result;
use ldap3::{Ldap, Scope, ldap_escape};

use super::{
    attributes::Attributes,
    dn::Dn,
    session::{search, unless_hidden},
};

/// What a root DSE lists if its server is Active Directory.
const ACTIVE_DIRECTORY: &str = "1.2.840.113556.1.4.800";
/// With this control, a server says that a right password has expired.
pub(super) const PASSWORD_POLICY: &str = "1.3.6.1.4.1.42.2.27.8.5.1";

/// What a server says of itself.
#[derive(Debug)]
pub(super) struct About {
    pub product: Product,
    /// The top of the tree that has the users.
    pub naming_context: String,
}

#[derive(Debug)]
pub(super) enum Product {
    ActiveDirectory(Domain),
    /// `FreeIPA` is built on it. It can be set to refuse a filter that names an unknown attribute.
    Ds389 {
        /// The names of its attributes, in lower case. It is empty if they cannot be read.
        schema: HashSet<String>,
    },
    /// `OpenLDAP`, or a server that is treated like it.
    Other {
        has_password_policy: bool,
    },
}

/// The two names of an Active Directory domain, which people type with their own.
#[derive(Debug, Default)]
pub(super) struct Domain {
    pub netbios: Option<String>,
    pub dns: Option<String>,
}

impl About {
    pub async fn read(ldap: &Ldap, base: &str) -> Result<Self> {
        let wanted = [
            "supportedCapabilities",
            "supportedControl",
            "vendorVersion",
            "namingContexts",
            "configurationNamingContext",
        ];
        let root = read_one(ldap, "", Scope::Base, "(objectClass=*)", &wanted).await?;
        let (users, contexts) = (Dn::parse(base), root.all("namingContexts"));
        let context = contexts.filter(|context| users.is_within(&Dn::parse(context)));
        let naming_context = context.max_by_key(|dn| dn.len()).unwrap_or(base).to_owned();

        let product = if root.all("supportedCapabilities").any(|it| it == ACTIVE_DIRECTORY) {
            let configuration = root.first("configurationNamingContext").unwrap_or("");
            Product::ActiveDirectory(Domain::read(ldap, configuration, &naming_context).await?)
        } else if root.all("vendorVersion").any(|it| it.starts_with("389-Directory")) {
            let types = ["attributeTypes"];
            let found = read_one(ldap, "cn=schema", Scope::Base, "(objectClass=*)", &types).await?;
            Product::Ds389 { schema: found.all(types[0]).flat_map(names_in).collect() }
        } else {
            let has_password_policy = root.all("supportedControl").any(|it| it == PASSWORD_POLICY);
            Product::Other { has_password_policy }
        };
        Ok(Self { product, naming_context })
    }

    pub fn domain(&self) -> Option<&Domain> {
        match &self.product {
            Product::ActiveDirectory(domain) => Some(domain),
            Product::Ds389 { .. } | Product::Other { .. } => None,
        }
    }

    pub fn is_389(&self) -> bool {
        matches!(self.product, Product::Ds389 { .. })
    }

    /// False means that the server must not be asked about this attribute.
    pub fn knows(&self, attribute: &str) -> bool {
        match &self.product {
            Product::Ds389 { schema } if schema.is_empty() => {
                !matches!(attribute, "sAMAccountName" | "objectGUID" | "ipaUniqueID")
            }
            Product::Ds389 { schema } => schema.contains(&attribute.to_ascii_lowercase()),
            Product::ActiveDirectory(_) | Product::Other { .. } => true,
        }
    }

    /// Active Directory does not index `uid`, and does not keep it unique.
    pub fn name_attributes(&self) -> &'static [&'static str] {
        match (self.domain(), self.knows("sAMAccountName")) {
            (Some(_), _) => &["sAMAccountName"],
            (None, true) => &["uid", "sAMAccountName"],
            (None, false) => &["uid"],
        }
    }
}

impl Domain {
    async fn read(ldap: &Ldap, configuration: &str, naming_context: &str) -> Result<Self> {
        let partitions = format!("CN=Partitions,{configuration}");
        let filter = format!("(nCName={})", ldap_escape(naming_context));
        let names = ["nETBIOSName", "dnsRoot"];
        let found = read_one(ldap, &partitions, Scope::OneLevel, &filter, &names).await?;
        let [netbios, dns] = names.map(|name| found.first(name).map(str::to_owned));
        Ok(Self { netbios, dns })
    }

    /// Gives `alice` for `EXAMPLE\alice` or `alice@example.org`, if the domain is this one.
    pub fn strip_from<'a>(&self, typed: &'a str) -> Option<&'a str> {
        let (domain, name) = typed
            .split_once('\\')
            .or_else(|| typed.rsplit_once('@').map(|(name, domain)| (domain, name)))?;
        let mut own = self.netbios.iter().chain(&self.dns);
        own.any(|own| own.eq_ignore_ascii_case(domain)).then_some(name).filter(|it| !it.is_empty())
    }

    /// The spellings that [`Self::strip_from`] undoes.
    pub fn qualify(&self, name: &str) -> impl Iterator<Item = String> {
        let netbios = self.netbios.as_ref().map(|domain| format!("{domain}\\{name}"));
        netbios.into_iter().chain(self.dns.as_ref().map(|domain| format!("{name}@{domain}")))
    }
}

/// What the server hides is taken to be empty. Any other failure must not pass for an answer.
async fn read_one(
    ldap: &Ldap,
    base: &str,
    scope: Scope,
    filter: &str,
    attributes: &[&str],
) -> Result<Attributes> {
    let found = unless_hidden(search(ldap, base, scope, filter, attributes, 0).await)?;
    Ok(found.into_iter().flatten().next().unwrap_or_default())
}

/// RFC 4512 §4.1.2: `NAME 'cn'`, or `NAME ( 'cn' 'commonName' )`.
fn names_in(definition: &str) -> impl Iterator<Item = String> {
    let words = definition.split_whitespace().skip_while(|word| *word != "NAME").skip(1);
    words
        .take_while(|word| word.starts_with(['(', '\'']))
        .map(|word| word.trim_matches(['(', ')', '\'']).to_ascii_lowercase())
        .filter(|name| !name.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_definition_gives_its_names_and_none_of_its_other_words() {
        let names = |text| names_in(text).collect::<Vec<_>>();
        assert_eq!(names("( 1.1 NAME 'nsUniqueId' DESC 'an id' )"), ["nsuniqueid"]);
        assert_eq!(names("( 1.2 NAME ( 'uid' 'userid' ) X-ORIGIN 'RFC' )"), ["uid", "userid"]);
    }

    #[test]
    fn only_its_own_domain_is_taken_from_a_name() {
        let domain = Domain { netbios: Some("LAB".into()), dns: Some("example.org".into()) };
        for typed in [r"lab\alice", r"example.org\alice", "alice@EXAMPLE.org", "alice@lab"] {
            assert_eq!(domain.strip_from(typed), Some("alice"));
        }
        for typed in ["alice", r"other\alice", "alice@sub.example.org", r"lab\"] {
            assert_eq!(domain.strip_from(typed), None);
        }
    }
}
