"""E2B's control plane where it needs a configuration of its own, and sessions' deadlines."""

import json

import pytest

from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.waiting import wait_for
from support.cli import BINARY
from support.workspace import Workspace, body_of

EGRESS = ["*.a.invalid:443", "b.invalid"]
CONFIG = {
    "sessions": {"preview_domain": "preview.invalid", "memory_mb": 1200},
    "tenant": [
        tenant("acme", egress=EGRESS),
        tenant("small", limits={"memory_mb": 128}, policies=["default"], quota={"sessions": 1}),
    ],
}


@pytest.fixture(scope="module")
def daemon():
    with Daemon(BINARY, config=to_toml(CONFIG)) as own:
        yield own


@pytest.fixture
def acme(daemon):
    return client_of(daemon, "acme")


class Sandbox(Workspace):
    def __init__(self, client, path="/v2/sandboxes", **fields):
        self.access = body_of(client.post(path, {"templateID": "base", **fields}), 201)
        self.client, self.path = client, f"/v1/sessions/{self.access['sandboxID']}"

    def control(self, route, payload=None, method="POST"):
        return self.client.request(
            method, f"/sandboxes/{self.id}/{route}", json.dumps(payload or {}).encode()
        )

    def detail(self):
        return body_of(self.client.get(f"/sandboxes/{self.id}"))


def test_the_network_stays_within_the_tenants_list(acme):
    with Sandbox(acme) as sandbox:
        assert sandbox.access["domain"] == "preview.invalid"
        assert sandbox.described()["network"]["allow"] == EGRESS
        for rules, allowed in [
            ({"allow_internet_access": False}, []),
            ({"denyOut": ["0.0.0.0/0"], "allowOut": ["x.a.invalid"]}, ["x.a.invalid:443"]),
            ({"allowOut": ["*.invalid"]}, EGRESS),
            ({"allowOut": ["0.0.0.0/0"]}, EGRESS),
            ({"denyOut": ["0.0.0.0/0"]}, []),
        ]:
            assert sandbox.control("network", rules, "PUT").status == 204
            assert sandbox.described()["network"]["allow"] == allowed
        for host, status in ("c.invalid", 403), ("b.invalid:22", 403), ("192.0.2.0/24", 400):
            reply = sandbox.control("network", {"allowOut": [host]}, "PUT")
            assert (body_of(reply, status)["code"], reply.headers["Should-Retry"]) == (status, "false")


def test_a_tenant_has_its_own_sandboxes_within_its_own_limits(daemon, acme):
    small = client_of(daemon, "small")
    with Sandbox(small) as sandbox, Workspace(acme) as session:
        assert (sandbox.detail()["memoryMB"], sandbox.described()["policy"]) == (128, "default")
        reply = small.post("/v2/sandboxes", {"templateID": "base"})
        assert (reply.status, reply.headers["Should-Retry"]) == (429, "false")
        assert "sessions is 1" in body_of(sandbox.control("fork"), 201)[0]["error"]["message"]
        assert body_of(acme.get("/v2/sandboxes")) == []
        for each in sandbox, session:
            assert acme.request("DELETE", f"/sandboxes/{each.id}").status == 404


def test_older_sdks_pause_though_they_always_ask_to_keep_memory(acme):
    with Sandbox(acme, "/sandboxes", autoPause=True, autoPauseMemory=True, secure=True) as sandbox:
        assert sandbox.control("pause", {"memory": True}).status == 204
        assert sandbox.detail()["pauseMode"] == "filesystem"
        assert body_of(sandbox.control("connect", {"timeout": 600}), 201) == sandbox.access


def test_a_sandbox_with_no_process_gives_back_its_memory_grant(acme):
    sandboxes = [Sandbox(acme) for _ in range(4)]
    for sandbox in sandboxes:
        wait_for("room", lambda own=sandbox: own.tell("processes", {"command": "true"}).status == 201, 30)
    last = sandboxes[-1]
    last.start("setsid bash -c 'sleep 1; touch /work/done' >/dev/null 2>&1 &").ended()
    last.wait_for_file("done")
    assert [sandbox.delete().status for sandbox in sandboxes] == [204] * 4


def test_a_deadline_ends_a_session_that_is_in_use(acme):
    with Workspace(acme, lifetime_ms=600_000, on_deadline="pause") as session:
        described = session.described()
        assert described["deadline_at"] == described["expires_at"]
        assert session.patch(lifetime_ms=10**15).status == 422
        with session.start("sleep 600").events():
            body_of(session.patch(lifetime_ms=1))
            wait_for("the pause", lambda: session.described()["state"] == "paused")
        assert session.described()["deadline_at"] is None
        assert body_of(session.tell("resume"))["deadline_at"]
        session.tell("pause")
        body_of(session.patch(keep_paused_ms=1))
        wait_for("its end", lambda: acme.get(session.path).status == 404)


def test_a_restart_keeps_a_sandboxs_deadline(own_daemon):
    sandbox = Sandbox(own_daemon.client)
    before = sandbox.detail()
    own_daemon.stop()
    own_daemon.start()
    sandbox.client = own_daemon.client
    assert sandbox.detail() == before
    assert sandbox.control("timeout", {"timeout": 0}).status == 204
    wait_for("its end", lambda: sandbox.client.get(sandbox.path).status == 404)
