//! A gateway that gets and uses grants.

use gatepass_model::{Scope, time::DAY};
use gatepass_proto::transactions::{
    ApplyUserActionRequest, ApprovalRequest, Authorization, Client, Code, Holder,
    ListRevokedSerialsRequest, OpenIssueRequest, Purpose, RecordCredentialRequest, RedeemRequest,
    Refresh, SignInForm, Tokens, UserAction,
    close_attempt_request::{Authenticated, Outcome},
    open_request::Sender,
    redeem_request::Proof,
    user_action::Kind,
};
use gatepass_secrets::token;
use gatepass_store::ServiceError;

use crate::harness::{BROWSER, GATEWAY, Harness, opening_for};

pub const EVERYTHING: &str = "openid edu.uiuc.ncsa.myproxy.getcert ssh offline_access";

pub fn holder(renewal_days: u32) -> Holder {
    let client = Client {
        consumer_key: GATEWAY.into(),
        address: "198.51.100.1".into(),
        ..Client::default()
    };
    Holder { client: Some(client), renewal_days }
}

pub fn by_code(code: &str) -> RedeemRequest {
    let code = Code { code: code.into(), code_verifier: "pkce".into(), ..Code::default() };
    RedeemRequest { holder: Some(holder(7)), proof: Some(Proof::Code(code)), check_first: false }
}

pub fn by_refresh(tokens: &Tokens, renewal_days: u32) -> RedeemRequest {
    let refresh = Refresh { refresh_token: tokens.refresh_token.clone(), scope: None };
    RedeemRequest {
        holder: Some(holder(renewal_days)),
        proof: Some(Proof::Refresh(refresh)),
        check_first: false,
    }
}

pub fn opening(tokens: &Tokens) -> OpenIssueRequest {
    OpenIssueRequest {
        holder: Some(holder(7)),
        access_token: tokens.access_token.clone(),
        lifetime_seconds: 43_200,
    }
}

pub fn for_ssh(tokens: &Tokens) -> RecordCredentialRequest {
    let OpenIssueRequest { holder, access_token, lifetime_seconds } = opening(tokens);
    RecordCredentialRequest {
        holder,
        access_token,
        lifetime_seconds,
        kind: "ssh".into(),
        ..Default::default()
    }
}

impl Harness {
    /// Signs in to the transaction `token`, and gives the verifier.
    pub async fn authenticate(&self, token: String) -> Result<String, ServiceError> {
        self.authenticate_as("alice", token).await
    }

    pub async fn authenticate_as(&self, name: &str, token: String) -> Result<String, ServiceError> {
        let claim =
            SignInForm { user: None, token, page_secret: token::secret(), username: name.into() };
        let outcome = Outcome::Authenticated(Authenticated::default());
        Ok(self.close(&self.attempt(&claim).await, &claim, outcome).await?.unwrap().verifier)
    }

    pub async fn begin(&self, purpose: Purpose, request: ApprovalRequest) -> String {
        let opening = opening_for(purpose, request, Sender::Address(BROWSER.into()));
        self.flow.open(opening.clone()).await.unwrap();
        opening.token
    }

    pub async fn code(&self, scope: &str) -> String {
        self.authenticate(self.ask_for(scope).await).await.unwrap()
    }

    /// Opens a request, and gives its token.
    pub async fn ask_for(&self, scope: &str) -> String {
        let authorization = Authorization {
            scope: Some(Scope::from_names(scope).into()),
            code_challenge: token::pkce_challenge("pkce"),
            renew_until: self.clock.now() + 7 * DAY,
            ..Authorization::default()
        };
        let request = ApprovalRequest {
            consumer_key: GATEWAY.into(),
            authorization: Some(authorization),
            ..Default::default()
        };
        self.begin(Purpose::Oauth2, request).await
    }

    pub async fn tokens(&self, request: RedeemRequest) -> Tokens {
        self.issuing.redeem(request).await.unwrap().tokens.unwrap()
    }

    pub async fn grant(&self, scope: &str) -> Tokens {
        self.tokens(by_code(&self.code(scope).await)).await
    }

    pub async fn revoked(&self) -> Vec<u64> {
        self.access
            .list_revoked_serials(ListRevokedSerialsRequest::default())
            .await
            .unwrap()
            .serials
    }

    pub async fn staff(&self, kind: Kind) {
        let action = Some(UserAction { kind: Some(kind), ..UserAction::default() });
        self.relay
            .apply_user_action(ApplyUserActionRequest { actor: "staff".into(), action })
            .await
            .unwrap();
    }
}
