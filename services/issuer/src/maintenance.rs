//! What an operator does to every grant's seal at once, as the issuer and on its host.

use std::{
    collections::{BTreeMap, HashMap},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result};
use gatepass_config::{Features, Services, files};
use gatepass_model::{ConsumerKey, Terms, grant::GrantRecord};
use gatepass_proto::{
    Reason,
    convert::required,
    transactions::{
        CountSealsRequest, EndAnyGrantsRequest, ListSealsRequest, StoreSealsRequest,
        revocation_service_client::RevocationServiceClient,
        seal_store_service_client::SealStoreServiceClient,
    },
};
use gatepass_rpc::{Channel, Clients, Dialer, Role};
use gatepass_server::Clock;
use secrecy::ExposeSecret;

use crate::{
    config::Config,
    seals::{SealedGrant, SealingKeys},
};

/// In this time the issuer and then the edge have noticed a new file.
const PICK_UP: Duration = Duration::from_secs(3);

pub struct Maintenance {
    pub path: PathBuf,
    /// A new file gets this one's owner, who is whoever runs the issuer.
    identity_key: PathBuf,
    store: SealStoreServiceClient<Channel>,
    revocations: RevocationServiceClient<Channel>,
    clients: Clients,
}

/// The grants whose tokens still work.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub sealed: u64,
    pub unsealed: u64,
    /// They differ from their seals, or no key in the file made those.
    pub bad: u64,
}

impl Maintenance {
    pub fn new(config: &Config, services: &Services, features: &Features) -> Result<Self> {
        let dialer = Dialer::new(Role::Issuer, services, &config.identity)?;
        Ok(Self {
            path: config.sealing_keys_path(),
            identity_key: config.identity.key.to_path_buf(),
            store: SealStoreServiceClient::new(dialer.channel(Role::Transactions)?),
            revocations: RevocationServiceClient::new(dialer.channel(Role::Transactions)?),
            clients: Clients::new(dialer.channel(Role::Registry)?, features),
        })
    }

    pub fn keys(&self) -> Result<Option<SealingKeys>> {
        let exists = self
            .path
            .try_exists()
            .with_context(|| format!("cannot read {}", self.path.display()))?;
        exists.then(|| SealingKeys::read(&self.path)).transpose()
    }

    pub async fn tally(&self) -> Result<Tally> {
        self.tally_first(usize::MAX).await
    }

    /// Opens only so many seals, and counts the rest as good. Ids are random, so those are a fair sample.
    /// Also says whether it opened all.
    pub async fn sample(&self, size: usize) -> Result<(Tally, bool)> {
        let sample = self.tally_first(size).await?;
        if sample.sealed + sample.unsealed + sample.bad < size as u64 {
            return Ok((sample, true));
        }
        let all = self.store.clone().count_seals(CountSealsRequest {}).await?.into_inner();
        let unsealed = all.unsealed.max(sample.unsealed);
        Ok((
            Tally { sealed: all.grants.saturating_sub(unsealed + sample.bad), unsealed, ..sample },
            false,
        ))
    }

    async fn tally_first(&self, limit: usize) -> Result<Tally> {
        let (keys, mut tally) = (self.keys()?, Tally::default());
        self.replace_seals(limit, async |record, seal| {
            let fits = |keys| {
                SealedGrant::open(seal, keys).and_then(|seal| seal.limit(record.grant)).is_ok()
            };
            match &keys {
                _ if seal.is_empty() => tally.unsealed += 1,
                // A first run was cut short.
                None if SealedGrant::is_adopted(seal) => tally.unsealed += 1,
                Some(keys) if fits(keys) => tally.sealed += 1,
                _ => tally.bad += 1,
            }
            Ok(None)
        })
        .await?;
        Ok(tally)
    }

    /// Seals the grants that have no seal as they now stand, and makes the keys if there are none.
    pub async fn adopt(&self) -> Result<()> {
        if let Some(keys) = self.keys()? {
            return self.adopt_with(&keys, false).await;
        }
        // The issuer refuses unsealed grants once it has keys, so the file comes second.
        let keys = SealingKeys::generate()?;
        self.adopt_with(&keys, true).await?;
        files::write_private_like(&self.path, keys.to_text().expose_secret(), &self.identity_key)?;
        tokio::time::sleep(PICK_UP).await;
        self.adopt_with(&keys, true).await
    }

