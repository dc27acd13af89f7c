//! For the issuer: where it keeps seals and checkpoints. For it and for staff: what those cover.

use gatepass_model::{Invalid, paging::MAX_PAGE_SIZE};
use gatepass_proto::{
    convert::required,
    transactions::{
        self as pb, audit_service_server::AuditService, list_seals_response::Item,
        seal_store_service_server::SealStoreService,
    },
};

use super::Reply;
use crate::{
    Context,
    store::{Checkpoints, Grants, Ledger},
};

/// With these, a reply stays within gRPC's 4 MB.
const MAX_HASHES: u32 = 10_000;
const MAX_CHECKPOINTS: u32 = 64;

pub struct SealStore(pub(crate) Context);

gatepass_rpc::serve!(SealStoreService for SealStore {
    list_seals: ListSealsRequest -> ListSealsResponse,
    count_seals: CountSealsRequest -> CountSealsResponse,
    store_seals: StoreSealsRequest -> StoreSealsResponse,
    add_checkpoint: AddCheckpointRequest -> AddCheckpointResponse,
});

impl SealStore {
    pub async fn list_seals(&self, request: pb::ListSealsRequest) -> Reply<pb::ListSealsResponse> {
        let grants = Grants(self.0.database.reader());
        // A nonce may be long, and is both in the record and in the seal.
        let page = grants
            .live_after(&request.after_grant_id, MAX_PAGE_SIZE / 2, self.0.clock.read().surely)
            .await?;
        let items = page
            .into_iter()
            .map(|stored| Item { record: Some(stored.record.into()), seal: stored.seal });
        Ok(pb::ListSealsResponse { items: items.collect() })
    }

    pub async fn count_seals(&self, _: pb::CountSealsRequest) -> Reply<pb::CountSealsResponse> {
        let (grants, unsealed) =
            Grants(self.0.database.reader()).count_seals(self.0.clock.read().surely).await?;
        Ok(pb::CountSealsResponse {
            grants: grants.unsigned_abs(),
            unsealed: unsealed.unsigned_abs(),
        })
    }

    pub async fn store_seals(
        &self,
        request: pb::StoreSealsRequest,
    ) -> Reply<pb::StoreSealsResponse> {
        let db = self.0.database.write_many().await?;
        for (id, seal) in request.seals {
            Grants(&db).store_seal(&id.parse()?, seal).await?;
        }
        db.commit().await?;
        Ok(pb::StoreSealsResponse {})
    }

    pub async fn add_checkpoint(
        &self,
        request: pb::AddCheckpointRequest,
    ) -> Reply<pb::AddCheckpointResponse> {
        let checkpoint = required("checkpoint", request.checkpoint)?;
        Ok(pb::AddCheckpointResponse {
            added: Checkpoints(self.0.database.writer()).add(checkpoint).await?,
        })
    }
}

pub struct Audit(pub(crate) Context);

gatepass_rpc::serve!(AuditService for Audit {
    list_entry_hashes: ListEntryHashesRequest -> ListEntryHashesResponse,
    list_checkpoints: ListCheckpointsRequest -> ListCheckpointsResponse,
});

impl Audit {
    pub async fn list_entry_hashes(
        &self,
        pb::ListEntryHashesRequest { after_id, limit }: pb::ListEntryHashesRequest,
    ) -> Reply<pb::ListEntryHashesResponse> {
        if !(1..=MAX_HASHES).contains(&limit) {
            return Err(Invalid::new("limit", "Ask for 1 to 10,000 entries.").into());
        }
        Ok(pb::ListEntryHashesResponse {
            entries: Ledger(self.0.database.reader()).hashes_after(after_id, limit).await?,
        })
    }

    pub async fn list_checkpoints(
        &self,
        pb::ListCheckpointsRequest { from_number, limit, heads_only }: pb::ListCheckpointsRequest,
    ) -> Reply<pb::ListCheckpointsResponse> {
        if limit > MAX_CHECKPOINTS {
            return Err(Invalid::new("limit", "Ask for at most 64 checkpoints.").into());
        }
        let store = Checkpoints(self.0.database.reader());
        let checkpoints = if heads_only {
            store.list_heads(from_number, limit).await?
        } else {
            store.list(from_number, limit).await?
        };
        Ok(pb::ListCheckpointsResponse { checkpoints, newest: store.newest_head().await? })
    }
}
