//! The checks on the issuer's certificate authorities.

use anyhow::{Result, anyhow};
use gatepass_issuer::{
    BackendError, Config, RetrieverRefusal,
    myproxy::{self, MyProxy},
};
use gatepass_server::Clock;

use super::Report;

const READ_ITS_LOG: &str = "Read that server's log, and check its `authorized_retrievers`, its PAM and its mapping of names to subjects.";

/// Asks each server alone, so that a broken one does not hide behind the others.
pub async fn check(issuer: &Config, user: Option<&str>, report: &mut Report) -> Result<()> {
    if issuer.builtin.is_some() {
        let advice = "Check the files in `[issuer.builtin]`.";
        // The directory checks the passwords then, and a wrong one would count towards a lock.
        let user = user.filter(|_| issuer.ldap.is_none());
        check_one("built-in CA", issuer, user, advice, report).await?;
    }
    let Some(all) = &issuer.myproxy else { return Ok(()) };
    for server in &all.servers {
        let name = format!("MyProxy at {}", server.host_port());
        let myproxy = myproxy::Config { servers: vec![server.clone()], ..all.clone() };
        let alone = Config { myproxy: Some(myproxy.clone()), ..issuer.clone() };
        let advice = "Start myproxy-server, let this host reach its port, and check that `issuer.myproxy.trust` has its CA and a fresh CRL.";
        if check_one(&name, &alone, user, advice, report).await? && myproxy.retriever.is_some() {
            let tried = MyProxy::new(&myproxy, &Clock::system())?
                .check_retriever(&user.unwrap_or("gatepass-doctor").parse()?)
                .await;
            let (result, advice) = explain_retriever(tried, user);
            report.check(&format!("retriever of {name}"), result, advice)?;
        }
    }
    Ok(())
}

/// Returns whether the CA could be reached.
async fn check_one(
    name: &str,
    config: &Config,
    user: Option<&str>,
    advice: &str,
    report: &mut Report,
) -> Result<bool> {
    let open = async {
        let ca = config.open(&Clock::system())?;
        ca.reach_token().await?;
        ca.probe().await.map(|()| ca)
    };
    let ca = match open.await {
        Ok(ca) => ca,
        Err(error) => return report.check(name, Err(error), advice).map(|()| false),
    };
    report.check(name, Ok("ready".to_owned()), advice)?;
    if let Some(user) = user {
        let (result, advice) = match ca.try_wrong_password(user.parse()?).await {
            Err(BackendError::WrongPassword) => {
                (Ok(format!("refuses a wrong password for {user}")), "")
            }
            Ok(()) => (
                Err(anyhow!("it ACCEPTS a wrong password for {user}")),
                "Anyone can be this user, so stop the issuer now. The server's `trusted_retrievers` must not match anonymous clients, and its PAM must check passwords.",
            ),
            Err(error) => (Err(error.into()), READ_ITS_LOG),
        };
        report.check(&format!("passwords of {name}"), result, advice)?;
    }
    Ok(true)
}

/// MyProxy turns away an unknown name before it shows whether it trusts the retriever. So without
/// a real user, a made-up name tests only the credential and the steps before that.
fn explain_retriever(
    tried: Result<(), BackendError>,
    user: Option<&str>,
) -> (Result<String>, &'static str) {
    let error = match (tried, user) {
        (Ok(()), _) => return (Ok("would issue without a password".to_owned()), ""),
        (Err(BackendError::Declined(_)), None) => {
            let detail = "may connect; add --user NAME to test whether it can renew";
            return (Ok(detail.to_owned()), "");
        }
        (Err(error), _) => error,
    };
    let advice = match error {
        BackendError::RetrieverRefused(RetrieverRefusal::PamRequired) => {
            "Set `pam sufficient` in myproxy-server.config. Until then, each renewal that is tried is a failed login for its user."
        }
        BackendError::RetrieverRefused(RetrieverRefusal::NotTrusted) => {
            "Add the subject of `issuer.myproxy.retriever` to `trusted_retrievers` and `default_trusted_retrievers` in myproxy-server.config."
        }
        BackendError::Declined(_) => "Give --user the name of an account that the server knows.",
        BackendError::Unreachable(_) => {
            "Check that `issuer.myproxy.retriever` is valid, and that the server trusts its CA."
        }
        _ => READ_ITS_LOG,
    };
    (Err(error.into()), advice)
}
