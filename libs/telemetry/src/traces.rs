//! OpenTelemetry spans. Until [`export_to`] is called, all of this does nothing.

use std::{
    collections::HashMap,
    sync::OnceLock,
    time::{Duration, SystemTime},
};

use anyhow::{Context as _, Result};
use futures_util::future::Either;
use http::HeaderMap;
use opentelemetry::{
    Context, KeyValue,
    context::FutureExt,
    propagation::TextMapPropagator,
    trace::{Span, SpanKind, Status, TraceContextExt, Tracer, TracerProvider},
};
use opentelemetry_otlp::{SpanExporter, WithExportConfig};
use opentelemetry_sdk::{
    Resource,
    propagation::TraceContextPropagator,
    trace::{SdkTracer, SdkTracerProvider},
};
use url::Url;

const PARENT_HEADER: &str = "traceparent";
const TIMEOUT: Duration = Duration::from_secs(2);

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

/// Sends what is left when it is dropped.
pub struct Exporter(SdkTracerProvider);

/// Spans go out from a thread of their own, through a bounded queue that drops them when it is
/// full. So a dead collector slows nothing. Call this outside the async runtime.
pub fn export_to(collector: &Url, service: &str) -> Result<Exporter> {
    let base = collector.as_str().trim_end_matches('/').trim_end_matches("/v1/traces");
    let exporter = SpanExporter::builder().with_http().with_endpoint(format!("{base}/v1/traces"));
    let exporter = exporter.with_timeout(TIMEOUT).build().context("cannot export traces")?;
    let provider = SdkTracerProvider::builder()
        .with_resource(Resource::builder().with_service_name(service.to_owned()).build())
        .with_batch_exporter(exporter)
        .build();
    TRACER.get_or_init(|| provider.tracer("gatepass"));
    Ok(Exporter(provider))
}

impl Drop for Exporter {
    fn drop(&mut self) {
        if let Err(error) = self.0.shutdown_with_timeout(TIMEOUT) {
            tracing::warn!(%error, "the last traces were not sent");
        }
    }
}

/// The span that another component named in a call.
pub fn parent(headers: &HeaderMap) -> Context {
    let header = TRACER.get().and(headers.get(PARENT_HEADER)).and_then(|value| value.to_str().ok());
    header.map_or_else(Context::new, |value| {
        let carrier = HashMap::from([(PARENT_HEADER.to_owned(), value.to_owned())]);
        TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier)
    })
}

/// Names the current span in a call to another component.
pub fn pass_on(headers: &mut HeaderMap) {
    if TRACER.get().is_some() {
        let mut carrier = HashMap::<String, String>::new();
        TraceContextPropagator::new().inject(&mut carrier);
        if let Some(value) = carrier.get(PARENT_HEADER).and_then(|value| value.parse().ok()) {
            headers.insert(PARENT_HEADER, value);
        }
    }
}

/// Runs the serving of a request in a span.
pub fn serving<F: Future>(
    parent: &Context,
    route: &str,
    attributes: [(&'static str, &str); 2],
    work: F,
) -> impl Future<Output = F::Output> + use<F> {
    within(parent, SpanKind::Server, route, &attributes, work)
}

/// Runs an exchange with an outside server in a span.
pub fn calling<F: Future>(
    name: &str,
    server: &str,
    work: F,
) -> impl Future<Output = F::Output> + use<F> {
    within(&Context::current(), SpanKind::Client, name, &[("server.address", server)], work)
}

fn within<F: Future>(
    parent: &Context,
    kind: SpanKind,
    name: &str,
    attributes: &[(&'static str, &str)],
    work: F,
) -> impl Future<Output = F::Output> + use<F> {
    let Some(tracer) = TRACER.get() else { return Either::Left(work) };
    let attributes = attributes.iter().map(|&(key, value)| KeyValue::new(key, value.to_owned()));
    let span = tracer.span_builder(name.to_owned()).with_kind(kind).with_attributes(attributes);
    Either::Right(work.with_context(parent.with_span(span.start_with_context(tracer, parent))))
}

/// Says how the current span ended.
pub fn conclude(outcome: &str, failed: bool) {
    Context::map_current(|context| {
        if context.has_active_span() {
            context.span().set_attribute(KeyValue::new("gatepass.outcome", outcome.to_owned()));
            if failed {
                context.span().set_status(Status::error(""));
            }
        }
    });
}

/// Records a statement that has just run for a request. `sql` has placeholders, not values.
pub fn query(system: &'static str, sql: &str, elapsed: Duration) {
    let Some(tracer) = TRACER.get() else { return };
    let parent = Context::current();
    if parent.has_active_span() {
        let attributes = [
            KeyValue::new("db.system.name", system),
            KeyValue::new("db.query.text", sql.to_owned()),
        ];
        let span = tracer.span_builder(sql.split(' ').next().unwrap_or_default().to_owned());
        let span = span.with_kind(SpanKind::Client).with_attributes(attributes);
        span.with_start_time(SystemTime::now() - elapsed).start_with_context(tracer, &parent).end();
    }
}
