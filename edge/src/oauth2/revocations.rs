//! `/revocations`: the signed log, which thousands of nodes follow by long polling.
//!
//! They all wait on one number, and are then given one page, so the issuer's work does not grow with them.

use std::{
    collections::VecDeque,
    net::IpAddr,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{Extension, body::Bytes, extract::State, http::header, response::IntoResponse};
use gatepass_model::{ClusterId, CredentialKind, text};
use gatepass_pages::{ClientAddress, Fields, Room};
use gatepass_proto::{
    Fault,
    convert::optional,
    issuer::{
        GetNewestNumberRequest, SignPageRequest, signed_log_service_client::SignedLogServiceClient,
    },
};
use gatepass_rpc::Channel;
use gatepass_server::{Place, PlaceLimits, Places, Stopping};
use parking_lot::Mutex;
use tokio::{
    sync::{self, watch},
    time::{Instant, sleep, timeout},
};

use super::Error;
use crate::{Edge, Shared};

/// It is within the time that proxies allow a silent request.
const MAX_WAIT_SECONDS: u64 = 25;
/// It leaves connections for everyone else. Any more nodes are answered at once.
const WAITING: PlaceLimits = PlaceLimits { total: 2800, crowded: 2400, share: 8 };
/// The pages that may wait to be signed, but for those of nodes that keep up.
const QUEUED: PlaceLimits = PlaceLimits { total: 256, crowded: 32, share: 4 };
/// A page is given again for this long, unless the log has grown.
const KEPT_FOR: Duration = Duration::from_secs(2);
const PAGES_KEPT: usize = 64;
const NUMBERS_KEPT: usize = 32;
/// Anyone can ask for any page, and the key that signs it also signs certificates.
const BETWEEN_ODD_PAGES: Duration = Duration::from_millis(20);

pub struct Followers {
    /// The newest number that an issuer has given.
    newest: watch::Sender<i64>,
    /// The numbers that it was before. A node that keeps up asks for what came after one of these.
    recent: Mutex<VecDeque<i64>>,
    pages: Mutex<VecDeque<Page>>,
    was_asked: AtomicBool,
    waiting: Places,
    queue: Places,
    queued: Mutex<Vec<(SignPageRequest, Weak<Place>)>>,
    /// Nodes that keep up do not queue behind anyone else.
    signing_recent: sync::Mutex<()>,
    signing_odd: sync::Mutex<()>,
}

struct Page {
    request: SignPageRequest,
    /// The newest number, and the time, when it was asked for.
    newest: i64,
    asked_at: Instant,
    body: Bytes,
}

pub async fn follow(
    State(edge): Shared,
    Extension(address): ClientAddress,
    Extension(room): Extension<Room>,
    Extension(Stopping(stopping)): Extension<Stopping>,
    query: Fields,
) -> Result<impl IntoResponse, Error> {
    let (cluster, after) = (read_cluster(&edge, &query)?, read_number(&query, "after")?);
    let wait =
        Duration::from_secs(read_number(&query, "wait")?.unsigned_abs().min(MAX_WAIT_SECONDS));
    let followers = &edge.followers;
    followers.was_asked.store(true, Ordering::Relaxed);
    let place = followers.waiting.take(address);
    if place.is_some() {
        room.leave();
        let mut newest = followers.newest.subscribe();
        let news = async { newest.wait_for(|&newest| newest > after).await.is_ok() };
        stopping.run_until_cancelled(timeout(wait, news)).await;
    }
    let request = SignPageRequest { cluster: cluster.into(), after };
    let page = edge.signed_page(request, address, place.is_some(), &room).await?;
    Ok(([(header::CONTENT_TYPE, "text/plain")], page))
}

fn read_cluster(edge: &Edge, query: &Fields) -> Result<ClusterId, Error> {
    let all = edge.features.clusters.accesses().filter(|access| access.kind == CredentialKind::Ssh);
    let all: Vec<_> = all.map(|access| access.cluster).collect();
    let named = optional(text::trim(query.get("cluster")))?;
    let found = match (named, &all[..]) {
        (None, [only]) => Some(only),
        (named, _) => all.iter().find(|id| **id == named.clone().unwrap_or_default()),
    };
    found.cloned().ok_or_else(|| {
        let ids: Vec<_> = all.iter().map(|id| &**id).collect();
        Error::request(format!("cluster must be one of: {}.", ids.join(", ")))
    })
}

fn read_number(query: &Fields, name: &str) -> Result<i64, Error> {
    match optional(text::trim(query.get(name))) {
        Ok(None) => Ok(0),
        Ok(Some(number @ 0..)) => Ok(number),
        _ => Err(Error::request(format!("{name} must be a whole number, of 0 or more."))),
    }
}

impl Edge {
    /// Wakes the nodes that wait, if there is news. With no node about, it asks nothing.
    pub(crate) async fn watch_revocations(&self) -> Result<(), Fault> {
        let Followers { newest, recent, was_asked, .. } = &self.followers;
        if was_asked.swap(false, Ordering::Relaxed) || newest.receiver_count() > 0 {
            let found = self
                .signed_log()
                .get_newest_number(GetNewestNumberRequest {})
                .await?
                .into_inner()
                .newest;
            if newest.send_if_modified(|known| std::mem::replace(known, found) != found) {
                let mut recent = recent.lock();
                recent.push_front(found);
                recent.truncate(NUMBERS_KEPT);
            }
        }
        Ok(())
    }

    async fn signed_page(
        &self,
        request: SignPageRequest,
        address: IpAddr,
        has_waited: bool,
        room: &Room,
    ) -> Result<Bytes, Fault> {
        let followers = &self.followers;
        if let Some(page) = followers.kept(&request) {
            return Ok(page);
        }
        let keeps_up = followers.recent.lock().contains(&request.after);
        let busy = || Fault::unavailable("too many pages of the log are waiting to be signed");
        let queue = if keeps_up { &followers.signing_recent } else { &followers.signing_odd };
        let _place = if keeps_up && has_waited {
            None
        } else {
            Some(followers.enqueue(&request, address, has_waited).ok_or_else(busy)?)
        };
        room.leave();
        let _turn = timeout(5 * KEPT_FOR, queue.lock()).await.map_err(|_| busy())?;
        if let Some(page) = followers.kept(&request) {
            return Ok(page);
        }
        if !keeps_up {
            sleep(BETWEEN_ODD_PAGES).await;
        }
        let (newest, asked_at) = (*followers.newest.borrow(), Instant::now());
        let body =
            Bytes::from(self.signed_log().sign_page(request.clone()).await?.into_inner().page);
        let mut pages = followers.pages.lock();
        pages.push_front(Page { request, newest, asked_at, body: body.clone() });
        pages.truncate(PAGES_KEPT);
        Ok(body)
    }

    fn signed_log(&self) -> SignedLogServiceClient<Channel> {
        SignedLogServiceClient::new(self.issuer.clone())
    }
}

impl Followers {
    /// Nodes that have waited are counted already, so those that want the same page share a place.
    fn enqueue(
        &self,
        request: &SignPageRequest,
        address: IpAddr,
        has_waited: bool,
    ) -> Option<Arc<Place>> {
        let mut queued = self.queued.lock();
        queued.retain(|(_, place)| place.strong_count() > 0);
        let same = queued.iter().find(|(queued, _)| has_waited && queued == request);
        same.and_then(|(_, place)| place.upgrade()).or_else(|| {
            let place = Arc::new(self.queue.take(address)?);
            queued.push((request.clone(), Arc::downgrade(&place)));
            Some(place)
        })
    }

    fn kept(&self, request: &SignPageRequest) -> Option<Bytes> {
        let newest = *self.newest.borrow();
        let is_current = |page: &&Page| {
            page.request == *request && page.newest == newest && page.asked_at.elapsed() < KEPT_FOR
        };
        self.pages.lock().iter().find(is_current).map(|page| page.body.clone())
    }
}

impl Default for Followers {
    fn default() -> Self {
        Self {
            newest: watch::Sender::new(0),
            recent: Mutex::new([0].into()),
            pages: Mutex::default(),
            was_asked: AtomicBool::default(),
            waiting: Places::new(WAITING),
            queue: Places::new(QUEUED),
            queued: Mutex::default(),
            signing_recent: sync::Mutex::default(),
            signing_odd: sync::Mutex::default(),
        }
    }
}
