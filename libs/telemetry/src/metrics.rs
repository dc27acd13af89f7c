//! Prometheus metrics. Every label's values come from the code or the config, never a request.

use std::{path::Path, sync::LazyLock};

use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

type Labels<const N: usize> = [(&'static str, String); N];

struct Metrics {
    registry: Registry,
    requests: Family<Labels<3>, Counter>,
    durations: Family<Labels<2>, Histogram>,
    ready: Family<Labels<1>, Gauge>,
    ca_up: Family<Labels<1>, Gauge>,
    directory_up: Family<Labels<1>, Gauge>,
    radius_up: Family<Labels<1>, Gauge>,
    sweep_held: Gauge,
    swept: Gauge,
    expiry: Family<Labels<1>, Gauge>,
    mail_waiting: Gauge,
    token_up: Family<Labels<1>, Gauge>,
    tampering: Family<Labels<1>, Counter>,
    ledger_signed: Gauge,
    revoked: Gauge,
    clock_doubted: Gauge,
}

static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let mut all = Metrics {
        registry: Registry::with_prefix("gatepass"),
        requests: Family::default(),
        durations: Family::new_with_constructor(|| {
            Histogram::new(exponential_buckets(0.001, 2.5, 13))
        }),
        ready: Family::default(),
        ca_up: Family::default(),
        directory_up: Family::default(),
        radius_up: Family::default(),
        sweep_held: Gauge::default(),
        swept: Gauge::default(),
        expiry: Family::default(),
        mail_waiting: Gauge::default(),
        token_up: Family::default(),
        tampering: Family::default(),
        ledger_signed: Gauge::default(),
        revoked: Gauge::default(),
        clock_doubted: Gauge::default(),
    };
    let registry = &mut all.registry;
    registry.register(
        "requests",
        "Requests answered, by HTTP status or gRPC reason",
        all.requests.clone(),
    );
    registry.register("request_duration_seconds", "Time taken to answer", all.durations.clone());
    registry.register("ready", "Whether the component can do its job", all.ready.clone());
    registry.register("ca_up", "Whether the last exchange with a CA went well", all.ca_up.clone());
    registry.register(
        "certificate_expiry_timestamp_seconds",
        "When a certificate in use expires",
        all.expiry.clone(),
    );
    registry.register(
        "directory_up",
        "Whether the last exchange with a directory server went well",
        all.directory_up.clone(),
    );
    registry.register(
        "directory_sweep_held",
        "Whether the last sweep doubted a cause, and so ended no grant for it",
        all.sweep_held.clone(),
    );
    registry.register(
        "directory_swept_timestamp_seconds",
        "When a sweep last checked everyone and held nothing back, or 0",
        all.swept.clone(),
    );
    registry.register(
        "radius_up",
        "Whether a RADIUS server is taken to work",
        all.radius_up.clone(),
    );
    registry.register("mail_waiting", "Messages in the outbox", all.mail_waiting.clone());
    registry.register(
        "token_up",
        "Whether the last call to a PKCS#11 token went well",
        all.token_up.clone(),
    );
    registry.register(
        "tampering",
        "Signs that a store has been tampered with",
        all.tampering.clone(),
    );
    registry.register(
        "ledger_signed_timestamp_seconds",
        "When the whole ledger was last seen to be signed, or 0",
        all.ledger_signed.clone(),
    );
    registry.register(
        "revoked_certificates",
        "Serials on the revocation list",
        all.revoked.clone(),
    );
    registry.register(
        "clock_doubted",
        "Whether a clock has jumped, or two services' clocks disagree",
        all.clock_doubted.clone(),
    );
    // A counter that first appears at 1 shows no increase.
    for rule in ["bad_seal", "ledger_tampering", "revocations_lost"] {
        drop(all.tampering.get_or_create(&[("rule", rule.to_owned())]));
    }
    all
});

pub fn request(component: &str, route: &str, outcome: &str, seconds: f64) {
    let (component, route) = (("component", component.to_owned()), ("route", route.to_owned()));
    METRICS.durations.get_or_create(&[component.clone(), route.clone()]).observe(seconds);
    METRICS.requests.get_or_create(&[component, route, ("outcome", outcome.to_owned())]).inc();
}

pub fn ready(component: &str, ready: bool) {
    METRICS.ready.get_or_create(&[("component", component.to_owned())]).set(ready.into());
}

pub fn ca_up(ca: &str, up: bool) {
    METRICS.ca_up.get_or_create(&[("ca", ca.to_owned())]).set(up.into());
}

pub fn directory_up(server: &str, up: bool) {
    METRICS.directory_up.get_or_create(&[("server", server.to_owned())]).set(up.into());
}

pub fn radius_up(server: &str, up: bool) {
    METRICS.radius_up.get_or_create(&[("server", server.to_owned())]).set(up.into());
}

/// `whole_at` is `None` for a sweep that was held.
pub fn directory_swept(whole_at: Option<i64>) {
    METRICS.sweep_held.set(whole_at.is_none().into());
    if let Some(time) = whole_at {
        METRICS.swept.set(time);
    }
}

pub fn certificate_expiry(file: &Path, not_after: i64) {
    METRICS.expiry.get_or_create(&[("file", escaped(&file.to_string_lossy()))]).set(not_after);
}

pub fn token_up(key: &str, up: bool) {
    METRICS.token_up.get_or_create(&[("key", escaped(key))]).set(up.into());
}

pub fn tampering(rule: &'static str) {
    METRICS.tampering.get_or_create(&[("rule", rule.to_owned())]).inc();
}

pub fn ledger_signed(at: i64) {
    METRICS.ledger_signed.set(at);
}

pub fn revoked_certificates(count: usize) {
    METRICS.revoked.set(count.try_into().unwrap_or(i64::MAX));
}

pub fn clock_doubted(is_doubted: bool) {
    METRICS.clock_doubted.set(is_doubted.into());
}

/// The encoder does not escape.
fn escaped(label: &str) -> String {
    label.escape_default().to_string().replace("\\u", "u").replace("\\'", "'")
}

pub fn mail_waiting(count: u64) {
    METRICS.mail_waiting.set(count.try_into().unwrap_or(i64::MAX));
}

pub fn render() -> Result<String, std::fmt::Error> {
    let mut text = String::new();
    encode(&mut text, &METRICS.registry).map(|()| text)
}
