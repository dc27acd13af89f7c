//! Finds the key that a URI names, and signs with it.

use std::{sync::Arc, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use aws_lc_rs::digest::{SHA256, SHA384, SHA512, digest};
use cryptoki::{
    mechanism::{
        Mechanism,
        eddsa::{EddsaParams, EddsaSignatureScheme},
    },
    object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle},
    session::{Session, UserType},
    slot::Slot,
};
use der::{
    Decode, Encode,
    asn1::{AnyRef, UintRef},
};
use gatepass_config::Pkcs11Uri;
use ssh_key::EcdsaCurve::{NistP256, NistP384, NistP521};

use super::module::Module;
use crate::keys::{Algorithm, PublicKey, RsaHash};

pub(super) struct KeySession {
    pub public: Arc<PublicKey>,
    module: Arc<Module>,
    started_at: Option<Instant>,
    /// This is `None` only during the drop.
    session: Option<Session>,
    private: ObjectHandle,
    /// This is set if the key has `CKA_ALWAYS_AUTHENTICATE`.
    reauthentication: Option<Reauthentication>,
}

/// What it takes to give the PIN again for each signature.
struct Reauthentication {
    uri: Pkcs11Uri,
    serial: String,
}

impl KeySession {
    pub fn open(module: &Arc<Module>, uri: &Pkcs11Uri) -> Result<Self> {
        Self::find(module, uri).or_else(|_| {
            module.restart()?;
            Self::find(module, uri)
        })
    }

    pub fn is_stale(&self) -> bool {
        *self.module.running() != self.started_at
    }

    /// A token that gives a wrong signature has failed like any other.
    pub fn sign(&self, message: &[u8], hash: RsaHash) -> Result<Vec<u8>> {
        let running = self.module.running();
        let session = self
            .session
            .as_ref()
            .filter(|_| *running == self.started_at)
            .context("the module has been restarted")?;
        let sign = |mechanism, data: &[u8]| self.sign_with(session, &mechanism, data);
        let signature = match (self.public.algorithm, hash) {
            (Algorithm::Ed25519, _) => {
                sign(Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)), message)
            }
            (Algorithm::Ecdsa(NistP256), _) => {
                sign(Mechanism::Ecdsa, digest(&SHA256, message).as_ref())
            }
            (Algorithm::Ecdsa(NistP384), _) => {
                sign(Mechanism::Ecdsa, digest(&SHA384, message).as_ref())
            }
            (Algorithm::Ecdsa(NistP521), _) => {
                sign(Mechanism::Ecdsa, digest(&SHA512, message).as_ref())
            }
            (Algorithm::Rsa, RsaHash::Sha256) => sign(Mechanism::Sha256RsaPkcs, message),
            (Algorithm::Rsa, RsaHash::Sha512) => sign(Mechanism::Sha512RsaPkcs, message),
        }?;
        self.public.verify(message, &signature, hash).map(|()| signature)
    }

    fn sign_with(&self, session: &Session, mechanism: &Mechanism, data: &[u8]) -> Result<Vec<u8>> {
        let Some(Reauthentication { uri, serial }) = &self.reauthentication else {
            return Ok(session.sign(mechanism, self.private, data)?);
        };
        let pin = uri
            .read_pin()?
            .context("the key wants the PIN for each signature; give it with pin-source")?;
        session.sign_init(mechanism, self.private)?;
        self.module.log_in(session, UserType::ContextSpecific, serial, &pin)?;
        self.module.signer.sign(session, data)
    }

    fn find(module: &Arc<Module>, uri: &Pkcs11Uri) -> Result<Self> {
        let running = module.running();
        ensure!(running.is_some(), "the module has not started");
        let (slot, serial) = find_token(module, uri)?;
        let session = module.open_session(slot)?;
        if let Some(pin) = uri.read_pin()? {
            module.log_in(&session, UserType::User, &serial, &pin)?;
        }
        let named = |class| {
            let label = uri.object.clone().map(|label| Attribute::Label(label.into()));
            let template: Vec<_> = [Attribute::Class(class)]
                .into_iter()
                .chain(label)
                .chain(uri.id.clone().map(Attribute::Id))
                .collect();
            session.find_objects(&template)
        };
        let private = match named(ObjectClass::PRIVATE_KEY)?[..] {
            [only] => only,
            [] if uri.pin.is_none() => {
                bail!("the token shows no such private key; give its PIN with pin-source")
            }
            [] => bail!("the token has no such private key"),
            _ => bail!("several private keys match; give object or id"),
        };
        let public = read_public(&session, private, &named(ObjectClass::PUBLIC_KEY)?)?;
        let reauthentication = always_authenticates(&session, private)
            .then(|| Reauthentication { uri: uri.clone(), serial });
        Ok(Self {
            public: Arc::new(public),
            module: Arc::clone(module),
            started_at: *running,
            session: Some(session),
            private,
            reauthentication,
        })
    }
}

