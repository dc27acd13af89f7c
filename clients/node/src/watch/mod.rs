//! `gatepass-node watch`. Each job has a thread, so that a slow disk or Slurm never holds up a closing.

mod connections;
mod follow;
mod labels;
mod leftovers;
mod report;
mod sessions;
mod socket;
mod sshd_files;

use std::{
    thread::{self, Thread},
    time::Duration,
};

use anyhow::{Context, Result};
use connections::Connections;
use follow::Freshness;
use parking_lot::{Mutex, RwLock};
use report::{Complaint, info};
use sessions::Sessions;
pub use socket::ask;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    block_on,
    config::Config,
    folders,
    log::{Journal, Known},
};

const TICK: Duration = Duration::from_secs(1);

/// What the threads share. None of them holds two locks at once, but for `known` as the inner one.
struct Watch {
    config: RwLock<Config>,
    known: RwLock<Known>,
    freshness: Mutex<Freshness>,
    connections: Mutex<Connections>,
    sessions: Mutex<Sessions>,
}

pub fn run() -> Result<()> {
    let config = Config::load()?;
    folders::create_all()?;
    let _lock = folders::lock()?.context("another `gatepass-node watch` or `init` is running")?;
    // A thread that died in silence would leave its job undone. The unit starts the program again.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
    let watch: &Watch = Box::leak(Box::new(Watch {
        config: config.into(),
        known: Journal::read()?.into(),
        freshness: Freshness::new().into(),
        connections: Mutex::default(),
        sessions: Sessions::load()?.into(),
    }));
    let listener = socket::listen()?;
    thread::spawn(move || socket::serve(watch, &listener));

    let (mut closer, mut files) = (connections::Closer::default(), sshd_files::Writer::default());
    let (mut leftovers, mut labeller) =
        (leftovers::Stopper::default(), labels::Labeller::default());
    let woken_by_news = [
        every(TICK, move || closer.close_ended(watch)),
        every(TICK, move || files.update(watch)),
        every(TICK, move || leftovers.stop(watch)),
    ];
    every(labels::EVERY, move || labeller.update(watch));
    every(TICK, move || follow::check_freshness(watch));

    info(&format!("following {}", watch.config.read().site));
    block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        tokio::select! {
            () = follow::follow(watch, || woken_by_news.iter().for_each(Thread::unpark)) => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        Ok(())
    })
}

/// Does the work now, after each pause, and whenever the thread is woken.
fn every(pause: Duration, mut work: impl FnMut() -> Result<()> + Send + 'static) -> Thread {
    let repeat = move || {
        let mut complaint = Complaint::default();
        loop {
            complaint.report(work());
            thread::park_timeout(pause);
        }
    };
    thread::spawn(repeat).thread().clone()
}
