use axum::{
    http::{HeaderMap, header},
    response::Response,
};
use cookie::{Cookie, SameSite, time::Duration};
use gatepass_secrets::token;

/// A cookie that no script, no other host and no plain HTTP page can read or set.
pub struct HostCookie {
    name: String,
    same_site: SameSite,
}

impl HostCookie {
    pub fn strict(name: &str) -> Self {
        Self { name: format!("__Host-{name}"), same_site: SameSite::Strict }
    }

    /// Makes a cookie that comes back even when another site sends the browser here.
    pub fn lax(name: &str) -> Self {
        Self { same_site: SameSite::Lax, ..Self::strict(name) }
    }

    pub fn read(&self, headers: &HeaderMap) -> Option<String> {
        // Another application on this host may have set a cookie that is not ASCII.
        let lines = headers
            .get_all(header::COOKIE)
            .iter()
            .map(|line| String::from_utf8_lossy(line.as_bytes()));
        let mut cookies = lines.flat_map(Cookie::split_parse).flatten();
        cookies.find(|cookie| cookie.name() == self.name).map(|cookie| cookie.value().to_owned())
    }

    pub fn set(&self, mut response: Response, value: &str, seconds: i64) -> Response {
        let cookie = Cookie::build((&self.name, value)).path("/").secure(true).http_only(true);
        if let Ok(line) =
            cookie.same_site(self.same_site).max_age(Duration::seconds(seconds)).to_string().parse()
        {
            response.headers_mut().append(header::SET_COOKIE, line);
        }
        response
    }

    pub fn clear(&self, response: Response) -> Response {
        self.set(response, "", 0)
    }
}

/// The value that a form must send back, which only a holder of the cookie can know.
pub fn csrf(cookie: &str) -> String {
    token::derive(cookie, &[b"csrf"])
}
