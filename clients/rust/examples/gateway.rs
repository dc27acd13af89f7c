//! A gateway on the command line. Each step is a process of its own, and a file holds the state.
//!
//! ```text
//! export GATEPASS_URL=https://localhost:8443/oauth GATEPASS_CA_FILE=gatepass-dev/ca.pem
//! export GATEPASS_CONSUMER_KEY=gatepass-… GATEPASS_KEY_FILE=private.pem
//! gateway request STATE CALLBACK       # prints the URL for the browser
//! gateway collect STATE RETURNED_URL OUT
//! ```
//!
//! With the `/oauth2` URL, the steps are `authorize`, `finish`, `renew`, `certify` and `revoke`.
//! For clusters, give `authorize` its scopes in `GATEPASS_SCOPES`, and use these:
//!
//! ```text
//! gateway clusters STATE               # prints the list as JSON
//! gateway grant STATE RETURNED_URL     # prints the scope that was granted
//! gateway ssh STATE CLUSTER OUT        # writes a key and its certificate
//! gateway slurm STATE CLUSTER          # prints slurmrestd's URL and headers
//! ```
//!
//! For storage or an API, give `authorize` its audience in `GATEPASS_RESOURCES` too:
//!
//! ```text
//! gateway token STATE AUDIENCE SCOPES  # prints a token. SCOPES may be ""
//! ```

use std::{
    collections::BTreeMap, env, error::Error, fmt::Debug, fs, io::Write,
    os::unix::fs::OpenOptionsExt, time::Duration,
};

use gatepass_client::{Client, Options, SignatureMethod, SshKey, SshKeyType, oauth2};
use serde::{Serialize, de::DeserializeOwned};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[tokio::main]
async fn main() -> Result<()> {
    let setting = |name| env::var(name).map_err(|_| format!("set {name}"));
    let (url, id) = (setting("GATEPASS_URL")?, setting("GATEPASS_CONSUMER_KEY")?);
    let key = fs::read(setting("GATEPASS_KEY_FILE")?)?;
    let options = Options {
        ca_file: env::var_os("GATEPASS_CA_FILE").map(Into::into),
        signature_method: setting("GATEPASS_SIGNATURE")
            .map_or(Ok(SignatureMethod::RsaSha256), |name| name.parse())?,
        timeout: seconds("GATEPASS_TIMEOUT")?.unwrap_or(Options::default().timeout),
    };
    let one = Client::new(&url, &id, &key, options.clone())?;
    let two = oauth2::Client::new(&url, &id, &key, options)?;
    let ssh_key = chosen_ssh_key().await?;

    let arguments: Vec<_> = env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["request", state, callback] => {
            let pending = one.request_certificate(callback, seconds("GATEPASS_LIFETIME")?).await?;
            save(state, &pending)?;
            println!("{}", pending.url);
        }
        ["collect", state, returned, out] => {
            let returned = url::Url::parse(returned)?;
            let get =
                |name| returned.query_pairs().find(|(key, _)| key == name).unwrap_or_default().1;
            let credential = one
                .get_certificate(&load(state)?, &get("oauth_token"), &get("oauth_verifier"))
                .await?;
            eprintln!("{credential:?}");
            credential.write(out)?;
            println!("{}", credential.username);
        }
        ["authorize", state, redirect_uri] => {
            let all = [oauth2::GETCERT, oauth2::SSH, oauth2::OFFLINE_ACCESS].join(" ");
            let scopes = setting("GATEPASS_SCOPES").unwrap_or(all);
            let resources = setting("GATEPASS_RESOURCES").unwrap_or_default();
            let pending =
                two.request_authorization_for(redirect_uri, &words(&scopes), &words(&resources))?;
            save(state, &pending)?;
            println!("{}", pending.url);
        }
        ["finish", state, returned, out] => {
            fetch(&two, two.get_grant(&load(state)?, returned).await?, ssh_key, state, out).await?;
        }
        ["renew", state, out] => {
            let mut grant = load(state)?;
            two.renew(&mut grant).await?;
            fetch(&two, grant, ssh_key, state, out).await?;
        }
        ["certify", state, public_key] => {
            let grant = renewed(&two, state).await?;
            let (public_key, lifetime) =
                (fs::read_to_string(public_key)?, seconds("GATEPASS_LIFETIME")?);
            println!("{}", two.certify_ssh_key(&grant, &public_key, lifetime).await?);
        }
        ["revoke", state] => two.revoke(&load(state)?).await?,
        ref step => on_clusters(&two, step).await?,
    }
    Ok(())
}

