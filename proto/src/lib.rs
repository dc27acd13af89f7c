//! The gRPC interfaces between Gatepass's components, and the typed error that crosses them.

mod codec;
pub mod convert;
mod fault;
pub mod seal;

pub use fault::Fault;
pub use generated::{
    fault::v1::Reason, issuer::v1 as issuer, registry::v1 as registry,
    transactions::v1 as transactions,
};

/// Every `.proto` file, for server reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The path of every method.
pub const METHODS: &[&str] = include!(concat!(env!("OUT_DIR"), "/methods.rs"));

/// The path of each method whose `idempotency_level` says that it is safe to repeat.
pub const REPEATABLE_METHODS: &[&str] = include!(concat!(env!("OUT_DIR"), "/repeatable.rs"));

/// The metadata in which admin-ui passes on a member of staff's session.
pub const SESSION_METADATA: &str = "gatepass-session";

/// A call on behalf of the member of staff whose session it is.
pub fn in_session<T>(message: T, session: &str) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    if let Ok(value) = session.parse() {
        request.metadata_mut().insert(SESSION_METADATA, value);
    }
    request
}

#[expect(
    clippy::pedantic,
    clippy::allow_attributes,
    clippy::allow_attributes_without_reason,
    reason = "generated code"
)]
mod generated {
    pub mod fault {
        pub mod v1 {
            tonic::include_proto!("gatepass.fault.v1");
        }
    }
    pub mod issuer {
        pub mod v1 {
            tonic::include_proto!("gatepass.issuer.v1");
            pub use self::Trip as AuthenticationRequest;
        }
    }
    pub mod registry {
        pub mod v1 {
            tonic::include_proto!("gatepass.registry.v1");
        }
    }
    pub mod transactions {
        pub mod v1 {
            tonic::include_proto!("gatepass.transactions.v1");
            // These are the plain names of messages whose released names must stay on the wire.
            pub use self::{Claim as SignInForm, describe_response::Standing as Progress};
        }
    }
}

macro_rules! redacted_debug {
    ($($message:path),*) => {$(
        impl std::fmt::Debug for $message {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($message)).finish_non_exhaustive()
            }
        }
    )*};
}

include!(concat!(env!("OUT_DIR"), "/redacted.rs"));
redacted_debug!(
    issuer::sign_in_request::Password,
    issuer::sign_in_request::IdToken,
    issuer::sign_in_request::ChallengeAnswer,
    issuer::sign_in_request::Proof
);
