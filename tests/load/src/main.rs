//! The benchmark's load generator. It runs one phase on loopback, and prints its figures as JSON.

mod bare;
mod flow;
mod http;
mod measure;
mod renewal;
mod ssh;

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser};
use flow::Gateway;
use gatepass_pkix::CheckedCsr;
use gatepass_tls as tls;
use measure::{Laps, repeat};
use parking_lot::Mutex;
use rcgen::{CertificateParams, KeyPair, PKCS_RSA_SHA256};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use x509_parser::prelude::{FromDer, X509Certificate};

const WAITING_SIGN_INS: usize = 500;

#[derive(Args)]
struct Arguments {
    #[arg(long)]
    count: usize,
    #[arg(long)]
    concurrency: usize,
    /// The edge's port on localhost
    #[arg(long)]
    port: u16,
    #[arg(long)]
    edge_ca: PathBuf,
    #[arg(long)]
    consumer_key: String,
    #[arg(long)]
    key_file: PathBuf,
    /// The CA that must have signed each certificate
    #[arg(long)]
    user_ca: PathBuf,
    #[arg(long)]
    username: String,
    #[arg(long, env = "LOAD_PASSWORD")]
    password: String,
    #[arg(long, default_value_t = 0)]
    myproxy_port: u16,
    #[arg(long, default_value_t = 0)]
    myproxy_pid: i32,
}

#[derive(Parser)]
enum Phase {
    /// MyProxy alone
    Bare(Arguments),
    /// Whole five-request flows
    Flows(Arguments),
    /// The signed requests, as usual and then with MyProxy frozen and sign-ins waiting
    Frozen(Arguments),
    /// OAuth 2 renewals
    Renewals(Arguments),
    /// SSH certificates, as the JSON on standard input describes
    Ssh,
}

/// The user's key, which every request shares, and the check on what comes back for it.
struct Subject {
    request: CheckedCsr,
    ca: Vec<u8>,
}

impl Subject {
    fn new(arguments: &Arguments) -> Result<Self> {
        let request = CertificateParams::default()
            .serialize_request(&KeyPair::generate_for(&PKCS_RSA_SHA256)?)?;
        Ok(Self {
            request: CheckedCsr::from_der(request.der().to_vec())?,
            ca: tls::read_certificates(&arguments.user_ca)?[0].to_vec(),
        })
    }

    fn check(&self, der: &[u8]) -> Result<()> {
        ensure!(
            self.signed(der)?.public_key().raw == self.request.key().der(),
            "the certificate is for another key"
        );
        Ok(())
    }

    fn signed<'a>(&self, der: &'a [u8]) -> Result<X509Certificate<'a>> {
        let (certificate, ca) =
            (X509Certificate::from_der(der)?.1, X509Certificate::from_der(&self.ca)?.1);
        certificate.verify_signature(Some(ca.public_key()))?;
        ensure!(certificate.validity().is_valid(), "the certificate is not valid now");
        Ok(certificate)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let figures = match Phase::parse() {
        Phase::Bare(arguments) => {
            let (subject, client) = (Subject::new(&arguments)?, bare::Client::new(&arguments)?);
            repeat(arguments.count, arguments.concurrency, async |laps| {
                subject.check(&laps.time("exchange", client.get(subject.request.der())).await?)
            })
            .await
        }
        Phase::Flows(arguments) => {
            let gateway = Gateway::new(&arguments)?;
            repeat(arguments.count, arguments.concurrency, async |laps| {
                gateway.collect(laps, &gateway.approve(laps).await?).await
            })
            .await
        }
        Phase::Frozen(arguments) => {
            frozen(&Arc::new(Gateway::new(&arguments)?), &arguments).await?
        }
        Phase::Renewals(arguments) => renewal::run(&Gateway::new(&arguments)?, &arguments).await?,
        Phase::Ssh => ssh::run().await?,
    };
    println!("{figures}");
    Ok(())
}

async fn frozen(gateway: &Arc<Gateway>, arguments: &Arguments) -> Result<Value> {
    let untimed = Laps::default();
    let approved = Mutex::new(Vec::new());
    let prepared = repeat(2 * arguments.count, 16, async |laps| {
        gateway.approve(laps).await.map(|each| approved.lock().push(each))
    })
    .await;
    ensure!(prepared["failures"] == 0, "some sign-ins failed");
    let signed_requests = async |laps: &Laps| {
        gateway.initiate(laps).await?;
        let approval = approved.lock().pop().context("no approval is left")?;
        gateway.collect(laps, &approval).await
    };
    let mut forms = Vec::new();
    for _ in 0..WAITING_SIGN_INS {
        forms.push(gateway.load_page(&untimed, gateway.initiate(&untimed).await?).await?);
    }
    let usual = repeat(arguments.count, arguments.concurrency, &signed_requests).await;

    let myproxy = Pid::from_raw(arguments.myproxy_pid).context("give --myproxy-pid")?;
    kill_process(myproxy, Signal::STOP)?;
    let mut waiting = JoinSet::new();
    for form in forms {
        let gateway = Arc::clone(gateway);
        waiting.spawn(async move { gateway.sign_in(&Laps::default(), form).await.is_ok() });
    }
    // The figure is for sign-ins that wait, not for the burst of their TLS handshakes.
    tokio::time::sleep(Duration::from_secs(2)).await;
    let during = repeat(arguments.count, arguments.concurrency, &signed_requests).await;
    let answered = std::iter::from_fn(|| waiting.try_join_next()).count();
    kill_process(myproxy, Signal::CONT)?;
    waiting.join_all().await;
    Ok(json!({ "usual": usual, "frozen": during, "still_waiting": WAITING_SIGN_INS - answered }))
}
