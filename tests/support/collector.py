"""An OTLP/HTTP collector on loopback, which decodes with OpenTelemetry's own message definitions."""

import base64
import re
import sys
from dataclasses import dataclass

from harness.daemon import REPO
from harness.waiting import wait_for
from support.upstream import Upstream

sys.path.append(str(REPO / ".venv/otlp"))

from google.protobuf.json_format import ParseDict
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

ID_DIGITS = {"traceId": 32, "spanId": 16, "parentSpanId": 16}


def as_protobuf_json(value):
    """Unlike Protobuf's JSON, OTLP's must have ids in hex, enumerations as numbers, and camel case."""
    if isinstance(value, list):
        return [as_protobuf_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    converted = {}
    for key, item in value.items():
        assert "_" not in key
        assert key not in ("kind", "code") or isinstance(item, int)
        if key in ID_DIGITS:
            assert re.fullmatch(f"[0-9a-f]{{{ID_DIGITS[key]}}}", item) and int(item, 16)
            converted[key] = base64.b64encode(bytes.fromhex(item)).decode()
        else:
            converted[key] = as_protobuf_json(item)
    return converted


def attributes(message):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in message.attributes}


@dataclass
class Span:
    name: str
    trace: str
    id: str
    parent: str
    kind: str
    state: str
    start: int
    end: int
    failed: bool
    attributes: dict
    resource: dict


def decode(request):
    assert (request.method, request.headers["Content-Type"]) == ("POST", "application/json")
    for batch in ParseDict(as_protobuf_json(request.json()), ExportTraceServiceRequest()).resource_spans:
        for span in (span for scope in batch.scope_spans for span in scope.spans):
            assert 0 < span.start_time_unix_nano <= span.end_time_unix_nano
            yield Span(
                name=span.name,
                trace=span.trace_id.hex(),
                id=span.span_id.hex(),
                parent=span.parent_span_id.hex(),
                kind=span.SpanKind.Name(span.kind),
                state=span.trace_state,
                start=span.start_time_unix_nano,
                end=span.end_time_unix_nano,
                failed=span.status.code == span.status.STATUS_CODE_ERROR,
                attributes=attributes(span),
                resource=attributes(batch.resource),
            )


class Collector(Upstream):
    def exports(self):
        return [request for request in list(self.seen) if request.path == "/v1/traces"]

    def spans(self):
        return [span for request in self.exports() for span in decode(request)]

    def server_span(self, reply):
        """Waits for the span of the request that got this reply."""
        wanted = reply.headers["X-Request-Id"]

        def find():
            return next((s for s in self.spans() if s.attributes.get("cordon.request_id") == wanted), None)

        return wait_for("the request's span", find)

    def children(self, parent, *names):
        """Waits for the span's children with these names, and gives all of its children by name."""

        def find():
            found = {s.name: s for s in self.spans() if (s.trace, s.parent) == (parent.trace, parent.id)}
            return found if found.keys() >= set(names) else None

        return wait_for(f"the spans {names}", find)

    def child(self, parent, name):
        return self.children(parent, name)[name]
