//! `[projects.NAME]`: accounts that teams share, and the groups whose members may act as them.

use std::{cmp::Reverse, collections::BTreeMap};

use anyhow::{Result, anyhow, ensure};
use gatepass_model::{
    Username,
    client::Client,
    project::{self, Pattern},
    text,
};
use serde::Deserialize;

use super::{Clusters, features::yes, ldap_filter};

/// Slurm's own user can act as anyone, as root can.
const NEVER: [&str; 2] = ["root", "slurm"];

/// One section. With a `*` in its name, it is a rule for many projects.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProjectSection {
    /// A DN. In a rule, its `*` stands for what the name's does.
    pub group: String,
    /// The account's entry is below this DN, and so is no person's.
    pub base: Option<String>,
    /// The account's entry matches this, and so is no person's.
    pub filter: Option<String>,
    /// Whether members' own computers may act as it.
    #[serde(default = "yes")]
    personal: bool,
}

pub struct Project<'a> {
    pub name: Username,
    pub group: String,
    pub section: &'a ProjectSection,
}

#[derive(Clone, Debug, Default)]
pub struct Projects {
    /// The first that matches a name decides: names come before rules, and longer rules first.
    sections: Vec<(Pattern, ProjectSection)>,
    refused: Vec<String>,
}

impl Projects {
    pub fn new(sections: BTreeMap<String, ProjectSection>, clusters: &Clusters) -> Result<Self> {
        let refused = clusters.values().flat_map(|cluster| &cluster.refuse);
        let refused = refused.map(|name| name.trim().to_lowercase()).chain(NEVER.map(Into::into));
        let mut this = Self { sections: Vec::new(), refused: refused.collect() };
        for (key, section) in sections {
            let pattern: Pattern =
                key.parse().map_err(|why| anyhow!("`[projects.{key}]`: {why}"))?;
            ensure!(
                !this.refuses(&pattern),
                "`[projects.{key}]`: that account is refused, so it can never be a project"
            );
            ensure!(
                this.sections().all(|(it, _)| *it != pattern),
                "`[projects.{key}]` is there twice, in different cases"
            );
            let section =
                section.checked(&pattern).map_err(|why| anyhow!("`[projects.{key}]`: {why}"))?;
            this.sections.push((pattern, section));
        }
        this.sections.sort_by_key(|(pattern, _)| (pattern.is_rule(), Reverse(pattern.len())));
        Ok(this)
    }

    pub fn is_empty(&self) -> bool {
        self.sections.is_empty()
    }

    pub fn sections(&self) -> impl Iterator<Item = &(Pattern, ProjectSection)> {
        self.sections.iter()
    }

    /// What the config says of a name. Only the directory knows whether it is really a project's.
    pub fn find(&self, name: &str) -> Option<Project<'_>> {
        let name = project::name(name).ok().filter(|name| !self.refuses(name))?;
        let (star, section) =
            self.sections().find_map(|(it, section)| Some((it.star_in(&name)?, section)))?;
        let group = section.group.replace('*', star);
        Some(Project { name, group, section })
    }

    pub fn refuses(&self, name: &str) -> bool {
        self.refused.contains(&name.to_lowercase())
    }

    /// Says why this client may not ask to act as this account.
    pub fn check(&self, name: &Username, client: &Client) -> Result<(), String> {
        let project = self.find(name).ok_or_else(|| format!("This site has no project {name}."))?;
        match client.gateway().map(|gateway| &gateway.settings.run_as) {
            Some(allowed) if allowed.iter().all(|pattern| pattern.star_in(name).is_none()) => {
                Err(format!("Staff have not allowed this gateway to act as {name}."))
            }
            None if !project.section.personal => {
                Err(format!("This site lets only gateways act as {name}."))
            }
            _ => Ok(()),
        }
    }
}

impl ProjectSection {
    /// Gives it without the stray spaces that pasting leaves, and with its filter in parentheses.
    fn checked(self, pattern: &Pattern) -> Result<Self> {
        let trim = |text: String| text::trim(&text).to_owned();
        let (group, base) = (trim(self.group), self.base.map(trim));
        let filter = self.filter.as_deref().map(ldap_filter);
        ensure!(
            base.iter().chain([&group]).all(|dn| dn.contains('=')),
            "`group` and `base` are whole DNs, such as cn=tide,ou=groups,dc=example,dc=org"
        );
        ensure!(
            group.matches('*').count() == usize::from(pattern.is_rule()),
            "`group` needs one * if the name has one, and otherwise none"
        );
        ensure!(
            !pattern.is_rule() || base.is_some() || filter.is_some(),
            "a rule needs `base` or `filter`, to tell projects' accounts from people's"
        );
        Ok(Self { group, base, filter, ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Projects> {
        Projects::new(toml::from_str(text)?, &Clusters::default())
    }

    #[test]
    fn a_name_comes_before_a_rule_and_a_longer_rule_before_a_shorter() {
        let projects = read(
            "'*' = { group = 'cn=*', base = 'ou=p' }\n\
             'p-*' = { group = 'cn=team-*', filter = 'ou=p' }\n\
             P-Tide = { group = ' cn=sea ' }",
        )
        .unwrap();
        let group = |name| projects.find(name).map(|project| project.group);
        assert_eq!(
            ["p-tide", "P-Reef", "reef"].map(|it| group(it).unwrap()),
            ["cn=sea", "cn=team-reef", "cn=reef"]
        );
        assert_eq!(["root", "Slurm", "0", "a,ou=b"].map(group), [None, None, None, None]);
    }

    #[test]
    fn a_section_that_could_open_the_wrong_account_is_refused() {
        for (text, cause) in [
            ("Root = { group = 'cn=a' }", "can never be a project"),
            ("'*' = { group = 'cn=*' }", "needs `base` or `filter`"),
            ("'*' = { group = 'cn=all', base = 'ou=p' }", "needs one *"),
            ("tide = { group = 'tide' }", "whole DNs"),
            ("a = { group = 'cn=a' }\nA = { group = 'cn=b' }", "twice"),
        ] {
            assert!(read(text).unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
