//! How a user signed in, and what is kept of that.

use std::{fmt, str::FromStr};

use crate::{
    ClusterId, GrantId, Invalid, Permission, Scope, Username,
    directory::{DirectoryUser, PasswordChange},
};

/// The way in which a user signed in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SignInMethod {
    Password,
    /// At the OpenID Connect provider with this issuer URL.
    Provider(String),
}

impl fmt::Display for SignInMethod {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Password => f.write_str("password"),
            Self::Provider(issuer) => write!(f, "oidc:{issuer}"),
        }
    }
}

impl FromStr for SignInMethod {
    type Err = Invalid;

    fn from_str(method: &str) -> Result<Self, Invalid> {
        match method.split_once(':') {
            None if method == "password" => Ok(Self::Password),
            Some(("oidc", issuer)) => Ok(Self::Provider(issuer.to_owned())),
            _ => Err(Invalid::new("method", "That way to sign in is not known.")),
        }
    }
}

/// How a user proved who they are.
#[derive(Clone, Debug, Default)]
pub struct Authentication {
    /// Absent only from an issuer of an earlier release.
    pub method: Option<SignInMethod>,
    /// The authentication context that a provider reported.
    pub acr: Option<String>,
    /// These three are from the directory, if the site has one.
    pub entry_id: Option<String>,
    pub profile: Profile,
    /// Those that were asked for, and whose groups the user is not in.
    pub closed_clusters: Vec<ClusterId>,
    /// The entry of the shared account that the request names.
    pub run_as: Option<Box<DirectoryUser>>,
    /// For the user's own page: the projects whose grants they may see and end.
    pub projects: Vec<Username>,
    pub facts: SignInFacts,
    /// The id and the seal of the grant that this sign-in makes, if the issuer seals.
    pub grant_seal: Option<(GrantId, Vec<u8>)>,
    /// A sentence for the ledger.
    pub detail: String,
}

/// What a grant keeps of the sign-in that made it. Each is absent from a grant of an earlier release.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SignInFacts {
    /// What the gateway knows the user by, if the site has a directory.
    pub subject: Option<String>,
    /// When the user signed in at a provider, if it said.
    pub auth_time: Option<i64>,
    /// The latest change of password that does not end the grant.
    pub password_changed: Option<PasswordChange>,
    /// RFC 8176's words for how the user signed in. Only a seal keeps them.
    pub amr: Vec<String>,
}

impl SignInFacts {
    pub const PASSWORD: &str = "pwd";
    pub const CODE: &str = "otp";
    pub const TWO_FACTORS: &str = "mfa";

    pub fn has_two_factors(&self) -> bool {
        self.amr.iter().any(|method| method == Self::TWO_FACTORS)
    }
}

/// What the directory said of a user when they signed in.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Profile {
    pub name: Option<String>,
    pub email: Option<String>,
}

impl Profile {
    /// The parts that a gateway with this scope may learn (OpenID Connect Core §5.4).
    #[must_use]
    pub fn within(self, scope: &Scope) -> Self {
        Self {
            name: self.name.filter(|_| scope.has(&Permission::PROFILE)),
            email: self.email.filter(|_| scope.has(&Permission::EMAIL)),
        }
    }

    /// As OpenID Connect names them.
    pub fn claims(self) -> impl Iterator<Item = (&'static str, String)> {
        [("name", self.name), ("email", self.email)]
            .into_iter()
            .filter_map(|(claim, value)| Some((claim, value?)))
    }
}
