//! OA4MP's file store: a record to a file, in Java's Properties XML.

use std::{collections::HashMap, fs, path::Path};

use anyhow::{Context, Result, ensure};
use gatepass_config::files;
use roxmltree::{Document, ParsingOptions};

use super::{
    Note,
    records::{Record, Store},
};
use crate::output::causes;

pub fn read(root: &Path) -> Result<Store> {
    let (clients, approvals) =
        (root.join("clients/dataPath"), root.join("clientApprovals/dataPath"));
    ensure!(
        clients.is_dir(),
        "{} is not an OA4MP file store: it has no clients/dataPath",
        root.display()
    );
    let mut store = Store::default();
    (store.clients, _) = read_folder(&clients, &mut store.unreadable)?;
    if approvals.exists() {
        let damaged;
        (store.approvals, damaged) = read_folder(&approvals, &mut store.unreadable)?;
        // A damaged file may be the one that took an approval away, so it counts as a refusal.
        for key in store.clients.iter().map(Record::consumer_key).filter(|key| !key.is_empty()) {
            if damaged.iter().any(|text| names(text, key)) {
                let fields = HashMap::from([("oauth_consumer_key".to_owned(), key.to_owned())]);
                store.approvals.push(Record { origin: String::new(), fields });
            }
        }
    }
    Ok(store)
}

fn names(damaged: &str, consumer_key: &str) -> bool {
    damaged.split(['<', '>']).any(|piece| piece.trim() == consumer_key)
}

/// Gives the records, and the text of each file that is not one.
fn read_folder(folder: &Path, unreadable: &mut Vec<Note>) -> Result<(Vec<Record>, Vec<String>)> {
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut paths: Vec<_> = entries
        .with_context(|| format!("cannot read {}", folder.display()))?
        .iter()
        .map(fs::DirEntry::path)
        .collect();
    paths.sort();
    let (mut records, mut damaged) = (Vec::new(), Vec::new());
    for path in paths {
        let origin = path.display().to_string();
        match files::read_text(&path).and_then(|text| properties(&text)) {
            Ok(fields) => records.push(Record { origin, fields }),
            Err(error) => {
                damaged.extend(files::read_text(&path));
                unreadable.push(Note {
                    record: origin,
                    reason: gatepass_model::text::sentence(causes(&error)),
                });
            }
        }
    }
    Ok((records, damaged))
}

fn properties(text: &str) -> Result<HashMap<String, String>> {
    let text = text.trim_matches(|c: char| c.is_whitespace() || "\0\u{1a}\u{feff}".contains(c));
    ensure!(!text.is_empty(), "the file is empty");
    // The parser skips over the DOCTYPE. It has no way to fetch what that names.
    let document = Document::parse_with_options(
        text,
        ParsingOptions { allow_dtd: true, ..ParsingOptions::default() },
    );
    let document = document.context("the file is not XML")?;
    ensure!(
        document.root_element().has_tag_name("properties"),
        "the file is not Java's Properties XML"
    );
    let entries = document.root_element().children().filter(|node| node.has_tag_name("entry"));
    Ok(entries
        .filter_map(|entry| {
            Some((entry.attribute("key")?.to_lowercase(), entry.text()?.to_owned()))
        })
        .collect())
}
