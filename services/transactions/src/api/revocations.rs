//! For the issuer: the log of revocations.

use gatepass_model::{GrantId, Invalid};
use gatepass_proto::transactions::{self as pb, revocation_service_server::RevocationService};
use gatepass_server::Time;

use super::Reply;
use crate::{
    Context,
    store::{Ending, Grants, Mark, Marks, Revocations, Which},
};

const BATCHES_PER_CALL: usize = 20;
const MAX_RESTORED: usize = 250;
/// Nodes read numbers from JSON, which is exact only so far.
const MAX_NUMBER: i64 = 1 << 52;

pub struct RevocationLog(pub(crate) Context);

gatepass_rpc::serve!(RevocationService for RevocationLog {
    read_revocations: ReadRevocationsRequest -> ReadRevocationsResponse,
    restore_revocations: RestoreRevocationsRequest -> RestoreRevocationsResponse,
    end_any_grants: EndAnyGrantsRequest -> EndAnyGrantsResponse,
});

impl RevocationLog {
    pub async fn read_revocations(
        &self,
        pb::ReadRevocationsRequest { after, now, needs_latest }: pb::ReadRevocationsRequest,
    ) -> Reply<pb::ReadRevocationsResponse> {
        self.0.clock.hear("an issuer", now);
        let head = self.0.list.head().await?;
        let mut entries = match head.newest {
            Some(newest) if newest.number == after && !needs_latest => vec![(*newest).clone()],
            None if after == 0 && !needs_latest => Vec::new(),
            _ => Revocations(self.0.database.reader()).from(after).await?,
        };
        let has_previous = entries.first().is_some_and(|first| first.number == after);
        let previous = has_previous.then(|| entries.remove(0));
        let Time { now, surely, .. } = self.0.clock.read();
        let awaits_issuer = head.awaits_issuer;
        Ok(pb::ReadRevocationsResponse { entries, previous, now, surely, awaits_issuer })
    }

    pub async fn restore_revocations(
        &self,
        pb::RestoreRevocationsRequest { entries, after, is_last }: pb::RestoreRevocationsRequest,
    ) -> Reply<pb::RestoreRevocationsResponse> {
        if entries.len() > MAX_RESTORED || after > MAX_NUMBER {
            return Err(
                Invalid::new("entries", "Send at most 250, after a number below 2^52.").into()
            );
        }
        let ended = entries.iter().filter(|entry| entry.ends_grant);
        let ids: Vec<GrantId> = ended.flat_map(|entry| entry.grant_id.parse()).collect();
        let why = "it had been ended before, and the database had lost that";
        let which = &[Which::AnyOf(&ids)];
        let ending = Ending::new(which, None, why);
        let grants_ended = self.0.ender().end(ending).await?.try_into().unwrap_or(u32::MAX);

        let db = self.0.database.write_many().await?;
        Revocations(&db).append(entries, after).await?;
        if is_last {
            Marks(&db).clear(Mark::Restored).await?;
        }
        db.commit().await?;
        self.0.list.try_update().await;
        Ok(pb::RestoreRevocationsResponse { grants_ended })
    }

    pub async fn end_any_grants(
        &self,
        _: pb::EndAnyGrantsRequest,
    ) -> Reply<pb::EndAnyGrantsResponse> {
        // Going client by client lets an index pass over those that have ended.
        let (grants, surely) = (Grants(self.0.database.reader()), self.0.clock.read().surely);
        let Some(client) = grants.any_client_to_end(surely).await? else {
            return Ok(pb::EndAnyGrantsResponse { grants_ended: 0, is_done: true });
        };
        let which = &[Which::Gateway(&client)];
        let (ending, mut total) = (Ending::new(which, None, "the sealing keys had leaked"), 0);
        for _ in 0..BATCHES_PER_CALL {
            let (count, is_last) = self.0.ender().end_batch(ending).await?;
            total += count;
            if is_last {
                break;
            }
        }
        Ok(pb::EndAnyGrantsResponse {
            grants_ended: total.try_into().unwrap_or(u32::MAX),
            is_done: false,
        })
    }
}