async fn on_clusters(client: &oauth2::Client, step: &[&str]) -> Result<()> {
    let lifetime = seconds("GATEPASS_LIFETIME")?;
    match *step {
        ["clusters", _] => println!("{}", serde_json::to_string(&client.clusters().await?)?),
        ["grant", state, returned] => {
            let grant = client.get_grant(&load(state)?, returned).await?;
            save(state, &grant)?;
            println!("{}", grant.scope.join(" "));
        }
        ["ssh", state, cluster, out] => {
            client.exchange_for_ssh(&load(state)?, Some(cluster), lifetime).await?.write(out)?;
        }
        ["slurm", state, cluster] => {
            let token = client.exchange_for_slurm(&load(state)?, Some(cluster), lifetime).await?;
            eprintln!("{token:?}");
            let headers = BTreeMap::from(token.headers());
            println!(
                "{}",
                serde_json::json!({ "url": token.url, "headers": headers, "expires_at": token.expires_at })
            );
        }
        ["token", state, resource, scopes] => {
            let token = client
                .exchange_for_token(&load(state)?, resource, &words(scopes), lifetime)
                .await?;
            eprintln!("{token:?}");
            println!("{}", token.expose_token());
        }
        _ => return Err("expected one of the steps at the top of gateway.rs".into()),
    }
    Ok(())
}

async fn renewed(client: &oauth2::Client, state: &str) -> Result<oauth2::Grant> {
    let mut grant = load(state)?;
    client.renew(&mut grant).await?;
    save(state, &grant)?;
    Ok(grant)
}

async fn chosen_ssh_key() -> Result<Option<SshKey>> {
    if let Some(path) = env::var_os("GATEPASS_SSH_KEY_FILE") {
        return Ok(Some(SshKey::read(&fs::read(path)?)?));
    }
    let key_type = match env::var("GATEPASS_SSH_KEY_TYPE").as_deref() {
        Err(_) => return Ok(None),
        Ok("ed25519") => SshKeyType::Ed25519,
        Ok("ecdsa") => SshKeyType::Ecdsa,
        Ok("rsa") => SshKeyType::Rsa,
        Ok(_) => return Err("GATEPASS_SSH_KEY_TYPE must be ed25519, ecdsa or rsa".into()),
    };
    Ok(Some(SshKey::generate(key_type).await?))
}

async fn fetch(
    client: &oauth2::Client,
    mut grant: oauth2::Grant,
    ssh_key: Option<SshKey>,
    state: &str,
    out: &str,
) -> Result<()> {
    if let Some(key) = ssh_key {
        eprintln!("{key:?}");
        grant.set_ssh_key(&key);
    }
    // This comes first, so that the grant and its SSH key are kept even if what follows fails.
    save(state, &grant)?;
    let lifetime = seconds("GATEPASS_LIFETIME")?;
    let credential = client.get_certificate(&grant, lifetime).await?;
    credential.write(out)?;
    let ssh = client.get_ssh_certificate(&grant, lifetime).await?;
    ssh.write(format!("{out}.ssh"))?;
    eprintln!("{credential:?}\n{ssh:?}");
    println!("{}", grant.username);
    Ok(())
}

fn words(text: &str) -> Vec<&str> {
    text.split_whitespace().collect()
}

fn seconds(name: &str) -> Result<Option<Duration>> {
    Ok(env::var(name).ok().map(|text| text.parse()).transpose()?.map(Duration::from_secs))
}

fn save(path: &str, state: &(impl Serialize + Debug)) -> Result<()> {
    // The library's types print no secret, so they are safe to log.
    eprintln!("{state:?}");
    let mut file =
        fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    Ok(file.write_all(&serde_json::to_vec(state)?)?)
}

fn load<T: DeserializeOwned>(path: &str) -> Result<T> {
    Ok(serde_json::from_slice(&fs::read(path)?)?)
}
