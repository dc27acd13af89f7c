//! One page of the log. There is no way to get one whose signature has not been checked.

use anyhow::{Context, Result, ensure};
use gatepass_ssh::sshsig;
use serde::Deserialize;
use ssh_key::public::KeyData;

pub struct Page(Content);

#[derive(Deserialize)]
pub struct Content {
    pub cluster: String,
    pub signed_at: i64,
    after: i64,
    pub last: i64,
    pub newest: i64,
    pub entries: Vec<Entry>,
}

#[derive(Deserialize)]
pub struct Entry {
    pub grant: Option<String>,
    pub ended: bool,
    pub lost_cluster: Option<String>,
    #[serde(default)]
    pub stop_jobs: bool,
    pub gateway: Option<Gateway>,
    pub until: i64,
    pub certificates: Vec<Certificate>,
}

#[derive(Deserialize)]
pub struct Gateway {
    pub digest: String,
    pub last_entry: i64,
}

#[derive(Deserialize)]
pub struct Certificate {
    pub serial: String,
    pub until: i64,
}

impl Page {
    /// `reached` is the number up to which the reader has every entry.
    pub fn verify(answer: &str, keys: &[KeyData], cluster: &str, reached: i64) -> Result<Self> {
        let (line, signature) = answer.split_at(answer.find('\n').map_or(0, |end| end + 1));
        sshsig::verify(keys, sshsig::REVOCATIONS, line.as_bytes(), signature)?;
        let content: Content = serde_json::from_str(line).context("it cannot be read")?;
        ensure!(content.cluster == cluster, "it is for the cluster {}", content.cluster);
        ensure!(
            content.after <= reached,
            "it leaves out the entries from {reached} to {}",
            content.after
        );
        Ok(Self(content))
    }
}

impl std::ops::Deref for Page {
    type Target = Content;

    fn deref(&self) -> &Content {
        &self.0
    }
}
