//! Reads the log as it grows, and says so when it is stale or has gone backwards.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use gatepass_model::time;
use tokio::time::sleep;

use super::{
    TICK, Watch,
    report::{self, Complaint},
};
use crate::{
    config::Config,
    log::{Client, Journal, Page},
    now, output,
};

const MAX_WAIT_SECONDS: u32 = 25;
/// For a moment, one issuer may merely be behind another.
const BACKWARDS_AFTER: Duration = Duration::from_secs(10);
const TIDY_EVERY: Duration = Duration::from_mins(10);

pub struct Freshness {
    started: Instant,
    /// The issuer's time on the latest page that showed that we have the whole log.
    pub whole_at: Option<i64>,
    /// Why the last request did not show that.
    problem: Option<String>,
    was_stale: bool,
}

struct Follower<'a> {
    watch: &'a Watch,
    client: Option<(Config, Client)>,
    journal: Journal,
    journal_complaint: Complaint,
    tidied_at: Option<Instant>,
    /// Since when fresh pages have had a lower newest number than we have reached.
    behind_since: Option<Instant>,
    is_up_to_date: bool,
}

impl Freshness {
    pub fn new() -> Self {
        Self { started: Instant::now(), whole_at: None, problem: None, was_stale: false }
    }

    /// Returns `None` while the log is fresh.
    pub fn doubt(&self, stale_seconds: u32) -> Option<String> {
        let since = match self.whole_at {
            Some(at) if now().abs_diff(at) <= stale_seconds.into() => return None,
            Some(at) => format!("since {}", time::rfc3339(at)),
            None => "since `watch` started".to_owned(),
        };
        let why = self.problem.as_deref().unwrap_or("the site has not answered");
        Some(format!(
            "the log of revocations is stale, so grants that have ended {since} may still work here: {why}"
        ))
    }
}

/// It has a thread of its own, so that a request which hangs cannot keep it quiet.
pub fn check_freshness(watch: &Watch) -> Result<()> {
    let stale_seconds = watch.config.read().stale_seconds.get();
    let freshness = &mut *watch.freshness.lock();
    let is_starting = freshness.whole_at.is_none()
        && freshness.started.elapsed().as_secs() < stale_seconds.into();
    let doubt = freshness.doubt(stale_seconds).filter(|_| !is_starting);
    match (doubt, std::mem::replace(&mut freshness.was_stale, false)) {
        (Some(doubt), _) => {
            freshness.was_stale = true;
            bail!(doubt)
        }
        (None, true) => report::info("the log of revocations is fresh again"),
        (None, false) => {}
    }
    Ok(())
}

pub async fn follow(watch: &Watch, on_news: impl Fn()) {
    let mut follower = Follower {
        watch,
        client: None,
        journal: Journal::default(),
        journal_complaint: Complaint::default(),
        tidied_at: None,
        behind_since: None,
        is_up_to_date: false,
    };
    let mut complaint = Complaint::default();
    loop {
        let (began, before) = (Instant::now(), watch.known.read().last);
        let result = follower.read_page(&on_news).await;
        watch.freshness.lock().problem = result.as_ref().err().map(output::causes);
        complaint.report(result);
        if watch.known.read().last <= before {
            sleep(TICK.saturating_sub(began.elapsed())).await;
        }
    }
}

impl Follower<'_> {
    async fn read_page(&mut self, on_news: impl Fn()) -> Result<()> {
        let may_wait = std::mem::take(&mut self.is_up_to_date);
        let config = self.watch.config.read().clone();
        let stale_seconds = config.stale_seconds.get();
        let (_, client) = match self.client.take().filter(|(made_for, _)| *made_for == config) {
            Some(kept) => self.client.insert(kept),
            None => self.client.insert((config.clone(), Client::new(&config)?)),
        };
        let wait = if may_wait { (stale_seconds / 3).min(MAX_WAIT_SECONDS) } else { 0 };
        let reached = self.watch.known.read().last;
        let page = client.page_after(reached, wait).await?;
        self.take_in(&page, on_news)?;
        if now().abs_diff(page.signed_at) > stale_seconds.into() {
            let signed_at = time::rfc3339(page.signed_at);
            bail!(
                "its page was signed at {signed_at}, so the edge is replaying old ones, or a clock is wrong"
            );
        }
        if page.newest < reached {
            self.notice_backwards(page.newest, reached);
        } else if page.last.max(reached) >= page.newest {
            (self.is_up_to_date, self.behind_since) = (true, None);
            self.watch.freshness.lock().whole_at = Some(page.signed_at);
            self.tidy(page.signed_at)?;
        } else if page.last <= reached {
            bail!("the edge is holding back the entries from {reached} to {}", page.newest);
        }
        Ok(())
    }

    /// What is signed is true however old its page is. It is acted on before the disk is waited for.
    fn take_in(&mut self, page: &Page, on_news: impl Fn()) -> Result<()> {
        let news = self.watch.known.read().news_in(page);
        let line = (!news.is_empty()).then(|| Journal::line(&news)).transpose()?;
        self.watch.known.write().add(news);
        if let Some(line) = line {
            on_news();
            let kept =
                if self.journal.is_sound() { self.journal.append(&line) } else { self.rewrite() };
            self.journal_complaint.report(kept);
        }
        Ok(())
    }

    fn notice_backwards(&mut self, newest: i64, reached: i64) {
        if self.behind_since.get_or_insert_with(Instant::now).elapsed() > BACKWARDS_AFTER {
            report::error(&format!(
                "the log of revocations has gone backwards, from {reached} to {newest}; nothing is forgotten, and it is read again"
            ));
            (self.watch.known.write().last, self.behind_since) = (0, None);
        }
    }

    /// It goes by the earlier of the two clocks, so that one which is ahead unrevokes nothing.
    fn tidy(&mut self, signed_at: i64) -> Result<()> {
        if self.tidied_at.is_some_and(|at| at.elapsed() < TIDY_EVERY) {
            return Ok(());
        }
        self.tidied_at = Some(Instant::now());
        self.watch.known.write().forget_expired(now().min(signed_at));
        self.rewrite()
    }

    fn rewrite(&mut self) -> Result<()> {
        let line = Journal::line(&self.watch.known.read())?;
        self.journal.replace(&line)
    }
}
