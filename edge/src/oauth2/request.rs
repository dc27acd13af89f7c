use std::net::IpAddr;

use axum::{
    body::Bytes,
    extract::{FromRequest, Request},
    http::{HeaderMap, Method, header},
};
use gatepass_model::oauth2::AccessToken;
use gatepass_pages::Fields;
use gatepass_proto::Fault;

use super::Error;

/// A request to an OAuth 2 endpoint, with the parameters of its query and its form together.
pub struct Call {
    pub fields: Fields,
    pub address: IpAddr,
    pub is_get: bool,
    headers: HeaderMap,
}

impl<S: Send + Sync> FromRequest<S> for Call {
    type Rejection = Error;

    async fn from_request(request: Request, state: &S) -> Result<Self, Error> {
        // The router hands HEAD to a GET handler, where it would spend a token for no answer.
        if request.method() == Method::HEAD {
            return Err(Error::request("Use GET or POST."));
        }
        let query = Fields::parse(request.uri().query().unwrap_or_default().as_bytes());
        let address = *request
            .extensions()
            .get()
            .ok_or_else(|| Fault::internal("a request has no address"))?;
        let is_get = request.method() == Method::GET;
        let headers = request.headers().clone();
        let form =
            Fields::parse(&Bytes::from_request(request, state).await.map_err(Fault::internal)?);
        let fields = form.and(query);
        // RFC 8707 §2.
        if fields.repeats_a_name_but("resource") {
            return Err(Error::request("A parameter was sent more than once."));
        }
        Ok(Self { fields, address, is_get, headers })
    }
}

impl Call {
    pub fn require(&self, name: &str) -> Result<String, Error> {
        match self.fields.get(name) {
            "" => Err(Error::request(format!("The parameter {name} is missing."))),
            value => Ok(value.to_owned()),
        }
    }

    /// OA4MP's clients may send one header for the token and another for themselves.
    pub fn credentials(&self, scheme: &str) -> Option<&str> {
        let values = self.headers.get_all(header::AUTHORIZATION).iter();
        let mut sent = values.filter_map(|value| value.to_str().ok()?.split_once(' '));
        sent.find(|(named, _)| named.eq_ignore_ascii_case(scheme))
            .map(|(_, credentials)| credentials.trim())
    }

    pub fn has_client_credentials(&self) -> bool {
        self.credentials("Basic").is_some()
            || self.fields.has("client_secret")
            || self.fields.has("client_assertion")
    }

    /// A Bearer header that stands in for the client's own proof.
    pub fn lone_bearer(&self) -> Option<&str> {
        self.credentials("Bearer").filter(|_| !self.has_client_credentials())
    }

    /// As the issuer takes it.
    pub fn access_token(&self) -> Result<String, Error> {
        match (self.credentials("Bearer"), self.fields.get("access_token")) {
            (None, "") => Err(Error::new(
                "invalid_token",
                "Send the access token as a Bearer header, or as access_token.",
            )),
            (Some(token), other) if !other.is_empty() && other != token => {
                Err(Error::request("Two different access tokens were sent."))
            }
            (Some(token), _) | (None, token) => Ok(AccessToken::parse(token).for_grpc()),
        }
    }
}
