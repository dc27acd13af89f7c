//! The frame around every page, with the site's own name, logo and stylesheet.

use anyhow::{Context, Result, bail};
use axum::{Router, body::Bytes, http::header, routing::get};
use gatepass_config::{ConfigPath, files};
use gatepass_telemetry::request;
use maud::{DOCTYPE, Markup, html};
use serde::Deserialize;
use url::Url;

const CSS: &str = "text/css; charset=utf-8";

/// `[site]`
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SiteConfig {
    pub name: String,
    /// SVG, PNG, JPEG, GIF or WebP.
    pub logo: Option<ConfigPath>,
    /// Applied after the built-in one.
    pub stylesheet: Option<ConfigPath>,
    /// Where users get help: a web address, or a `mailto:` one.
    pub support: Option<String>,
}

impl Default for SiteConfig {
    fn default() -> Self {
        Self { name: "Gatepass".to_owned(), logo: None, stylesheet: None, support: None }
    }
}

#[derive(Clone)]
pub struct Site {
    pub name: String,
    /// The public path under which the assets are.
    base: String,
    logo: (&'static str, Bytes),
    stylesheet: Bytes,
    support: Option<Url>,
}

impl Site {
    pub fn new(config: &SiteConfig, base: &str) -> Result<Self> {
        let logo = match &config.logo {
            None => include_bytes!("logo.svg").to_vec(),
            Some(path) => files::read(path)?,
        };
        let kind = match logo[..] {
            [0x89, b'P', b'N', b'G', ..] => "image/png",
            [0xff, 0xd8, ..] => "image/jpeg",
            [b'G', b'I', b'F', ..] => "image/gif",
            [b'R', b'I', b'F', b'F', ..] => "image/webp",
            _ if String::from_utf8_lossy(&logo).contains("<svg") => "image/svg+xml",
            _ => bail!("`site.logo` must be an SVG, PNG, JPEG, GIF or WebP image"),
        };
        let own =
            config.stylesheet.as_deref().map(files::read_text).transpose()?.unwrap_or_default();
        let link = |typed: &String| {
            let url = Url::parse(typed.trim())
                .ok()
                .filter(|url| ["https", "http", "mailto"].contains(&url.scheme()));
            url.context("`site.support` must begin with https:// or mailto:")
        };
        Ok(Self {
            support: config.support.as_ref().map(link).transpose()?,
            name: config.name.clone(),
            base: base.to_owned(),
            logo: (kind, logo.into()),
            stylesheet: [include_str!("style.css"), &own].join("\n").into(),
        })
    }

    /// A router that serves the stylesheet and the logo, to add the pages to.
    pub fn router<S: Clone + Send + Sync + 'static>(&self, local_path: &str) -> Router<S> {
        let asset = |kind, content: &Bytes| {
            get((
                [(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=300")],
                content.clone(),
            ))
        };
        Router::new()
            .without_v07_checks()
            .route(&format!("{local_path}/assets/style.css"), asset(CSS, &self.stylesheet))
            .route(&format!("{local_path}/assets/logo"), asset(self.logo.0, &self.logo.1))
    }

    /// The public path of one of this site's routes.
    pub fn path(&self, route: &str) -> String {
        format!("{}{route}", self.base)
    }

    /// A narrow page with one thing to do.
    pub fn card(&self, title: &str, body: &Markup) -> Markup {
        self.frame(title, "card", &html! {}, body)
    }

    pub fn wide(&self, title: &str, navigation: &Markup, body: &Markup) -> Markup {
        self.frame(title, "wide", navigation, body)
    }

    /// The same as [`Self::help`], with no link.
    pub fn help_in_words(&self) -> String {
        match &self.support {
            Some(url) => format!("For help, see {}.", url.as_str().trim_start_matches("mailto:")),
            None => format!("For help, ask {}'s support.", self.name),
        }
    }

    /// A sentence that says where to get help.
    pub fn help(&self) -> Markup {
        html! {
            @if let Some(url) = &self.support {
                "For help, see " a href=(url) rel="noreferrer" { (url.as_str().trim_start_matches("mailto:")) } "."
            } @else {
                (self.help_in_words())
            }
        }
    }

    /// `more` says what to do next.
    pub fn problem(&self, title: &str, message: &str, more: &Markup) -> Markup {
        self.card(
            title,
            &html! {
                h1 { (title) }
                p.notice.bad role="alert" { (message) }
                (more)
                p.quiet { (self.help()) " Request id " code #request-id { (request::id()) } }
            },
        )
    }

    fn frame(&self, title: &str, layout: &str, navigation: &Markup, body: &Markup) -> Markup {
        html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (title) " · " (self.name) }
                    link rel="stylesheet" href=(self.path("/assets/style.css"));
                    link rel="icon" href=(self.path("/assets/logo"));
                }
                body class=(layout) {
                    header {
                        span.brand { img src=(self.path("/assets/logo")) alt=""; (self.name) }
                        (navigation)
                    }
                    main { (body) }
                }
            }
        }
    }
}
