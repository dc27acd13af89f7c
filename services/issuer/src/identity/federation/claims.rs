//! Claims, in the shapes that providers really give them.

use serde::Deserialize;
use serde_json::{Map, Value};

/// The members of an ID token or of a userinfo response. A member that is `null` counts as absent.
#[derive(Debug, Deserialize)]
pub(super) struct Claims(Map<String, Value>);

impl Claims {
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.0.get(name).filter(|value| !value.is_null())
    }

    /// A claim that must be a string.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.get(name)?.as_str()
    }

    /// The values of a claim that may be a list. Proxies for SAML make a list of every attribute.
    pub fn list(&self, name: &str) -> &[Value] {
        match self.get(name) {
            Some(Value::Array(values)) => values,
            Some(value) => std::slice::from_ref(value),
            None => &[],
        }
    }

    /// Those of a claim's values that can identify someone.
    pub fn identifiers(&self, name: &str) -> Vec<String> {
        self.list(name).iter().filter_map(identifier).collect()
    }

    pub fn subject(&self) -> Option<String> {
        identifier(self.get("sub")?)
    }

    /// A time in whole seconds. RFC 7519 §2 allows a fraction.
    #[expect(clippy::cast_possible_truncation, reason = "the fraction is not needed")]
    pub fn time(&self, name: &str) -> Option<i64> {
        Some(self.get(name)?.as_f64()? as i64)
    }

    /// A boolean, which some providers write as text. Any value but a plain yes counts as no.
    pub fn flag(&self, name: &str) -> Option<bool> {
        self.get(name)?;
        Some(match self.list(name) {
            [Value::Bool(flag)] => *flag,
            [Value::String(text)] => text.eq_ignore_ascii_case("true"),
            _ => false,
        })
    }
}

/// Text that is not empty, or a whole number. A number too big to be held exactly is refused, since
/// two people's could be rounded to the same one.
pub(super) fn identifier(value: &Value) -> Option<String> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text.clone()),
        Value::Number(number) => number.as_u64().map(|number| number.to_string()),
        _ => None,
    }
}

#[cfg(test)]
impl From<Value> for Claims {
    fn from(value: Value) -> Self {
        serde_json::from_value(value).unwrap()
    }
}
