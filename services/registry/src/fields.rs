//! The checks on what people type, other than a gateway's settings. Each gives the value to store.

use gatepass_model::{
    ConsumerKey, Invalid,
    gateway::{GatewayDetails, checks::web_url},
    text,
};
use gatepass_pkix::GatewayKey;
use gatepass_proto::{Fault, convert::required, registry as pb};
use gatepass_secrets::token;
use lettre::{Address, message::Mailbox};

const MAX_NAME: usize = 200;

pub type Check = fn(&str) -> Result<String, Invalid>;

/// The key parses as a Java URI, and needs no escaping in a query or a shell.
pub fn new_consumer_key() -> Result<ConsumerKey, Invalid> {
    format!("gatepass-{}", token::id()).parse()
}

/// It reports every mistake, with `others`.
pub fn details(
    details: Option<pb::GatewayDetails>,
    others: Vec<Invalid>,
) -> Result<GatewayDetails, Fault> {
    let details: pb::GatewayDetails = required("details", details)?;
    let checked = [
        name(&details.name),
        home_url(&details.home_url),
        error_url(&details.error_url),
        email(&details.email),
    ];
    Fault::unless_none(checked.iter().filter_map(|it| it.clone().err()).chain(others).collect())?;
    let [name, home_url, error_url, email] = checked.map(Result::ok);
    Ok(GatewayDetails { name: name.unwrap_or_default(), home_url, error_url, email })
}

pub fn name(name: &str) -> Result<String, Invalid> {
    let name = text::line("name", "The name", name, MAX_NAME)?;
    if fold(&name).is_empty() {
        return Err(Invalid::new("name", "Enter the gateway's name, as its users know it."));
    }
    Ok(name)
}

/// What is left of a name once case, spacing, punctuation and variant forms are ignored.
pub fn fold(name: &str) -> String {
    let plain = icu_normalizer::ComposingNormalizerBorrowed::new_nfkc().normalize(name);
    plain.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect()
}

pub fn home_url(url: &str) -> Result<String, Invalid> {
    Ok(web_url("home_url", "The home URL", url)?.0)
}

pub fn error_url(url: &str) -> Result<String, Invalid> {
    Ok(web_url("error_url", "The help URL", url)?.0)
}

/// Also takes `Name <address>` and `mailto:address`, as they are copied from mail programs.
pub fn email(email: &str) -> Result<String, Invalid> {
    let typed = text::line("email", "The email address", email, 320)?;
    let bare = typed.strip_prefix("mailto:").unwrap_or(&typed);
    let address =
        bare.parse::<Address>().or_else(|_| bare.parse().map(|mailbox: Mailbox| mailbox.email));
    // Whatever is stored must be deliverable, or it would sit in the outbox.
    let address = address.ok().filter(|address| address.to_string().parse::<Mailbox>().is_ok());
    address
        .map(|address| address.to_string())
        .ok_or_else(|| Invalid::new("email", "Enter one email address, such as ops@example.org."))
}

pub fn public_key(pasted: &[u8]) -> Result<GatewayKey, Invalid> {
    GatewayKey::find(pasted).map_err(|error| Invalid::new("public_key", text::sentence(error)))
}

pub fn staff_name(name: &str) -> Result<String, Invalid> {
    let name = text::trim(name);
    if !text::is_account_name(name) {
        return Err(Invalid::new(
            "name",
            "An account's name is up to 64 letters, digits and . _ - @ +",
        ));
    }
    Ok(name.to_lowercase())
}
