//! `gatepass import oa4mp`

mod connect;
mod file_store;
mod records;
mod sql;

use std::{
    collections::{HashMap, HashSet},
    path::Path,
};

use anyhow::{Context, Result};
use clap::Subcommand;
use gatepass_model::text::printable;
use gatepass_proto::registry::{ImportGatewayRequest, import_service_client::ImportServiceClient};
use indicatif::ProgressBar;
use jiff::tz::TimeZone;
use records::{Record, Store};
use serde::Serialize;

use crate::{admin::Admin, output};

#[derive(Subcommand)]
pub enum Command {
    /// Read OA4MP's clients and approvals. It is safe to run twice, and sends no mail
    Oa4mp {
        /// The file store's folder, or a postgres:// or mysql:// URL
        #[arg(value_name = "PATH_OR_URL")]
        source: String,
        /// Say what would happen, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// The SQL schema of the tables [default: the connection's own if it has them, else oauth]
        #[arg(long)]
        schema: Option<String>,
        /// The zone of times that carry none, such as America/Chicago
        #[arg(long, value_name = "ZONE", default_value = "UTC")]
        time_zone: String,
    },
}

#[derive(Default, Serialize)]
struct Summary {
    dry_run: bool,
    imported: usize,
    /// How many of the imported gateways are approved.
    approved: usize,
    already_present: usize,
    skipped: Vec<Note>,
    warnings: Vec<Note>,
}

#[derive(Serialize)]
struct Note {
    /// The consumer key, or else the file or the row.
    record: String,
    reason: String,
}

pub async fn run(
    admin: &Admin,
    Command::Oa4mp { source, dry_run, schema, time_zone }: Command,
) -> Result<()> {
    let zone = if time_zone == "UTC" {
        TimeZone::UTC
    } else {
        TimeZone::get(&time_zone).context("--time-zone is not a known zone")?
    };
    let Store { clients, approvals, unreadable } = if source.contains("://") {
        sql::read(&source, schema.as_deref()).await?
    } else {
        file_store::read(Path::new(&source))?
    };
    let mut decisions: HashMap<&str, Vec<&Record>> = HashMap::new();
    for approval in &approvals {
        decisions.entry(approval.consumer_key()).or_default().push(approval);
    }

    let mut summary = Summary { dry_run, skipped: unreadable, ..Summary::default() };
    let (mut registry, mut seen) =
        (ImportServiceClient::new(admin.registry.clone()), HashSet::new());
    let progress = ProgressBar::new(clients.len() as u64);
    for (index, client) in clients.iter().enumerate() {
        progress.inc(1);
        // The bar draws only on a terminal.
        if progress.is_hidden() && index % 500 == 0 {
            eprintln!("Reading client {} of {}", index + 1, clients.len());
        }
        let key = client.consumer_key();
        let note = |reason| Note {
            record: if key.is_empty() { &client.origin } else { key }.to_owned(),
            reason,
        };
        if !key.is_empty() && !seen.insert(key) {
            summary.skipped.push(note(format!("{} repeats this consumer key.", client.origin)));
            continue;
        }
        let (request, mut warnings) =
            client.to_request(decisions.get(key).map_or(&[], Vec::as_slice), &zone);
        let approved = request.status() == gatepass_proto::registry::GatewayStatus::Approved;
        match registry.import_gateway(ImportGatewayRequest { dry_run, ..request }).await {
            Ok(answer) if answer.get_ref().already_present => summary.already_present += 1,
            Ok(answer) => {
                summary.imported += 1;
                summary.approved += usize::from(approved);
                warnings.extend(answer.into_inner().warnings);
                summary.warnings.extend(warnings.into_iter().map(note));
            }
            Err(status)
                if matches!(
                    status.code(),
                    tonic::Code::InvalidArgument | tonic::Code::OutOfRange
                ) =>
            {
                summary.skipped.push(note(status.message().to_owned()));
            }
            Err(status) => return Err(status.into()),
        }
    }
    progress.finish_and_clear();

    if !admin.output.json {
        for (label, notes) in [("warning", &summary.warnings), ("skipped", &summary.skipped)] {
            for Note { record, reason } in notes {
                output::line(&printable(&format!("{label}  {record}: {reason}")))?;
            }
        }
    }
    let Summary { imported, approved, already_present, .. } = summary;
    let verb = if dry_run { "Dry run, so nothing has changed. Would import" } else { "Imported" };
    let sentence = format!(
        "{verb} {imported} ({approved} approved). Already here: {already_present}. Skipped: {}.",
        summary.skipped.len()
    );
    admin.output.done(&serde_json::to_value(&summary)?, &sentence)
}
