"""Spans, as a collector gets them."""

import secrets
import threading

import pytest

from harness.client import Client
from harness.config import to_toml
from harness.daemon import Daemon
from harness.waiting import scaled, wait_for
from support import queued, tools
from support.cli import BINARY, cordon
from support.collector import Collector
from support.events import Events
from support.mcp_messages import NEW, run_request
from support.metrics import Metrics
from support.sessions import Session
from support.site import reload
from support.traffic import JOB, keyed, submit
from support.upstream import says

PARENT = "b7ad6b7169203331"
TRACE = "0af7651916cd43dd8448eb211c80319c"
SHOP_TOOL = 'description = "Asks"\nhttp = [{upstream = "shop", path = "/shop"}]'


def traced(trace=TRACE, flags="01"):
    return {"traceparent": f"00-{trace}-{PARENT}-{flags}"}


@pytest.fixture(scope="module")
def collector():
    with Collector() as server:
        yield server


@pytest.fixture(scope="module")
def daemon(collector, tmp_path_factory):
    headers = tmp_path_factory.mktemp("traces") / "headers"
    headers.write_text("# Ours\r\n\r\nAuthorization: Bearer a:b=\r\n x-team :blue \r\n", encoding="utf-16")
    tracing = {"endpoint": collector.url, "service_name": "sandbox", "headers_file": str(headers)}
    upstream = {"shop": {"url": collector.url}}
    with tools.with_tools({"shop": SHOP_TOOL}, tracing=tracing, upstream=upstream) as started:
        yield started


def test_a_job_continues_its_callers_trace_and_shows_none_of_its_content(daemon, collector):
    checker = {"language": "bash", "code": "echo canary"}
    code = '#include <stdio.h>\nint main() { puts("canary"); }'
    headers = traced() | {"tracestate": "a=1 , b@c=2"} | keyed("canary")
    reply = submit(daemon.client, headers, language="c", code=code, checker=checker, user="canary")
    result = reply.json()
    server = collector.server_span(reply)
    assert (server.name, server.kind, server.failed) == ("POST /v1/run", "SPAN_KIND_SERVER", False)
    assert (server.trace, server.parent, server.state) == (TRACE, PARENT, "a=1,b@c=2")
    assert server.attributes["http.response.status_code"] == 200
    assert server.resource["service.name"] == "sandbox"

    job = collector.child(server, "job")
    assert (job.attributes["cordon.job.id"], job.attributes["cordon.job.status"]) == (result["id"], "ok")
    order = ["queue", "compile", "run", "checker"]
    steps = collector.children(job, *order)
    assert sorted(steps, key=lambda name: steps[name].start) == order
    assert all(job.start <= step.start and step.end <= job.end for step in steps.values())
    assert (steps["run"].end - steps["run"].start) / 1e6 == pytest.approx(
        result["usage"]["wall_ms"], abs=0.01
    )

    line = f"request_id={reply.headers['X-Request-Id']} trace_id={TRACE}"
    wait_for("the job's line", lambda: line in daemon.log())
    for export in collector.exports():
        assert (export.headers["Authorization"], export.headers["X-Team"]) == ("Bearer a:b=", "blue")
        assert b"canary" not in export.body and daemon.key.encode() not in export.body


def test_an_invalid_traceparent_starts_a_new_trace(daemon, collector):
    invalid = [
        "",
        f"00-{TRACE}-{PARENT}",
        f"00-{TRACE}-{PARENT}-01-more",
        f"ff-{TRACE}-{PARENT}-01",
        f"00-{TRACE.upper()}-{PARENT}-01",
        f"00-{'0' * 32}-{PARENT}-01",
        f"00-{TRACE}-{'0' * 16}-01",
        f"00-{TRACE}-{PARENT}-+1",
        f"00-{TRACE[1:]}\xe9-{PARENT}-01",
    ]
    replies = [
        daemon.client.request("GET", "/v1/usage", headers={"traceparent": text, "tracestate": "a=1"})
        for text in invalid
    ]
    later_version = {"traceparent": f"01-{TRACE}-{PARENT}-03-more", "tracestate": "Not valid"}
    continued = collector.server_span(daemon.client.request("GET", "/v1/usage", headers=later_version))
    assert (continued.trace, continued.parent, continued.state) == (TRACE, PARENT, "")
    spans = [collector.server_span(reply) for reply in replies]
    assert {(span.parent, span.state) for span in spans} == {("", "")}
    assert len({span.trace for span in spans} - {TRACE}) == len(invalid)


def test_a_span_is_named_by_its_route_and_never_by_the_callers_text(daemon, collector):
    replies = {
        "GET /v1/jobs/{id}": Client(daemon.client.address, None).get("/v1/jobs/canary?canary"),
        "GET": daemon.client.get("/canary"),
        "HTTP": daemon.client.request("CANARY", "/canary"),
        "POST /v1/tools/{name}": tools.post(daemon.client, "canary"),
    }
    assert [collector.server_span(reply).name for reply in replies.values()] == list(replies)
    assert collector.child(collector.server_span(replies["POST /v1/tools/{name}"]), "execute_tool").failed
    assert not any(b"canary" in export.body.lower() for export in collector.exports())


