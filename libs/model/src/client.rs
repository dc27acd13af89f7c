//! What asks for a grant and then holds it: a gateway, or a person's own computer.

use std::net::IpAddr;

use crate::{
    ConsumerKey, Terms,
    gateway::{Gateway, NotApproved, is_loopback_uri},
    ledger::ClientRef,
    personal::KeyBinding,
};

/// A client as the site knows it now.
#[derive(Clone, Debug)]
pub enum Client {
    Gateway(Box<Gateway>),
    /// Any computer. They all share one public client id, register nothing, and have these terms.
    Computer(Terms),
}

impl Client {
    pub fn id(&self) -> ConsumerKey {
        self.gateway().map_or_else(ConsumerKey::of_computers, |it| it.consumer_key.clone())
    }

    pub fn gateway(&self) -> Option<&Gateway> {
        if let Self::Gateway(gateway) = self { Some(gateway) } else { None }
    }

    pub fn terms(&self) -> Terms {
        match self {
            Self::Gateway(gateway) => gateway.terms(),
            Self::Computer(terms) => terms.clone(),
        }
    }

    pub fn check_approved(&self) -> Result<(), NotApproved> {
        self.gateway().map_or(Ok(()), Gateway::check_approved)
    }

    /// A computer may listen wherever it likes on itself.
    pub fn allows_redirect_to(&self, uri: &str) -> bool {
        self.gateway()
            .map_or_else(|| is_loopback_uri(uri), |it| it.settings.allows_redirect_to(uri))
    }
}

/// The one client that a grant is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum GrantClient {
    Gateway(ClientRef),
    /// Anyone can be the public client, so only the key says which computer this is.
    Computer {
        label: String,
        binding: KeyBinding,
    },
}

impl GrantClient {
    /// Records and messages keep the two parts apart.
    pub fn new(client: ClientRef, binding: Option<KeyBinding>) -> Self {
        match binding.filter(|_| client.consumer_key.is_of_computers()) {
            Some(binding) => Self::Computer { label: client.name, binding },
            None => Self::Gateway(client),
        }
    }

    pub fn to_ref(&self) -> ClientRef {
        match self {
            Self::Gateway(gateway) => gateway.clone(),
            Self::Computer { label, .. } => {
                ClientRef { consumer_key: ConsumerKey::of_computers(), name: label.clone() }
            }
        }
    }

    pub fn binding(&self) -> Option<&KeyBinding> {
        if let Self::Computer { binding, .. } = self { Some(binding) } else { None }
    }

    /// The public client never holds a grant that is tied to no key.
    pub fn is(&self, caller: &ConsumerKey) -> bool {
        match self {
            Self::Gateway(gateway) => gateway.consumer_key == *caller && !caller.is_of_computers(),
            Self::Computer { .. } => caller.is_of_computers(),
        }
    }
}

/// A client that the edge has authenticated over OAuth 2.
#[derive(Clone, Debug)]
pub struct AuthenticatedClient {
    pub consumer_key: ConsumerKey,
    pub address: IpAddr,
    /// It is `None` if the client sent a secret instead.
    pub assertion: Option<Assertion>,
}

/// What keeps a client assertion from being replayed (RFC 7523 §3).
#[derive(Clone, Debug)]
pub struct Assertion {
    pub id: String,
    pub expires_at: i64,
}

/// Who presents a token, and for how long the site now lets that client renew.
#[derive(Clone, Debug)]
pub struct Holder {
    pub client: AuthenticatedClient,
    pub renewal_days: u32,
}
