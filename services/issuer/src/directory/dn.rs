//! Distinguished names (RFC 4514), compared as a server compares them.

use std::{fmt, mem};

/// Spacing, escapes, case and the order within a multi-valued RDN make no difference to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Dn(Vec<Rdn>);

/// Pairs of an attribute and its value, sorted.
type Rdn = Vec<(String, String)>;

impl Dn {
    /// Also takes the quotes and semicolons of RFC 1779. Text that is no DN equals only itself.
    pub fn parse(text: &str) -> Self {
        let (mut rdns, mut rdn) = (Vec::new(), Rdn::new());
        let (mut attribute, mut part, mut is_quoted) = (None, Vec::new(), false);
        let mut rest = text.as_bytes();
        loop {
            let next = rest.split_off_first().copied();
            match next {
                Some(b'\\') => part.extend(unescape(&mut rest)),
                Some(b'"') => is_quoted = !is_quoted,
                Some(byte) if is_quoted => part.push(byte),
                Some(b'=') if attribute.is_none() => attribute = Some(mem::take(&mut part)),
                Some(b'+' | b',' | b';') | None => {
                    let attribute = attribute.take().unwrap_or_default();
                    rdn.push((normal(&attribute), normal(&mem::take(&mut part))));
                    if next != Some(b'+') {
                        rdn.sort();
                        rdns.push(mem::take(&mut rdn));
                    }
                    if next.is_none() {
                        return Self(rdns);
                    }
                }
                Some(byte) => part.push(byte),
            }
        }
    }

    /// Whether the entry is named by this value of this attribute, alone or with others.
    pub fn begins_with(&self, attribute: &str, value: &str) -> bool {
        let pair = (normal(attribute.as_bytes()), normal(value.as_bytes()));
        self.0.first().is_some_and(|rdn| rdn.contains(&pair))
    }

    pub fn is_within(&self, ancestor: &Self) -> bool {
        self.0.ends_with(&ancestor.0)
    }
}

/// One spelling for all that are equal, and another for all that are not.
impl fmt::Display for Dn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|rdn| write!(f, "{rdn:?}"))
    }
}

/// All that follows the first comma which is not escaped.
pub(super) fn parent(dn: &str) -> &str {
    let mut is_escaped = false;
    let ends_rdn = |c| {
        let was_escaped = is_escaped;
        is_escaped = c == '\\' && !was_escaped;
        c == ',' && !was_escaped
    };
    dn.split_once(ends_rdn).map_or("", |(_, rest)| rest.trim_start())
}

/// Takes what follows a backslash: two hexadecimal digits, or the character itself.
fn unescape(rest: &mut &[u8]) -> Option<u8> {
    match rest.split_at_checked(2).map(|(digits, after)| (hex::decode(digits), after)) {
        Some((Ok(byte), after)) => {
            *rest = after;
            byte.first().copied()
        }
        _ => rest.split_off_first().copied(),
    }
}

/// RFC 4518: every attribute that names users and groups ignores case and repeated spaces.
fn normal(part: &[u8]) -> String {
    String::from_utf8_lossy(part).split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_dn_are_equal_and_no_others() {
        let dn = Dn::parse(r"cn=Lab\, É+ou=x,dc=org");
        for same in [r"CN = lab\2C  \C3\A9 + OU=X , DC=ORG", r#"ou=x+cn="Lab, É"; dc=org"#] {
            assert_eq!(Dn::parse(same), dn, "{same}");
        }
        for other in [
            r"cn=Lab, É+ou=x,dc=org",
            r"cn=Lab\, É,ou=x,dc=org",
            r"cn=Lab\, É\+ou=x,dc=org",
            "",
            "\\",
        ] {
            assert_ne!(Dn::parse(other), dn, "{other}");
        }
    }

    #[test]
    fn a_parent_begins_after_the_first_comma_that_is_not_part_of_a_name() {
        assert_eq!(
            [r"cn=a\, b, ou=x,dc=org", r"cn=a\\,ou=x", "dc=org"].map(parent),
            ["ou=x,dc=org", "ou=x", ""]
        );
    }

    #[test]
    fn only_the_first_rdn_names_the_entry() {
        let dn = Dn::parse("uidNumber=4102+uid=Wren,uid=a.wren,dc=org");
        assert!(dn.begins_with("uid", "wren"));
        assert!(!dn.begins_with("uid", "a.wren") && !dn.begins_with("cn", "wren"));
        assert!(dn.is_within(&Dn::parse("DC=org")) && !dn.is_within(&Dn::parse("dc=com")));
    }
}
