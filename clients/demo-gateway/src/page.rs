use gatepass_client::oauth2::Grant;
use gatepass_pages::widgets::{name, time};
use gatepass_pkix::CertificateSummary;
use maud::{Markup, html};

use crate::{Demo, Session, SshSummary};

pub fn home(demo: &Demo, session: &Session, has_ended: bool) -> Markup {
    let username = session
        .credential
        .as_ref()
        .map(|credential| &credential.username)
        .or(session.grant.as_ref().map(|grant| &grant.username));
    demo.site.card("Home", &html! {
        @if let Some(username) = username {
            h1 { "Acting for " span #username { (name(username)) } }
            p.notice.good { "This gateway holds the private key, and never saw the password." }
        } @else {
            h1 { "A science gateway, in miniature" }
            @if has_ended { p.notice.warn #ended { "Its access has ended, so it can get no more certificates." } }
            p { "To run jobs for you, a gateway needs your certificate. It sends you to Gatepass to approve that, and never sees your password." }
        }
        @if let Some(ssh) = &session.ssh {
            h2 { "SSH certificate" }
            @if let Ok(certificate) = SshSummary::of(ssh) {
                dl {
                    dt { "Logs in as" } dd #accounts { (certificate.accounts) }
                    dt { "Serial" } dd { code { (certificate.serial) } }
                    dt { "Expires" } dd { (time(certificate.not_after)) }
                }
            }
            details { summary { "Show the line" } pre #ssh-certificate { (ssh.certificate) } }
        }
        @if let Some(credential) = &session.credential {
            h2 { "X.509 certificate" }
            @if let Ok(leaf) = CertificateSummary::from_der(&credential.chain[0]) {
                dl {
                    dt { "Subject" } dd #subject { (leaf.subject) }
                    dt { "Serial" } dd { code #serial { (leaf.serial) } }
                    dt { "Expires" } dd { (time(leaf.not_after)) }
                }
            }
            details { summary { "Show the PEM" } pre #certificate { (credential.chain_pem()) } }
        }
        @if session.grant.as_ref().is_some_and(Grant::is_renewable) {
            form.actions.stacked method="post" action="/renew" { button.primary type="submit" { "Renew with no sign-in" } }
        }
        form.actions.stacked method="post" action="/start" {
            button.primary[username.is_none()] type="submit" name="oauth2" value="1" { "Get an SSH certificate" }
            button type="submit" { "Get only X.509, over OAuth 1.0a" }
        }
        p.quiet { a href=(demo.clients.account_url) { "See what has been issued in your name" } }
    })
}
