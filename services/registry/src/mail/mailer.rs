//! Delivery, by SMTP or to a folder.

use std::{
    path::PathBuf,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use gatepass_config::{ConfigPath, HostPort, Secret, files};
use gatepass_pkix::TrustSetting;
use gatepass_tls as tls;
use lettre::{
    AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor,
    message::{Mailbox, header::ContentType},
    transport::smtp::{
        authentication::Credentials,
        client::{Certificate, CertificateStore, Tls, TlsParameters},
        extension::ClientId,
    },
};
use secrecy::ExposeSecret;
use serde::Deserialize;
use tokio::time::timeout;
use url::Host;

use super::letter;

const TIMEOUT: Duration = Duration::from_secs(20);

/// `[registry.mail]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MailConfig {
    from: Mailbox,
    /// Who hears of registrations and alerts.
    staff: Vec<Mailbox>,
    smtp: Option<Smtp>,
    /// Where messages are written if there is no `smtp`.
    folder: Option<ConfigPath>,
}

/// `[registry.mail.smtp]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Smtp {
    server: HostPort<587>,
    #[serde(default)]
    tls: Security,
    /// Roots for the server's certificate, in place of the system's.
    ca: Option<ConfigPath>,
    /// What this host calls itself in `EHLO`, in place of its own name.
    helo_name: Option<String>,
    username: Option<String>,
    password: Option<Secret>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Security {
    /// Required, never opportunistic.
    #[default]
    Starttls,
    Implicit,
    None,
}

pub struct Mailer {
    from: Mailbox,
    staff: Vec<Mailbox>,
    route: Route,
}

enum Route {
    Smtp(AsyncSmtpTransport<Tokio1Executor>),
    Folder(PathBuf),
}

pub(super) struct Unsent {
    pub error: anyhow::Error,
    /// Trying again soon would not help.
    pub refused: bool,
}

impl Mailer {
    pub fn new(config: &MailConfig) -> Result<Self> {
        let route = match (&config.smtp, &config.folder) {
            (Some(smtp), _) => Route::Smtp(smtp.transport()?),
            (None, Some(folder)) => Route::Folder(folder.to_path_buf()),
            (None, None) => bail!("`[registry.mail]` needs `smtp` or `folder`"),
        };
        Ok(Self { from: config.from.clone(), staff: config.staff.clone(), route })
    }

    /// Connects and authenticates, but sends nothing.
    pub async fn probe(&self) -> Result<()> {
        match &self.route {
            Route::Smtp(smtp) => {
                let answered = timeout(TIMEOUT, smtp.test_connection())
                    .await
                    .context("no answer")?
                    .map_err(explain)?;
                ensure!(answered, "the server hung up");
                Ok(())
            }
            Route::Folder(folder) => files::create_private_dir(folder),
        }
    }

    pub(super) fn staff(&self) -> Vec<String> {
        self.staff.iter().map(|mailbox| mailbox.email.to_string()).collect()
    }

    pub(super) async fn send(&self, letter: &letter::Model) -> Result<(), Unsent> {
        let later = |error| Unsent { error, refused: false };
        let message = self.compose(letter).map_err(|error| Unsent { error, refused: true })?;
        match &self.route {
            Route::Smtp(smtp) => match timeout(TIMEOUT, smtp.send(message)).await {
                Ok(Ok(_)) => Ok(()),
                // 53x is about our own credentials, not this message.
                Ok(Err(error)) => Err(Unsent {
                    refused: error.is_permanent()
                        && error.status().is_some_and(|code| !code.to_string().starts_with("53")),
                    error: explain(error),
                }),
                Err(_) => Err(later(anyhow!("the mail server did not answer"))),
            },
            Route::Folder(folder) => {
                let path = folder.join(format!("{:06}-{}.eml", letter.id, letter.message_id));
                let folder = folder.clone();
                let written = tokio::task::spawn_blocking(move || {
                    files::create_private_dir(&folder)?;
                    files::write_private(&path, message.formatted())
                });
                written.await.map_err(anyhow::Error::from).flatten().map_err(later)
            }
        }
    }

    /// A letter makes the same message each time, so that one sent twice is seen to be one.
    fn compose(&self, letter: &letter::Model) -> Result<Message> {
        Ok(Message::builder()
            .message_id(Some(format!("<{}@{}>", letter.message_id, self.from.email.domain())))
            .date(UNIX_EPOCH + Duration::from_secs(letter.created_at.unsigned_abs()))
            .from(self.from.clone())
            .to(letter.recipient.parse()?)
            .subject(&letter.subject)
            .header(ContentType::TEXT_PLAIN)
            .body(letter.body.clone())?)
    }
}

impl Smtp {
    fn helo_name(&self) -> Result<ClientId> {
        let Some(name) = &self.helo_name else { return Ok(ClientId::default()) };
        let host =
            Host::parse(name).context("`registry.mail.smtp.helo_name` is not a host's name")?;
        Ok(match host {
            Host::Domain(name) => ClientId::Domain(name),
            Host::Ipv4(address) => ClientId::Ipv4(address),
            Host::Ipv6(address) => ClientId::Ipv6(address),
        })
    }

    fn transport(&self) -> Result<AsyncSmtpTransport<Tokio1Executor>> {
        let HostPort { host, port } = &self.server;
        let parameters = || -> Result<_> {
            let mut parameters = TlsParameters::builder(host.clone());
            if let Some(ca) = &self.ca {
                parameters = parameters.certificate_store(CertificateStore::None);
                for root in tls::read_certificates(ca)? {
                    parameters =
                        parameters.add_root_certificate(Certificate::from_der(root.to_vec())?);
                }
            }
            Ok(parameters.build()?)
        };
        let transport = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(host)
            .port(*port)
            .hello_name(self.helo_name()?)
            .tls(match self.tls {
                Security::Starttls => Tls::Required(parameters()?),
                Security::Implicit => Tls::Wrapper(parameters()?),
                Security::None => Tls::None,
            });
        Ok(match (&self.username, &self.password) {
            (None, None) => transport.build(),
            (Some(_), Some(_)) if self.tls == Security::None => {
                bail!("`registry.mail.smtp.password` is never sent without TLS")
            }
            (Some(name), Some(password)) => transport
                .credentials(Credentials::new(
                    name.clone(),
                    password.read()?.expose_secret().to_owned(),
                ))
                .build(),
            _ => bail!("`[registry.mail.smtp]` needs both `username` and `password`, or neither"),
        })
    }
}

fn explain(error: lettre::transport::smtp::Error) -> anyhow::Error {
    anyhow!(TrustSetting::Roots("`registry.mail.smtp.ca`").explain(error))
}
