//! Reads what a user has sent as proof. Nothing that can be guessed is checked here.

use std::sync::Arc;

use gatepass_model::{
    Username,
    directory::DirectoryUser,
    sign_in::{Authentication, SignInFacts, SignInMethod},
    text,
};
use gatepass_proto::{
    Fault, Reason,
    issuer::sign_in_request::{ChallengeAnswer, IdToken, Password, Proof as Given},
};

use super::SignIns;
use crate::{
    identity::{Challenged, Provider, VerifiedUser},
    second_factor::{self, Pending, Radius, SecondFactor},
    sequence::Secret,
};

pub(super) struct Factors<'a> {
    pub username: Username,
    pub user: Option<DirectoryUser>,
    /// What is recorded if they all pass.
    pub how: Authentication,
    /// Any password comes first, and any code last.
    pub secrets: Vec<Secret>,
    pub first: First<'a>,
    pub second: Option<Second<'a>>,
}

pub(super) enum First<'a> {
    Password,
    Campus(VerifiedUser, &'a Provider),
    /// It passed on an earlier page.
    Passed(VerifiedUser),
}

pub(super) struct Second<'a> {
    pub radius: &'a Arc<Radius>,
    pub pending: Option<Pending>,
    /// The challenges that there have been.
    pub rounds: u8,
    /// What was typed is like a code, and not like a choice from a list or a word for a push.
    pub is_code: bool,
    /// Of the first factor alone, for a challenge to carry.
    pub earlier: Authentication,
}

impl SignIns {
    /// `page` is the transaction's token and the page's secret.
    pub(super) async fn read_factors(
        &self,
        proof: Option<Given>,
        code: &str,
        page: (&str, &str),
    ) -> Result<Factors<'_>, Fault> {
        match proof {
            None => Err(Fault::invalid("proof", "A sign-in needs a password or an ID token.")),
            Some(Given::Password(given)) => self.by_password(given, code).await,
            Some(Given::IdToken(given)) => self.by_campus(given, code, page).await,
            Some(Given::Challenge(given)) => self.by_answer(given, code, page).await,
        }
    }

    async fn by_password(
        &self,
        Password { username, password }: Password,
        code: &str,
    ) -> Result<Factors<'_>, Fault> {
        if !self.policy.features.federation.passwords {
            return Err(Fault::new(Reason::NotOffered, "This site does not take passwords."));
        }
        let how = Authentication {
            method: Some(SignInMethod::Password),
            facts: SignInFacts {
                amr: vec![SignInFacts::PASSWORD.to_owned()],
                ..SignInFacts::default()
            },
            detail: "By password.".to_owned(),
            ..Authentication::default()
        };
        let typed = username.parse()?;
        // Some servers take a directory's password too.
        if self.second_factor.radius().is_some() && Secret::is_same_code(&password, code) {
            return Err(Fault::invalid("code", "The code is not your password."));
        }
        let (password, how) = match self.second_factor {
            SecondFactor::Appended => {
                (Secret::password_and_code(password, code)?, second_factor::added_to(how, true))
            }
            SecondFactor::None | SecondFactor::Radius(_) => (Secret::password(password)?, how),
        };
        // The limits on guesses count by this name, so every spelling must come to the same.
        let (username, user) = self.policy.account_for_typed(typed).await?;
        let factors = Factors {
            username,
            user,
            how,
            secrets: vec![password],
            first: First::Password,
            second: None,
        };
        factors.with_code(self.second_factor.radius(), code, None)
    }

    async fn by_campus(
        &self,
        given: IdToken,
        code: &str,
        (token, page_secret): (&str, &str),
    ) -> Result<Factors<'_>, Fault> {
        let provider = self.providers.get(&given.provider)?;
        let identity = provider.identify(&given.into(), token, page_secret).await?;
        let (proved, user) = self.policy.account_for_proved(identity.user).await?;
        let (username, radius) =
            (proved.name().clone(), self.second_factor.after_campus(&identity.how));
        let factors = Factors {
            username,
            user,
            how: identity.how,
            secrets: Vec::new(),
            first: First::Campus(proved, provider),
            second: None,
        };
        factors.with_code(radius, code, None)
    }

    async fn by_answer(
        &self,
        given: ChallengeAnswer,
        code: &str,
        page: (&str, &str),
    ) -> Result<Factors<'_>, Fault> {
        let (Some(radius), Some(keys)) = (self.second_factor.radius(), self.seals.keys()) else {
            return Err(Fault::new(Reason::NotOffered, "This site asks no such question."));
        };
        let Challenged { user, how, pending, rounds } =
            Challenged::open(&given.sealed, &keys, page, self.seals.clock.now())?;
        let (proved, user) = self.policy.account_for_proved(user).await?;
        let (username, password) = (
            proved.name().clone(),
            text::non_empty(given.password).map(Secret::password).transpose()?,
        );
        let first = if password.is_some() { First::Password } else { First::Passed(proved) };
        let factors = Factors {
            username,
            user,
            how,
            secrets: password.into_iter().collect(),
            first,
            second: None,
        };
        factors.with_code(Some(radius), code, Some((pending, rounds)))
    }
}

impl<'a> Factors<'a> {
    fn with_code(
        mut self,
        radius: Option<&'a Arc<Radius>>,
        typed: &str,
        challenge: Option<(Pending, u8)>,
    ) -> Result<Self, Fault> {
        let (pending, rounds) = challenge.unzip();
        let Some(radius) = radius else { return Ok(self) };
        let code = Secret::code(typed)?;
        let earlier = self.how.clone();
        let is_code = typed.chars().filter(|c| c.is_numeric()).count() >= 4;
        self.how = second_factor::added_to(self.how, is_code);
        let unasked = if pending.is_some() { "" } else { &radius.push_word };
        self.secrets.push(code.unwrap_or_else(|| Secret::word(unasked)));
        Ok(Self {
            second: Some(Second { radius, pending, rounds: rounds.unwrap_or(0), is_code, earlier }),
            ..self
        })
    }
}
