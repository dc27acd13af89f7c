//! What a provider's endpoint answered.

use anyhow::{Context, Result, ensure};
use gatepass_model::text;
use reqwest::{RequestBuilder, StatusCode, header::WWW_AUTHENTICATE};
use serde_json::Value;

const MAX_BODY: usize = 1 << 20;
/// The browser chooses the code, and could blot out the provider's words with a short one.
const MIN_SECRET: usize = 8;

/// It has no `Debug`, because the body may hold tokens.
pub(super) struct Reply {
    pub status: StatusCode,
    pub body: String,
    /// RFC 6750 §3 puts the userinfo endpoint's error in this header.
    www_authenticate: Option<String>,
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> Result<Self> {
        let (mut response, mut body) = (request.send().await?, Vec::new());
        while let Some(chunk) = response.chunk().await? {
            body.extend(chunk);
            ensure!(body.len() <= MAX_BODY, "the answer is too long");
        }
        let header = response.headers().get(WWW_AUTHENTICATE);
        Ok(Self {
            status: response.status(),
            body: String::from_utf8(body).ok().context("the answer is not UTF-8")?,
            www_authenticate: header.and_then(|value| value.to_str().ok()).map(str::to_owned),
        })
    }

    pub fn json(&self) -> Result<Value> {
        serde_json::from_str(text::trim(&self.body))
            .with_context(|| format!("the answer ({}) is not JSON", self.status))
    }

    /// The status and the provider's own account of a failure, made fit for the log. Some providers
    /// quote what they were sent, so `secrets` are taken out.
    pub fn describe_failure(&self, secrets: &[&str]) -> String {
        let json = self.json().ok();
        let member = |name: &str| json.as_ref()?[name].as_str();
        let said = [member("error"), member("error_description"), self.www_authenticate.as_deref()];
        let said = said.into_iter().flatten().map(|words| {
            let secrets = secrets.iter().filter(|secret| secret.len() >= MIN_SECRET);
            text::excerpt(
                &secrets.fold(words.to_owned(), |words, it| words.replace(it, "[secret]")),
            )
        });
        [self.status.to_string()].into_iter().chain(said).collect::<Vec<_>>().join(": ")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_failure_is_described_in_the_words_of_the_provider_without_our_secrets() {
        let describe = |body: String, header: Option<&str>| {
            let www_authenticate = header.map(str::to_owned);
            let reply = Reply { status: StatusCode::UNAUTHORIZED, body, www_authenticate };
            reply.describe_failure(&["", "no", "hunter22"])
        };
        let body = json!({ "error": "no", "error_description": "Bad\nhunter22", "id_token": "x" });
        assert_eq!(describe(body.to_string(), None), r"401 Unauthorized: no: Bad\n[secret]");
        assert_eq!(
            describe("<html>".to_owned(), Some("Bearer error=hunter22")),
            "401 Unauthorized: Bearer error=[secret]"
        );
    }
}
