//! What the site offers. Some of that depends on the issuer's back ends, which only it knows.

use std::time::Duration;

use gatepass_model::{Permission, Scope};
use gatepass_proto::issuer::{
    GetOfferRequest, GetOfferResponse, key_service_client::KeyServiceClient,
};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::Edge;

const FRESH: Duration = Duration::from_secs(10);
/// An issuer that is away must not hold up the steps that do not need it.
const TIMEOUT: Duration = Duration::from_secs(1);

/// The issuer's latest answer, and when to ask again. It only shapes replies, since the issuer
/// refuses by itself what it does not offer.
pub struct Offer(Mutex<(GetOfferResponse, Instant)>);

impl Default for Offer {
    fn default() -> Self {
        Self(Mutex::new((
            GetOfferResponse { x509: true, ..GetOfferResponse::default() },
            Instant::now(),
        )))
    }
}

impl Edge {
    pub(crate) async fn offer(&self) -> GetOfferResponse {
        let (known, stale_at) = *self.offer.0.lock();
        if Instant::now() < stale_at {
            return known;
        }
        let mut issuer = KeyServiceClient::new(self.issuer.clone());
        let (offer, keep) = match timeout(TIMEOUT, issuer.get_offer(GetOfferRequest {})).await {
            Ok(Ok(answer)) => (answer.into_inner(), FRESH),
            Ok(Err(_)) => (known, Duration::ZERO),
            Err(_) => (known, FRESH),
        };
        *self.offer.0.lock() = (offer, Instant::now() + keep);
        offer
    }

    pub(crate) async fn offered_scope(&self) -> Scope {
        let GetOfferResponse { x509, profile, .. } = self.offer().await;
        let is_served = |permission: &Permission| match *permission {
            Permission::X509 => x509,
            Permission::PROFILE | Permission::EMAIL => profile,
            _ => true,
        };
        self.features.offered_scope().only(is_served)
    }
}
