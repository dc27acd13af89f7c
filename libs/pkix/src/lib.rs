//! Checks on the keys, certificate requests and certificates that reach Gatepass from outside.

mod certificate;
mod gateway_key;
mod key;
mod name;
mod pasted;
mod request;
mod text;
mod untrusted;

pub use certificate::{CertificateSummary, UnreadableCertificate, to_pem};
pub use gateway_key::{Curve, GatewayKey};
pub use key::{KeyError, RsaKey};
pub use name::{Attribute, DistinguishedName, NameError};
pub use pasted::holds_private_key;
pub use request::{CheckedCsr, CsrError};
pub use text::decode_text;
pub use untrusted::TrustSetting;