    /// Seals every grant again with the next key, which each replica has, and then puts that to use.
    pub async fn rotate(&self) -> Result<()> {
        let mut keys = self.required_keys()?;
        self.replace_seals(usize::MAX, async |_, seal| {
            SealedGrant::open(seal, &keys).ok().map(|opened| opened.seal(keys.next())).transpose()
        })
        .await?;
        keys.rotate()?;
        files::write_private(&self.path, keys.to_text().expose_secret())
    }

    /// Ends every grant and replaces every key, since a forged seal cannot be told from a true one.
    /// `progress` is given the count of those ended so far, and so is the caller.
    pub async fn replace_leaked(&self, mut progress: impl FnMut(u64)) -> Result<u64> {
        let (mut keys, mut ended) = (self.required_keys()?, 0);
        let mut end_all = async || loop {
            let batch =
                self.revocations.clone().end_any_grants(EndAnyGrantsRequest {}).await?.into_inner();
            if batch.is_done {
                return anyhow::Ok(ended);
            }
            ended += u64::from(batch.grants_ended);
            progress(ended);
        };
        // Ending comes first, or each renewal would raise an alert. It comes last for what was made meanwhile.
        end_all().await?;
        keys.replace()?;
        files::write_private(&self.path, keys.to_text().expose_secret())?;
        tokio::time::sleep(PICK_UP).await;
        end_all().await
    }

    fn required_keys(&self) -> Result<SealingKeys> {
        self.keys()?.with_context(|| {
            format!("there is no {}; make it with `gatepass seal grants`", self.path.display())
        })
    }

    /// `is_first` also takes in what an issuer with no keys may have changed since it was adopted.
    async fn adopt_with(&self, keys: &SealingKeys, is_first: bool) -> Result<()> {
        let mut terms_of = BTreeMap::new();
        self.replace_seals(usize::MAX, async |record, seal| {
            match SealedGrant::open(seal, keys) {
                Ok(mut opened)
                    if SealedGrant::is_adopted(seal) && opened.record.family_hash.is_none() =>
                {
                    opened.record.family_hash = record.family_hash;
                    return opened.seal(keys.in_use()).map(Some);
                }
                Err(_) if seal.is_empty() || is_first && SealedGrant::is_adopted(seal) => {}
                _ => return Ok(None),
            }
            let gateway = record.grant.client.to_ref().consumer_key;
            if !terms_of.contains_key(&gateway) {
                terms_of.insert(gateway.clone(), self.present_terms(&gateway).await?);
            }
            SealedGrant::adopted(record, terms_of[&gateway].clone(), Clock::system().now())
                .seal(keys.in_use())
                .map(Some)
        })
        .await
    }

    /// A gateway that has gone gets terms that allow nothing.
    async fn present_terms(&self, gateway: &ConsumerKey) -> Result<Terms> {
        match self.clients.find(gateway).await {
            Ok(client) => Ok(client.terms()),
            Err(fault) if fault.reason == Reason::GatewayUnknown => Ok(Terms::default()),
            Err(fault) => Err(fault.into()),
        }
    }

    /// Shows `next` each grant with its seal, in pages until it has shown `limit`, and stores the seals that it gives.
    async fn replace_seals(
        &self,
        mut limit: usize,
        mut next: impl AsyncFnMut(GrantRecord, &[u8]) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        let (mut store, mut after) = (self.store.clone(), String::new());
        loop {
            let page = store
                .list_seals(ListSealsRequest { after_grant_id: after.clone() })
                .await?
                .into_inner()
                .items;
            if page.is_empty() || limit == 0 {
                return Ok(());
            }
            limit = limit.saturating_sub(page.len());
            let mut seals = HashMap::new();
            for item in page {
                let record: GrantRecord = required("record", item.record)?;
                after = record.grant.id.to_string();
                seals.extend(next(record, &item.seal).await?.map(|seal| (after.clone(), seal)));
            }
            if !seals.is_empty() {
                store.store_seals(StoreSealsRequest { seals }).await?;
            }
        }
    }
}