def test_queued_streamed_and_session_work_stays_in_its_requests_trace(daemon, collector):
    client = daemon.client
    offered = queued.offer(client, "true")
    with Events(client, "/v1/run", JOB) as events:
        list(events)
    with Session(client, "bash") as session:
        in_session = session.submit("true")
    for reply, name in ((offered, "job"), (events.response, "job"), (in_session, "session run")):
        work = collector.child(collector.server_span(reply), name)
        assert collector.children(work, "queue", "run").keys() == {"queue", "run"}


def test_a_tool_call_over_mcp_has_a_span_above_its_job(daemon, collector):
    headers = {"Accept": "application/json, text/event-stream", "MCP-Protocol-Version": NEW}
    headers |= {"Mcp-Method": "tools/call", "Mcp-Name": "run_code"}
    reply = daemon.client.post("/mcp", run_request(1, "true", language="bash"), headers)
    assert reply.status == 200, reply.body
    tool = collector.child(collector.server_span(reply), "execute_tool run_code")
    assert collector.child(tool, "job").attributes["cordon.runtime"] == "bash"


@pytest.mark.parametrize("flags", ["00", "01"])
def test_an_upstream_gets_the_trace_and_only_a_sampled_one_is_exported(daemon, collector, flags):
    trace = secrets.token_hex(16)
    headers = traced(trace, flags) | {"tracestate": "a=1"}
    tools.result(daemon.client.post("/v1/tools/shop", {"arguments": {}}, headers))
    sent = [request.headers for request in collector.seen if request.path == "/shop"][-1]
    _, sent_trace, sent_parent, sent_flags = sent["traceparent"].split("-")
    assert (sent_trace, sent_flags, sent["tracestate"]) == (trace, flags, "a=1")
    # Spans are exported in the order of their ends.
    collector.server_span(daemon.client.get("/v1/usage"))
    names = {span.id: span.name for span in collector.spans() if span.trace == trace}
    if flags == "01":
        assert names[sent_parent] == "execute_tool shop"
    else:
        assert names == {}


def test_reloads_sampling_a_failing_collector_and_the_last_export():
    released = threading.Event()

    def stall(_):
        released.wait(scaled(60))
        return says({})

    def ask(headers):
        return daemon.client.request("GET", "/v1/usage", headers=headers)

    with Collector() as collector, Daemon(BINARY, config="version = 1") as daemon:
        ask(traced())
        assert reload(daemon, to_toml({"tracing": {"endpoint": collector.url, "sample_ratio": 0}}))
        ask({})
        sampled = collector.server_span(ask(traced()))
        assert collector.spans() == [sampled]
        wait_for("the answer", lambda: Metrics(daemon.client)("spans_exported_total") == 1)

        collector.on("/v1/traces", says(status=503), says({}))
        ask(traced())
        wait_for("the retry", lambda: Metrics(daemon.client)("spans_exported_total") == 2)
        assert len(collector.exports()) == 2

        collector.on("/v1/traces", says(status=401))
        ask(traced())
        wait_for("the loss", lambda: Metrics(daemon.client)("spans_dropped_total") == 1)
        wait_for("the warning", lambda: "401 Unauthorized; check tracing.endpoint" in daemon.log())
        assert len(collector.exports()) == 1

        collector.on("/v1/traces", stall)
        try:
            ask(traced())
            wait_for("the export to stall", collector.exports)
            assert submit(daemon.client, traced()).json()["status"] == "ok"
        finally:
            released.set()
        assert collector.server_span(ask(traced()))

        last = ask(traced())
        assert daemon.stop() == 0
        assert collector.server_span(last)


@pytest.mark.parametrize(
    ("settings", "headers", "said"),
    [
        ({"endpoint": "localhost:4318"}, "A: b", "give an OTLP/HTTP address"),
        ({"endpoint": "http://me:pw@127.0.0.1:1"}, "A: b", "no user or password"),
        ({"sample_ratio": 10}, "A: b", "from 0 to 1"),
        ({}, "A: b\nAuthorization=Bearer canary", "headers:2: write one header on each line"),
        ({}, "Content-Type: canary", "sets content-type itself"),
        ({}, "\n", "has no header"),
    ],
)
def test_a_mistake_in_the_settings_is_named(tmp_path, settings, headers, said):
    (tmp_path / "headers").write_text(headers)
    tracing = {"endpoint": "http://127.0.0.1:1", "headers_file": "headers"} | settings
    (tmp_path / "cordon.toml").write_text(to_toml({"tracing": tracing}))
    checked = cordon("config", "check", tmp_path / "cordon.toml")
    assert checked.returncode != 0 and said in checked.stderr and "canary" not in checked.stderr
