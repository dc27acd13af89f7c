//! OA4MP's records, whichever store they came from, and what they mean here.

use std::collections::HashMap;

use gatepass_model::text::trim;
use gatepass_proto::registry::{GatewayDetails, GatewayStatus, ImportGatewayRequest};
use jiff::{Timestamp, civil::DateTime, tz::TimeZone};

use super::Note;

#[derive(Default)]
pub struct Store {
    pub clients: Vec<Record>,
    pub approvals: Vec<Record>,
    pub unreadable: Vec<Note>,
}

/// A row or a file. A field that is null or absent reads as empty.
pub struct Record {
    pub origin: String,
    pub fields: HashMap<String, String>,
}

impl Record {
    pub fn consumer_key(&self) -> &str {
        self.get("oauth_consumer_key")
    }

    /// Gives the request for this client, and what had to be guessed.
    pub fn to_request(
        &self,
        approvals: &[&Self],
        zone: &TimeZone,
    ) -> (ImportGatewayRequest, Vec<String>) {
        let mut warnings = Vec::new();
        let text = |name| self.get(name).to_owned();
        let mut name = text("name");
        if name.is_empty() {
            warnings.push("It has no name, so users will see its consumer key.".to_owned());
            self.consumer_key().clone_into(&mut name);
        }
        let proxy_limited = self.flag("proxy_limited").unwrap_or_else(|| {
            warnings
                .push("Its proxy_limited is neither true nor false, so it is limited.".to_owned());
            true
        });
        let created_at = self.time("creation_ts", zone);
        if created_at.is_none() && !self.get("creation_ts").is_empty() {
            warnings.push("Its creation_ts is not a date, so it is dated today.".to_owned());
        }
        let (status, decision) = decide(approvals, zone, &mut warnings);
        let request = ImportGatewayRequest {
            consumer_key: self.consumer_key().to_owned(),
            details: Some(GatewayDetails {
                name,
                home_url: text("home_url"),
                error_url: text("error_url"),
                email: text("email"),
            }),
            public_key: text("oauth_client_pubkey").into(),
            proxy_limited,
            created_at: created_at.map_or(0, Timestamp::as_second),
            status: status.into(),
            approver: decision.map(|row| row.get("approver").to_owned()).unwrap_or_default(),
            decided_at: decision
                .and_then(|row| row.time("approval_ts", zone))
                .map_or(0, Timestamp::as_second),
            dry_run: false,
        };
        (request, warnings)
    }

    /// Later versions of OA4MP add a `status`, which can only take an approval away.
    fn approves(&self) -> bool {
        self.flag("approved") == Some(true)
            && !["denied", "revoked"].contains(&&*self.get("status").to_lowercase())
    }

    fn get(&self, name: &str) -> &str {
        self.fields.get(name).map_or("", |value| trim(value))
    }

    /// Reads a boolean as Java, PostgreSQL and MySQL write it. MySQL's BIT is the byte itself.
    fn flag(&self, name: &str) -> Option<bool> {
        match &*self.get(name).to_lowercase() {
            "true" | "t" | "yes" | "y" | "1" | "\u{1}" => Some(true),
            "false" | "f" | "no" | "n" | "0" | "\0" | "" => Some(false),
            _ => None,
        }
    }

    fn time(&self, name: &str, zone: &TimeZone) -> Option<Timestamp> {
        let text = self.get(name);
        text.parse().ok().or_else(|| zone.to_timestamp(text.parse::<DateTime>().ok()?).ok())
    }
}

/// The latest row decides. A refusal wins wherever the order is in doubt.
fn decide<'a>(
    rows: &[&'a Record],
    zone: &TimeZone,
    warnings: &mut Vec<String>,
) -> (GatewayStatus, Option<&'a Record>) {
    let latest = |approves: bool| {
        let rows = rows.iter().filter(|row| row.approves() == approves);
        let dated = rows.map(|row| {
            (
                row.time("approval_ts", zone).unwrap_or(if approves {
                    Timestamp::MIN
                } else {
                    Timestamp::MAX
                }),
                *row,
            )
        });
        dated.max_by_key(|(time, _)| *time)
    };
    match (latest(true), latest(false)) {
        (Some((yes, row)), no) if no.is_none_or(|(no, _)| no < yes) => {
            (GatewayStatus::Approved, Some(row))
        }
        (Some((yes, _)), Some((no, row))) => {
            if yes == no || yes == Timestamp::MIN || no == Timestamp::MAX {
                warnings.push(
                    "Its approvals disagree, and their order is unknown, so it is not approved."
                        .to_owned(),
                );
            }
            (GatewayStatus::Revoked, Some(row))
        }
        (_, Some((_, row))) => match &*row.get("status").to_lowercase() {
            "denied" => (GatewayStatus::Rejected, Some(row)),
            "revoked" => (GatewayStatus::Revoked, Some(row)),
            _ => (GatewayStatus::Pending, Some(row)),
        },
        (_, None) => (GatewayStatus::Pending, None),
    }
}
