"""An OTLP receiver over HTTP, decoding with OpenTelemetry's own messages."""

import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest


@dataclass
class Span:
    service: str
    name: str
    trace: bytes
    id: bytes
    parent: bytes
    attributes: dict
    failed: bool


def _plain(attributes):
    return {each.key: each.value.string_value for each in attributes}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if not self.server.awake.is_set():
            self.server.ignored += 1
            self.server.awake.wait()
            return
        assert self.path == "/v1/traces"
        self.server.take(body)
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Collector(ThreadingHTTPServer):
    """While `awake` is clear it takes requests and never answers them."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.bodies, self.spans, self.ignored, self.awake = [], [], 0, threading.Event()
        self.awake.set()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def take(self, body):
        self.bodies.append(body)
        for source in ExportTraceServiceRequest.FromString(body).resource_spans:
            service = _plain(source.resource.attributes)["service.name"]
            for span in (span for scope in source.scope_spans for span in scope.spans):
                ids = span.trace_id, span.span_id, span.parent_span_id
                failed = span.status.code == span.status.STATUS_CODE_ERROR
                self.spans.append(Span(service, span.name, *ids, _plain(span.attributes), failed))

    def trace_of(self, request_id):
        spans = list(self.spans)
        traces = {s.trace for s in spans if s.attributes.get("gatepass.request_id") == request_id}
        return [span for span in spans if span.trace in traces]

    def __exit__(self, *_):
        self.awake.set()
        self.shutdown()
        self.server_close()
