//! A gateway's demand for a recent sign-in (OpenID Connect Core §3.1.2.1). A password is always typed
//! anew, so it matters only at a campus.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Freshness {
    /// The gateway sent `prompt=login`.
    pub prompt_login: bool,
    /// In seconds before `asked_at`.
    pub max_age: Option<u32>,
    pub asked_at: i64,
}

impl Freshness {
    /// The earliest sign-in that will do. Returns `None` if any will.
    pub fn earliest(self) -> Option<i64> {
        let age = if self.prompt_login { Some(0) } else { self.max_age };
        age.map(|age| self.asked_at.saturating_sub(age.into()))
    }
}
