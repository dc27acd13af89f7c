//! A path in a storage service, as a token's scope names it.

use std::{fmt, str::FromStr};

use crate::Invalid;

const USER: &str = "{user}";
const MAX_BYTES: usize = 512;

/// An absolute path in its one spelling. Its case matters, and it may have `{user}` in it.
///
/// Servers differ in what they decode and where they split a scope. So it has no character that any of
/// them could read as something else.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path(Vec<String>);

impl Path {
    pub fn contains(&self, other: &Self) -> bool {
        other.0.starts_with(&self.0)
    }

    /// Returns `None` if the name cannot be a part of a path.
    pub fn for_user(&self, name: &str) -> Option<Self> {
        let fill = |part: &String| {
            let filled = part.replace(USER, name);
            (!part.contains(USER) || is_plain(name) && is_plain(&filled)).then_some(filled)
        };
        self.0.iter().map(fill).collect::<Option<_>>().map(Self)
    }

    /// The part of this path that lies in `allowed`, in which `{user}` may still be anyone.
    pub fn within(&self, allowed: &Self) -> Option<Self> {
        let fits = |(own, allowed): (&String, &String)| match allowed.split_once(USER) {
            Some((before, after)) => {
                own.strip_prefix(before).is_some_and(|rest| rest.ends_with(after))
            }
            None => own == allowed,
        };
        let deeper = allowed.0.iter().skip(self.0.len());
        let agree = self.0.iter().zip(&allowed.0).all(fits);
        agree.then(|| Self(self.0.iter().chain(deeper).cloned().collect()))
    }

    /// Whether one user's could be the start of another's, as `/alice` is of `/alice2`.
    pub fn ends_in_a_name(&self) -> bool {
        self.0.iter().position(|part| part.contains(USER)).is_some_and(|at| at + 1 == self.0.len())
    }
}

fn is_plain(part: &str) -> bool {
    !matches!(part, "" | "." | "..")
        && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-+@=~".contains(&byte))
}

impl FromStr for Path {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parts: Vec<_> = text.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
        let is_good = parts.iter().all(|part| is_plain(&part.replace(USER, "x")));
        if !text.starts_with('/') || !is_good || text.len() > MAX_BYTES {
            let rule = "A path begins with /, has no .., and is up to 512 letters, digits and /._-+@=~, with {user} for a user name.";
            return Err(Invalid::new("scope", rule));
        }
        Ok(Self(parts.into_iter().map(str::to_owned).collect()))
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", self.0.join("/"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> Path {
        text.parse().unwrap()
    }

    #[test]
    fn a_path_has_one_spelling_and_nothing_that_a_server_could_decode() {
        assert_eq!(path("//Data/./x/").to_string(), "/Data/x");
        for bad in
            ["a", "/a/../b", "/a/%2e%2e", "/a%2fb", "/a\\b", "/a:b", "/a,b", "/a b", "/*", "/é"]
        {
            assert!(bad.parse::<Path>().is_err(), "{bad}");
        }
        assert_eq!(path("/u/{user}/f").for_user("a.b"), Some(path("/u/a.b/f")));
        assert_eq!(
            ["..", "a/b", "", "{user}"].map(|name| path("/{user}").for_user(name)),
            [const { None }; 4]
        );
    }

    #[test]
    fn only_what_lies_in_the_allowed_path_is_kept() {
        let within = |asked| path(asked).within(&path("/u/{user}/f")).map(|it| it.to_string());
        assert_eq!(within("/").unwrap(), "/u/{user}/f");
        assert_eq!(within("/u/alice").unwrap(), "/u/alice/f");
        assert_eq!(within("/u/{user}/f/x").unwrap(), "/u/{user}/f/x");
        assert_eq!(["/u2", "/u/alice/f2", "/U"].map(within), [None, None, None]);
    }
}