impl Drop for KeySession {
    fn drop(&mut self) {
        let (running, session) = (self.module.running(), self.session.take());
        if *running != self.started_at {
            // Its handle may by now be another session's, which closing would end.
            std::mem::forget(session);
        }
    }
}

fn find_token(module: &Module, uri: &Pkcs11Uri) -> Result<(Slot, String)> {
    let mut found = Vec::new();
    for slot in module.library.get_slots_with_token()? {
        // Another token's fault is not this one's.
        let Ok(info) = module.library.get_token_info(slot) else { continue };
        let wanted = [
            (&uri.token, info.label()),
            (&uri.manufacturer, info.manufacturer_id()),
            (&uri.model, info.model()),
            (&uri.serial, info.serial_number()),
        ];
        if info.token_initialized()
            && uri.slot_id.is_none_or(|id| id == slot.id())
            && wanted.iter().all(|(wanted, has)| wanted.as_ref().is_none_or(|wanted| wanted == has))
        {
            found.push((slot, info.serial_number().to_owned()));
        }
    }
    // The PIN must not go to a token for which it is wrong.
    ensure!(found.len() < 2, "several tokens match; give token or serial");
    found.pop().context("no such token is present")
}

/// A token from before PKCS#11 2.20 does not know the attribute, and never asks.
fn always_authenticates(session: &Session, private: ObjectHandle) -> bool {
    let found = session.get_attributes(private, &[AttributeType::AlwaysAuthenticate]);
    matches!(found.as_deref(), Ok([Attribute::AlwaysAuthenticate(true)]))
}

/// An RSA private key shows its own public half. For the others it is an object beside it, which has
/// the same name or else the same id.
fn read_public(
    session: &Session,
    private: ObjectHandle,
    same_name: &[ObjectHandle],
) -> Result<PublicKey> {
    let read = |object, kind| session.get_attributes(object, &[kind]).map(|mut found| found.pop());
    let Some(Attribute::KeyType(kind)) = read(private, AttributeType::KeyType)? else {
        bail!("the key has no type")
    };
    if kind == KeyType::RSA {
        let parts =
            (read(private, AttributeType::Modulus)?, read(private, AttributeType::PublicExponent)?);
        let (Some(Attribute::Modulus(n)), Some(Attribute::PublicExponent(e))) = parts else {
            bail!("the key does not show its public half")
        };
        return PublicKey::new(
            Algorithm::Rsa,
            &vec![UintRef::new(&n)?, UintRef::new(&e)?].to_der()?,
        );
    }
    let candidates = match (same_name, read(private, AttributeType::Id)?) {
        ([_], _) | (_, None) => same_name.to_vec(),
        (_, Some(id)) => session.find_objects(&[Attribute::Class(ObjectClass::PUBLIC_KEY), id])?,
    };
    let [public] = candidates[..] else {
        bail!("the token must have one public key with the private key's label or id")
    };
    let Some(Attribute::EcPoint(point)) = read(public, AttributeType::EcPoint)? else {
        bail!("the public key has no point")
    };
    let algorithm = |bytes: &[u8]| match bytes.len() {
        32 if kind == KeyType::EC_EDWARDS => Some(Algorithm::Ed25519),
        65 if kind == KeyType::EC => Some(Algorithm::Ecdsa(NistP256)),
        97 if kind == KeyType::EC => Some(Algorithm::Ecdsa(NistP384)),
        133 if kind == KeyType::EC => Some(Algorithm::Ecdsa(NistP521)),
        _ => None,
    };
    // The standard wraps the point in an OCTET STRING, and some tokens do not. Another curve of the
    // same size fails the first signature's check.
    let unwrapped = AnyRef::from_der(&point).map_or(&[][..], AnyRef::value);
    let found =
        [&point[..], unwrapped].into_iter().find_map(|bytes| Some((algorithm(bytes)?, bytes)));
    let (algorithm, bytes) =
        found.context("the key must be Ed25519, ECDSA on a NIST curve, or RSA")?;
    PublicKey::new(algorithm, bytes)
}
