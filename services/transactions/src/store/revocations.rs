//! The numbered log of ended grants and revoked certificates.
//!
//! Ending a grant only marks it. It is logged in a later commit, under one lock, so entries appear in
//! the order of their numbers. That also catches what a replica of an earlier release has ended.

use std::collections::BTreeMap;

use gatepass_database::{DbTransaction, delete_in_batches, serialize_on};
use gatepass_model::grant::SSH_SKEW;
use gatepass_proto::transactions::{Revocation, revocation::Certificate};
use prost::Message;
use sea_orm::{QueryOrder, QuerySelect, entity::prelude::*, sea_query::all};

use super::{Grants, SshCertificates};

const CERTIFICATES_PER_ENTRY: usize = 1000;
const ENTRIES_PER_PAGE: u64 = 500;
/// With this, a page stays within gRPC's 4 MB.
const CERTIFICATES_PER_PAGE: usize = 50_000;

pub struct Revocations<'a, C>(pub &'a C);

impl<C: ConnectionTrait> Revocations<'_, C> {
    /// Gives a page of the entries from this number on.
    pub async fn from(&self, number: i64) -> Result<Vec<Revocation>, DbErr> {
        let later = Entity::find().filter(Column::Number.gte(number)).order_by_asc(Column::Number);
        let (mut page, mut certificates) = (Vec::new(), 0);
        for entry in later.limit(ENTRIES_PER_PAGE).all(self.0).await?.into_iter().map(read) {
            certificates += entry.certificates.len();
            page.push(entry);
            if certificates >= CERTIFICATES_PER_PAGE {
                break;
            }
        }
        Ok(page)
    }

    pub async fn newest(&self) -> Result<Option<Revocation>, DbErr> {
        Ok(Entity::find().order_by_desc(Column::Number).one(self.0).await?.map(read))
    }

    pub async fn is_behind(&self) -> Result<bool, DbErr> {
        Ok(!Grants(self.0).unlogged().await?.is_empty()
            || !SshCertificates(self.0).unlogged().await?.is_empty())
    }

    /// The newest stays, since the next number must follow it.
    pub async fn sweep(&self, now: i64) -> Result<(), DbErr> {
        let Some(newest) = self.newest().await? else { return Ok(()) };
        let old = all![Column::Until.lt(now), Column::Number.lt(newest.number)];
        delete_in_batches::<Entity>(self.0, Column::Number, old).await
    }
}

impl Revocations<'_, DbTransaction> {
    /// Logs a batch of what has been ended or revoked.
    pub async fn catch_up(&self) -> Result<(), DbErr> {
        self.lock().await?;
        let (grants, certificates) = (Grants(self.0), SshCertificates(self.0));
        let ended = grants.unlogged().await?;
        let ids: Vec<_> = ended.iter().map(|(id, _)| id.clone()).collect();
        grants.mark_logged(&ids).await?;
        let mut of_ended = by_grant(certificates.of_grants(&ids).await?);
        let mut entries = Vec::new();
        for (id, end) in ended {
            let own = of_ended.remove(&id).unwrap_or_default();
            entries.extend(split(&id, Some(end + SSH_SKEW), &own));
        }

        let revoked = certificates.unlogged().await?;
        certificates.mark_logged(revoked.iter().map(|(_, it)| it.serial)).await?;
        entries.extend(by_grant(revoked).iter().flat_map(|(id, own)| split(id, None, own)));
        self.append(entries, 0).await
    }

    /// Gives the entries the next numbers that are above `after`. With none to add, it still takes the
    /// log past that number.
    pub async fn append(&self, mut entries: Vec<Revocation>, after: i64) -> Result<(), DbErr> {
        self.lock().await?;
        let newest = self.newest().await?.map_or(0, |entry| entry.number);
        if entries.is_empty() && newest < after {
            entries.push(Revocation::default());
        }
        let rows = (newest.max(after) + 1..).zip(entries).map(|(number, entry)| {
            let (until, entry) = (entry.until, Revocation { number: 0, ..entry }.encode_to_vec());
            ActiveModel::from(Model { number, until, entry })
        });
        Entity::insert_many(rows).exec_without_returning(self.0).await.map(drop)
    }

    pub async fn lock(&self) -> Result<(), DbErr> {
        serialize_on(self.0, b"revocations").await
    }
}

fn by_grant(certificates: Vec<(String, Certificate)>) -> BTreeMap<String, Vec<Certificate>> {
    let mut grouped = BTreeMap::<_, Vec<_>>::new();
    for (grant, certificate) in certificates {
        grouped.entry(grant).or_default().push(certificate);
    }
    grouped
}

/// Makes the entries for one grant. `grant_until` is set if it has ended.
fn split(grant: &str, grant_until: Option<i64>, certificates: &[Certificate]) -> Vec<Revocation> {
    let entry = |certificates: &[Certificate]| Revocation {
        number: 0,
        grant_id: grant.to_owned(),
        ends_grant: grant_until.is_some(),
        until: certificates.iter().map(|it| it.until).chain(grant_until).max().unwrap_or(0),
        certificates: certificates.to_vec(),
        ..Revocation::default()
    };
    if certificates.is_empty() {
        return vec![entry(&[])];
    }
    certificates.chunks(CERTIFICATES_PER_ENTRY).map(entry).collect()
}

/// One damaged entry must not stop all later ones. The issuer misses what it said, and gives that back.
fn read(Model { number, entry, .. }: Model) -> Revocation {
    Revocation { number, ..Revocation::decode(&*entry).unwrap_or_default() }
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "revocations")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    number: i64,
    until: i64,
    /// The gRPC message, with no number.
    entry: Vec<u8>,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
