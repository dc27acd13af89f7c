//! Between gRPC messages and the model. A message uses zero and empty text for "none", and may lack
//! any field, so what is required is refused here if it is missing.

mod directory;
mod gateway;
mod grant;
mod ledger;
mod personal;
mod released;
mod request;
mod terms;

use std::str::FromStr;

use gatepass_model::{Invalid, Lifetime, text::non_empty};
pub use released::{released_terms, sealed_terms};

/// Converts a field that must be there.
pub fn required<T, M: TryFrom<T, Error: Into<Invalid>>>(
    name: &str,
    field: Option<T>,
) -> Result<M, Invalid> {
    field.ok_or_else(|| missing(name))?.try_into().map_err(Into::into)
}

/// Parses a field that may be empty.
pub fn optional<M: FromStr>(field: &str) -> Result<Option<M>, M::Err> {
    non_empty(field).map(str::parse).transpose()
}

fn parse_all<M: FromStr, C: FromIterator<M>>(field: &[String]) -> Result<C, M::Err> {
    field.iter().map(|each| each.parse()).collect()
}

pub fn optional_time(field: i64) -> Option<i64> {
    (field != 0).then_some(field)
}

pub fn required_lifetime(seconds: u32) -> Result<Lifetime, Invalid> {
    Lifetime::from_seconds(seconds).ok_or_else(|| missing("lifetime_seconds"))
}

/// Writes a value that may be absent as text.
pub fn or_empty(value: Option<impl ToString>) -> String {
    value.map_or_else(String::new, |value| value.to_string())
}

pub fn or_zero(lifetime: Option<Lifetime>) -> u32 {
    lifetime.map_or(0, Lifetime::seconds)
}

pub fn missing(name: &str) -> Invalid {
    Invalid::new(name, format!("The field {name} is missing."))
}

/// Joins two enums whose variants have the same names.
macro_rules! same_variants {
    ($message:ty, $model:ty: $($variant:ident),+) => {
        impl From<$model> for $message {
            fn from(value: $model) -> Self {
                match value {
                    $(<$model>::$variant => Self::$variant),+
                }
            }
        }

        impl $message {
            /// There is none if it is unspecified.
            pub fn to_model(self) -> Option<$model> {
                match self {
                    Self::Unspecified => None,
                    $(Self::$variant => Some(<$model>::$variant)),+
                }
            }
        }
    };
}

use same_variants;
