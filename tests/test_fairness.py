"""A tenant that uses all that it is allowed takes nothing that another tenant needs."""

import json
import os

import pytest

from harness.config import client_of, tenant
from harness.neighbours import PATIENT, QuietTenant, neighbours
from harness.noisy import NoisyTenant, holding_tunnels
from harness.waiting import wait_for
from support import host, tools
from support.cli import BINARY
from support.footprint import descriptor_count
from support.results import output
from support.sessions import Session
from support.traffic import fetch
from support.wire import Crowd, head, reply_on, with_news


@pytest.fixture
def shared():
    with neighbours(BINARY) as started:
        yield started


def test_every_call_of_a_quiet_tenant_succeeds_beside_a_noisy_one(shared, size):
    with NoisyTenant(shared) as noisy:
        for _ in range(size(2, 30)):
            for call in QuietTenant(shared).calls().values():
                call()
    print(dict(noisy.statuses))
    assert noisy.faults == []
    served = {load for load, status in noisy.statuses if status < 300}
    assert served >= {"jobs", "sessions", "proxy connections", "batches", "long polls", "large texts"}
    assert any(load == "uploads" for load, _ in noisy.statuses)
    assert noisy.statuses["sessions", 429] + noisy.statuses["sessions", 503] == 1
    breakers = fetch(shared.quiet, "/v1/status")["breakers"]
    assert all(breaker == {"state": "closed", "faults": 0} for breaker in breakers.values()), breakers


def test_proxy_connections_past_a_tenants_share_are_refused_and_reported(shared):
    network, code = {"allow": [shared.destination]}, holding_tunnels(shared.destination)
    gateway = host.gateway_of(shared.daemon.pid)
    # A tenant has a sixteenth of the descriptors, two for each connection. Here that is one session's 64.
    with Session(shared.noisy, network=network) as first, Session(shared.noisy, network=network) as second:
        assert " 200 " in output(first.run(code, **PATIENT))
        before = descriptor_count(gateway)
        result = second.run(code, **PATIENT)
        assert " 503 " in output(result)
        assert "share of outbound connections" in output(result)
        assert "retry-after: 1" in output(result).lower()
        (refused,) = result["network"]["refused"]
        assert (refused["destination"], result["network"]["reached"]) == (shared.destination, [])
        assert "share of outbound connections" in refused["reason"]
        assert descriptor_count(gateway) < before + 64

        post = f"head -c 1000000 /dev/zero | curl -s --data-binary @- http://{shared.destination}/"
        refusal = output(shared.noisy.run(post, "bash", network=network, limits=PATIENT))
        assert "share of outbound connections" in refusal

        quiet = QuietTenant(shared)
        quiet.job_with_network()
        quiet.http_tool()

        # An HTTP tool draws on the same share, and waits for it.
        call = json.dumps({"arguments": {"method": "GET", "url": f"http://{shared.destination}/"}}).encode()
        with Crowd() as crowd:
            request = head(shared.noisy, "POST", "/v1/tools/http_request", len(call)) + call
            waiting = crowd.join(shared.noisy.address, request)
            quiet.http_tool()
            assert not with_news([waiting])
            first.delete()
            assert tools.result(reply_on(waiting))["body"] == "hello"
        curl = f"curl -fsS http://{shared.destination}/"
        assert output(shared.noisy.run(curl, "bash", network=network, limits=PATIENT)) == "hello"


def test_two_tenants_with_all_their_proxy_connections_leave_some_for_a_third(shared):
    network, code = {"allow": [shared.destination]}, holding_tunnels(shared.destination)
    other = client_of(shared.daemon, "also-noisy")
    with Session(shared.noisy, network=network) as first, Session(other, network=network) as second:
        assert " 200 " in output(first.run(code, **PATIENT))
        assert " 503 " in output(second.run(code, **PATIENT))
        quiet = QuietTenant(shared)
        quiet.job_with_network()
        quiet.http_tool()


def test_small_texts_and_other_tenants_pass_a_backlog_of_large_texts(site):
    daemon = site.start(tenant("noisy"), tenant("quiet"))
    noisy, quiet = client_of(daemon, "noisy"), client_of(daemon, "quiet")
    # The first use compiles the rules.
    assert quiet.post("/v1/guard/output", {"text": "hello"}).status == 200
    assert quiet.post("/v1/guard/input", {"text": "hello"}).status == 200
    count = 12 * len(os.sched_getaffinity(0))
    body = json.dumps({"text": "Some words of no interest. " * 20_000}).encode()
    request = head(noisy, "POST", "/v1/guard/input", len(body)) + body
    with Crowd() as crowd:
        backlog = [crowd.join(noisy.address, request) for _ in range(count)]
        wait_for("the first large text", lambda: with_news(backlog), seconds=120)
        for client, text in [(quiet, "hello"), (noisy, "hello"), (quiet, "word " * 14_000)]:
            assert client.post("/v1/guard/output", {"text": text}).status == 200
        # In one line for all, the whole backlog would have gone first.
        assert len(with_news(backlog)) < count * 3 // 4
