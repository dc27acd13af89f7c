use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use gatepass_model::{
    ConsumerKey, Scope,
    oauth2::{AccessToken, RefreshToken},
    request::ApprovalRequest,
};
use gatepass_proto::{
    Reason,
    issuer::{
        GetCredentialRequest, GetSshCertificateRequest, GetUserInfoRequest, RedeemRequest,
        redeem_request::Proof, token_service_client::TokenServiceClient,
    },
    transactions::{Client, Code, Refresh, Tokens},
};
use gatepass_rpc::Channel;
use serde_json::Value;
use ssh_key::Certificate;
use tonic::Status;

use crate::site::{ADDRESS, KEY, PASSWORD, REDIRECT_URI, Site, reason};

const ANOTHER_KEY: &str =
    "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl";

fn computer() -> Client {
    Client {
        consumer_key: ConsumerKey::COMPUTERS.into(),
        address: ADDRESS.into(),
        ..Client::default()
    }
}

impl Site {
    fn tokens(&self) -> TokenServiceClient<Channel> {
        TokenServiceClient::new(self.issuer.clone())
    }

    async fn code(&self, token: &str, username: &str) -> Proof {
        let code = self.sign_in(token, username, PASSWORD).await.unwrap().verifier;
        Proof::Code(Code { code, redirect_uri: REDIRECT_URI.into(), ..Code::default() })
    }

    /// Gives the tokens and the ID token.
    async fn redeem(&self, proof: Proof) -> Result<(Tokens, String), Status> {
        let request = RedeemRequest { client: Some(computer()), proof: Some(proof) };
        let redeemed = self.tokens().redeem(request).await?.into_inner();
        Ok((redeemed.tokens.unwrap(), redeemed.id_token))
    }

    async fn grant(&self, request: ApprovalRequest, username: &str) -> Tokens {
        self.redeem(self.code(&self.open(request).await, username).await).await.unwrap().0
    }

    async fn certificate(
        &self,
        access_token: &str,
        cluster: &str,
        key: &str,
    ) -> Result<Certificate, Status> {
        let request = GetCredentialRequest {
            client: Some(computer()),
            access_token: access_token.into(),
            kind: "ssh".into(),
            cluster: cluster.into(),
            public_key: key.into(),
            lifetime_seconds: 0,
        };
        Ok(self.tokens().get_credential(request).await?.into_inner().credential.parse().unwrap())
    }
}

fn refresh(refresh_token: &str, scope: Option<&str>) -> Proof {
    let scope = scope.map(|names| Scope::from_names(names).into());
    Proof::Refresh(Refresh { refresh_token: refresh_token.into(), scope })
}

#[tokio::test]
async fn a_code_buys_tokens_and_an_id_token_once_and_its_second_use_ends_the_grant() {
    let site = Site::start().await;
    let code = site.code(&site.open(site.request("openid ssh:alpine")).await, "alice").await;
    let (tokens, id_token) = site.redeem(code.clone()).await.unwrap();
    let claims = BASE64_URL_SAFE_NO_PAD.decode(id_token.split('.').nth(1).unwrap()).unwrap();
    let claims: Value = serde_json::from_slice(&claims).unwrap();
    assert_eq!([&claims["sub"], &claims["nonce"]], ["alice", "the nonce"]);
    let user = GetUserInfoRequest { access_token: tokens.access_token };
    let info = site.tokens().get_user_info(user.clone()).await.unwrap().into_inner();
    assert_eq!(info.username, "alice");

    assert_eq!(reason(site.redeem(code).await), Reason::GrantInvalid);
    assert_eq!(reason(site.tokens().get_user_info(user).await), Reason::GrantInvalid);
}

#[tokio::test]
async fn an_access_token_buys_one_certificate_for_its_own_cluster_key_and_account() {
    let site = Site::start().await;
    let token = site.grant(site.request("ssh:alpine"), "alice").await.access_token;
    assert_eq!(reason(site.certificate(&token, "birch", KEY).await), Reason::ScopeMissing);
    assert_eq!(reason(site.certificate(&token, "alpine", ANOTHER_KEY).await), Reason::NotOffered);
    assert_eq!(site.certificate(&token, "", KEY).await.unwrap().valid_principals(), ["alice"]);
    assert_eq!(reason(site.certificate(&token, "alpine", KEY).await), Reason::GrantInvalid);

    let token = site.grant(site.request("ssh:alpine"), "root").await.access_token;
    assert_eq!(reason(site.certificate(&token, "alpine", KEY).await), Reason::NotOffered);
}

#[tokio::test]
async fn a_certificate_has_the_stricter_of_the_approved_terms_and_the_present_ones() {
    let site = Site::start().await;
    let mut request = site.request("ssh:alpine");
    for cluster in request.terms.clusters.values_mut() {
        let ssh = cluster.ssh.as_mut().unwrap();
        (ssh.permit_pty, ssh.permit_port_forwarding) = (false, true);
    }
    let token = site.grant(request, "alice").await.access_token;
    assert!(site.certificate(&token, "alpine", KEY).await.unwrap().extensions().is_empty());
}

#[tokio::test]
async fn a_refresh_may_narrow_the_scope_and_never_widen_it() {
    let site = Site::start().await;
    let first = site.grant(site.request("ssh:alpine ssh:birch offline_access"), "alice").await;
    let wider = site.redeem(refresh(&first.refresh_token, Some("ssh:alpine openid"))).await;
    assert_eq!(reason(wider), Reason::ScopeMissing);
    let narrow = site.redeem(refresh(&first.refresh_token, Some("ssh:birch"))).await.unwrap().0;
    let alpine = site.certificate(&narrow.access_token, "alpine", KEY).await;
    assert_eq!(reason(alpine), Reason::ScopeMissing);
    site.certificate(&narrow.access_token, "birch", KEY).await.unwrap();
}

#[tokio::test]
async fn tokens_work_with_their_prefixes_and_not_with_another_tokens_tag() {
    let site = Site::start().await;
    let first = site.grant(site.request("ssh:alpine offline_access"), "alice").await;
    let prefixed = RefreshToken::parse(&first.refresh_token).for_client();
    let second = site.redeem(refresh(&prefixed, None)).await.unwrap().0;
    let token = AccessToken::parse(&second.access_token);
    let forged = AccessToken { tag: AccessToken::parse(&first.access_token).tag, ..token.clone() };
    let refused = site.certificate(&forged.for_client(), "alpine", KEY).await;
    assert_eq!(reason(refused), Reason::GrantInvalid);
    site.certificate(&token.for_client(), "alpine", KEY).await.unwrap();
}

#[tokio::test]
async fn the_first_releases_method_spends_the_same_one_certificate() {
    let site = Site::start().await;
    let access_token = site.grant(site.request("ssh:alpine"), "alice").await.access_token;
    let request = GetSshCertificateRequest {
        client: Some(computer()),
        access_token: access_token.clone(),
        public_key: KEY.into(),
        lifetime_seconds: 0,
    };
    site.tokens().get_ssh_certificate(request).await.unwrap();
    assert_eq!(reason(site.certificate(&access_token, "", KEY).await), Reason::GrantInvalid);
}
