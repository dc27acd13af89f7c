//! Which alerts repeat an earlier one.

/// The most that are kept at once for a rule whose alerts are each news.
pub const MAX_DISTINCT: u64 = 50;

/// Whether two alerts of this rule that read differently tell of different things. With any other
/// rule, a later one only says that the same trouble goes on.
pub fn is_each_news(rule: &str) -> bool {
    ["bad_seal", "ledger_tampering", "revocations_lost", "clock"].contains(&rule)
}
