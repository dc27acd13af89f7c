use gatepass_model::time::DAY;
use gatepass_proto::{
    Reason,
    transactions::{
        ApprovalRequest, DenyRequest, Purpose, QueryLedgerRequest, TakeFindingsRequest,
        open_request::Sender, user_action::Kind,
    },
};
use gatepass_store::ServiceError;
use gatepass_transactions::Limits;

use crate::{
    harness::{Harness, fault, opening_for, reason},
    holder::{EVERYTHING, by_code, by_refresh, for_ssh},
};

impl Harness {
    /// Gets a user a new grant and up to `count` certificates for it, and says how many.
    async fn certificates(&self, user: &str, count: usize) -> usize {
        let code = self.authenticate_as(user, self.ask_for(EVERYTHING).await).await.unwrap();
        let mut tokens = self.tokens(by_code(&code)).await;
        for bought in 0..count {
            if let refused @ Err(_) = self.issuing.record_credential(for_ssh(&tokens)).await {
                assert_eq!(reason(refused), Reason::RateLimited);
                return bought;
            }
            tokens = self.tokens(by_refresh(&tokens, 7)).await;
        }
        count
    }

    async fn open_from(&self, address: &str) -> Result<String, ServiceError> {
        let opening = opening_for(
            Purpose::Account,
            ApprovalRequest::default(),
            Sender::Address(address.into()),
        );
        self.flow.open(opening.clone()).await.map(|_| opening.token)
    }
}

#[tokio::test]
async fn certificates_are_capped_with_revoked_ones_and_the_greedy_shut_out_nobody() {
    let [certificates_per_user, certificates_per_gateway] =
        [20, 32].map(|it: u32| it.try_into().unwrap());
    let h = Harness::with_limits(Limits {
        certificates_per_user,
        certificates_per_gateway,
        ..Limits::default()
    })
    .await;
    assert_eq!(h.certificates("alice", 15).await, 15);
    h.staff(Kind::EndGrantsOf("alice".into())).await;
    assert_eq!(h.certificates("Alice", 15).await, 5);
    assert_eq!(h.certificates("bob", 15).await, 12);
    assert_eq!(h.certificates("carol", 15).await, 10);
    h.clock.advance(DAY);
    assert_eq!(h.certificates("alice", 15).await, 15);
}

#[tokio::test]
async fn grants_are_capped_with_ended_ones() {
    let h = Harness::with_limits(Limits {
        grants_per_user: 2.try_into().unwrap(),
        ..Limits::default()
    })
    .await;
    h.code(EVERYTHING).await;
    h.staff(Kind::EndGrantsOf("alice".into())).await;
    h.code(EVERYTHING).await;
    let refused = fault(h.authenticate(h.ask_for(EVERYTHING).await).await);
    assert!(refused.message.starts_with("This user has 2 grants"), "{}", refused.message);
    h.authenticate_as("bob", h.ask_for(EVERYTHING).await).await.unwrap();
}

#[tokio::test]
async fn a_full_room_still_lets_a_newcomer_in_up_to_twice_its_size() {
    let h = Harness::with_limits(Limits {
        pending_per_gateway: 4.try_into().unwrap(),
        ..Limits::default()
    })
    .await;
    let mut admitted = Vec::new();
    for host in [1, 1, 1, 1, 1, 2, 2, 3, 4, 5, 6] {
        admitted.push(u8::from(h.open_from(&format!("2001:db8:{host}::1")).await.is_ok()));
    }
    assert_eq!(admitted, [1, 1, 1, 1, 0, 1, 0, 1, 1, 1, 0]);
}

#[tokio::test]
async fn one_network_can_add_only_so_many_denials_to_the_ledger_in_a_day() {
    let h = Harness::with_limits(Limits {
        pending_per_address: 999.try_into().unwrap(),
        ..Limits::default()
    })
    .await;
    let addresses =
        (0..505).map(|index| format!("2001:db8:0:{index:x}::1")).chain(["192.0.2.1".into()]);
    for address in addresses {
        let token = h.open_from(&address).await.unwrap();
        h.flow.deny(DenyRequest { token, address }).await.unwrap();
    }
    let newest =
        h.records.query_ledger(QueryLedgerRequest::default()).await.unwrap().entries.remove(0);
    assert_eq!((newest.id, &*newest.user_address), (501, "192.0.2.1"));
    let findings = h.relay.take_findings(TakeFindingsRequest::default()).await.unwrap().findings;
    assert_eq!(findings.iter().map(|it| &*it.rule).collect::<Vec<_>>(), ["strangers"]);
}
