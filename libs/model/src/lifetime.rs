use std::{fmt, num::NonZeroU32};

use serde::{Deserialize, Serialize};

use crate::time;

/// For how long a credential is valid. It is never zero, for which MyProxy would sign a
/// certificate that has already expired, and it fits the 32 bits at which MyProxy wraps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lifetime(NonZeroU32);

impl Lifetime {
    /// There is none for zero or less. A longer time than fits is cut.
    pub fn from_seconds(seconds: impl Into<i64>) -> Option<Self> {
        let seconds = u32::try_from(seconds.into().min(u32::MAX.into())).ok()?;
        NonZeroU32::new(seconds).map(Self)
    }

    pub fn from_hours(hours: impl Into<NonZeroU32>) -> Self {
        Self(hours.into().saturating_mul(const { NonZeroU32::new(3600).unwrap() }))
    }

    pub fn from_minutes(minutes: impl Into<NonZeroU32>) -> Self {
        Self(minutes.into().saturating_mul(const { NonZeroU32::new(60).unwrap() }))
    }

    pub fn seconds(self) -> u32 {
        self.0.get()
    }

    #[must_use]
    pub fn within(self, limit: Option<Self>) -> Self {
        limit.map_or(self, |limit| self.min(limit))
    }

    /// Cut so that a credential which starts `now` is over by `end`. There is none if no time is left.
    pub fn ending_by(self, end: Option<i64>, now: i64) -> Option<Self> {
        end.map_or(Some(self), |end| Some(self.min(Self::from_seconds(end - now)?)))
    }
}

/// For how long a site lets one kind of credential last.
#[derive(Clone, Copy, Debug)]
pub struct LifetimeLimits {
    pub default: Lifetime,
    pub max: Lifetime,
}

impl LifetimeLimits {
    /// The lifetime to give for a request, within the site's limit and the gateway's.
    pub fn grant(self, requested: Option<Lifetime>, gateway_limit: Option<Lifetime>) -> Lifetime {
        requested.unwrap_or(self.default).min(self.max.within(gateway_limit))
    }
}

impl From<Lifetime> for i64 {
    fn from(lifetime: Lifetime) -> Self {
        lifetime.seconds().into()
    }
}

/// In words, such as `12 hours`.
impl fmt::Display for Lifetime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&time::in_words((*self).into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_is_positive_and_never_wraps() {
        assert_eq!([0, -1].map(Lifetime::from_seconds), [None, None]);
        assert_eq!(Lifetime::from_seconds((1_i64 << 32) + 5).unwrap().seconds(), u32::MAX);
    }

    #[test]
    fn a_lifetime_is_cut_and_never_stretched() {
        let [short, long] = [10, 60].map(|seconds| Lifetime::from_seconds(seconds).unwrap());
        assert_eq!([None, Some(short)].map(|limit| long.within(limit)), [long, short]);
        assert_eq!(
            [None, Some(1000), Some(110), Some(100)].map(|end| long.ending_by(end, 100)),
            [Some(long), Some(long), Some(short), None]
        );
    }
}
