//! The row, and which of its columns go with each purpose and each state.

use gatepass_model::{
    Invalid, Lifetime, address,
    ledger::ClientRef,
    origin::Origin,
    request::{AuthorizationRequest, CertificateRequest, DeviceCodes, Purpose},
    transaction::{Consent, State, Transaction},
};
use gatepass_proto::{
    convert::{missing, or_empty, or_zero, required},
    transactions as pb,
};
use gatepass_secrets::token;
use prost::Message;
use sea_orm::{ActiveValue::Set, entity::prelude::*};

#[derive(Clone, Debug, Default, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "transactions")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub token_hash: Vec<u8>,
    #[sea_orm(select_as = "bigint")]
    pub purpose: PurposeCode,
    pub consumer_key: String,
    pub gateway_name: String,
    pub gateway_address: String,
    /// Where a browser or a computer asked from, until a user has approved.
    pub origin: Option<String>,
    pub callback: String,
    pub certreq: Vec<u8>,
    /// The gRPC message of that name.
    #[sea_orm(column_name = "asked")]
    pub authorization: Vec<u8>,
    pub lifetime_seconds: i64,
    pub state: StateCode,
    #[sea_orm(select_as = "bigint")]
    pub failures: i64,
    pub attempt_id: Option<String>,
    pub salt: Vec<u8>,
    pub verifier_hash: Option<Vec<u8>>,
    pub access_token_hash: Option<Vec<u8>>,
    pub username: Option<String>,
    pub certificate: Option<String>,
    pub expires_at: i64,
    pub device_code_hash: Option<Vec<u8>>,
    pub user_code_hash: Option<Vec<u8>>,
    pub polled_at: i64,
    pub polled_by_basic_at: i64,
    pub seal: Option<Vec<u8>>,
    /// For a session on the user's own page, with spaces between them.
    pub projects: Option<String>,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "i64", db_type = "Integer")]
pub enum PurposeCode {
    Oauth1 = 1,
    Oauth2 = 2,
    #[default]
    Account = 3,
    Device = 4,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "String", db_type = "Text", rename_all = "snake_case")]
pub enum StateCode {
    #[default]
    Pending,
    SigningIn,
    Approved,
    Exchanged,
    Collected,
    Denied,
    Exhausted,
}

impl Model {
    pub fn new(
        token_hash: Vec<u8>,
        Transaction { purpose, expires_at, .. }: Transaction,
        origin: Option<&Origin>,
    ) -> Self {
        let row = Self {
            token_hash,
            consumer_key: or_empty(purpose.client().map(|client| &client.consumer_key)),
            gateway_name: or_empty(purpose.client().map(|client| &client.name)),
            origin: origin.map(|origin| origin.to_string()),
            callback: or_empty(purpose.callback()),
            lifetime_seconds: or_zero(purpose.lifetime()).into(),
            salt: token::random::<32>().into(),
            expires_at,
            ..Self::default()
        };
        match purpose {
            Purpose::Oauth1(request) => Self {
                purpose: PurposeCode::Oauth1,
                gateway_address: request.gateway_address.to_string(),
                certreq: request.der,
                ..row
            },
            Purpose::Oauth2(request) => Self {
                purpose: if request.device.is_some() {
                    PurposeCode::Device
                } else {
                    PurposeCode::Oauth2
                },
                device_code_hash: request
                    .device
                    .as_ref()
                    .map(|codes| codes.device_code_hash.clone()),
                user_code_hash: request.device.map(|codes| codes.user_code_hash),
                authorization: pb::Authorization::from(request.authorization).encode_to_vec(),
                ..row
            },
            Purpose::Account => Self { purpose: PurposeCode::Account, ..row },
        }
    }
}

/// The columns that a move to this state sets.
impl From<State> for ActiveModel {
    fn from(state: State) -> Self {
        let mut row = Self { attempt_id: Set(None), ..Self::new() };
        if let Some(Consent { username, verifier_hash }) = state.consent().cloned() {
            (row.username, row.verifier_hash) =
                (Set(Some(username.into())), Set(Some(verifier_hash)));
        }
        row.state = Set(match state {
            State::Pending { failures } => {
                row.failures = Set(failures.into());
                StateCode::Pending
            }
            State::SigningIn { attempt_id, .. } => {
                row.attempt_id = Set(Some(attempt_id));
                StateCode::SigningIn
            }
            State::Approved { chain_pem, .. } => {
                (row.certificate, row.origin) = (Set(chain_pem), Set(None));
                StateCode::Approved
            }
            State::Exchanged { access_token_hash, .. } => {
                row.access_token_hash = Set(Some(access_token_hash));
                StateCode::Exchanged
            }
            State::Collected { .. } => StateCode::Collected,
            State::Denied => StateCode::Denied,
            State::Exhausted => StateCode::Exhausted,
        });
        row
    }
}

impl TryFrom<Model> for Transaction {
    type Error = Invalid;

    fn try_from(row: Model) -> Result<Self, Invalid> {
        let gateway = || {
            Ok::<_, Invalid>(ClientRef {
                consumer_key: row.consumer_key.parse()?,
                name: row.gateway_name,
            })
        };
        let lifetime = || required("lifetime", Lifetime::from_seconds(row.lifetime_seconds));
        let purpose = match row.purpose {
            PurposeCode::Oauth1 => Purpose::Oauth1(CertificateRequest {
                gateway: gateway()?,
                gateway_address: address::parse(&row.gateway_address)?,
                callback: row.callback,
                der: row.certreq,
                lifetime: lifetime()?,
            }),
            PurposeCode::Oauth2 | PurposeCode::Device => Purpose::Oauth2(AuthorizationRequest {
                client: gateway()?,
                callback: row.callback,
                authorization: required(
                    "authorization",
                    pb::Authorization::decode(&*row.authorization).ok(),
                )?,
                max_lifetime: lifetime()?,
                device: row.device_code_hash.zip(row.user_code_hash).map(
                    |(device_code_hash, user_code_hash)| DeviceCodes {
                        device_code_hash,
                        user_code_hash,
                    },
                ),
            }),
            PurposeCode::Account => Purpose::Account,
        };

        let failures = row.failures.try_into().map_err(|_| missing("failures"))?;
        let consent = || {
            let (username, verifier_hash) =
                row.username.zip(row.verifier_hash).ok_or_else(|| missing("username"))?;
            Ok::<_, Invalid>(Consent { username: username.parse()?, verifier_hash })
        };
        let state = match row.state {
            StateCode::Pending => State::Pending { failures },
            StateCode::SigningIn => {
                State::SigningIn { attempt_id: required("attempt_id", row.attempt_id)?, failures }
            }
            StateCode::Approved => {
                State::Approved { consent: consent()?, chain_pem: row.certificate }
            }
            StateCode::Exchanged => State::Exchanged {
                consent: consent()?,
                chain_pem: required("certificate", row.certificate)?,
                access_token_hash: required("access_token_hash", row.access_token_hash)?,
            },
            StateCode::Collected => State::Collected { consent: consent()? },
            StateCode::Denied => State::Denied,
            StateCode::Exhausted => State::Exhausted,
        };
        Ok(Self { purpose, state, expires_at: row.expires_at })
    }
}
