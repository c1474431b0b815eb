"""With `sessions.forward`, any daemon on a Redis serves a session by passing its requests to the owner."""

import dataclasses
import os
import socket

import pytest

from harness.config import client_of, tenant
from harness.daemon import Daemon
from harness.redis import Redis
from support.certificates import EC, Pair
from support.cli import BINARY
from support.listeners import keyless, listener
from support.ports import (
    DOMAIN,
    WebSocket,
    link_to,
    port_path,
    preview_headers,
    serving,
    start_process,
    without_key,
)
from support.results import problem
from support.sessions import Session, read_until
from support.site import Site, reload

TENANTS = tenant("acme"), tenant("other"), tenant("lister")
FORWARD = {"forward": True}


@pytest.fixture(scope="module")
def fleet():
    with Redis() as redis, Site(redis) as site:
        yield site


@pytest.fixture(scope="module")
def home(fleet):
    return fleet.start(*TENANTS, sessions=FORWARD)


@pytest.fixture(scope="module")
def away(fleet):
    return fleet.start(*TENANTS, sessions=FORWARD | {"preview_domain": DOMAIN}, listener=[listener()])


@pytest.fixture(scope="module")
def session(home, away):
    """It is on `home`, and its client talks to `away`."""
    opened = serving(client_of(home, "acme"))
    opened.client = client_of(away, "acme")
    return opened


def test_runs_files_and_streams(session, away):
    assert session.run("echo hi")["stdout"] == "hi\n"
    content = os.urandom(2 << 20)
    assert session.file("PUT", "a", content).status == 204
    assert session.file("GET", "a").body == content
    with session.stream("echo early; until [ -e go ]; do sleep 0.02; done") as connection:
        assert b"event: stdout" in read_until(connection, b"early")
        session.file("PUT", "go", b"")
        read_until(connection, b"event: result")
    problem(client_of(away, "other").get(session.path), 404)
    problem(without_key(away).get(session.path), 401)


def test_a_repeated_request_is_replayed_by_the_owner(session):
    replies = [session.submit("echo $RANDOM", {"Idempotency-Key": "once"}) for _ in range(2)]
    assert replies[0].body == replies[1].body and replies[1].headers["Idempotent-Replayed"] == "true"


def test_ports_and_terminals(session):
    seen = session.client.get(port_path(session)).json()["headers"]
    assert [name for name in seen if name.startswith(("cordon", "authorization"))] == []
    with WebSocket(session.client, f"{port_path(session)}/socket") as echo:
        assert echo.echoes()
    process = start_process(session, command="read a; exit $a", pty={"cols": 80, "rows": 24})
    with WebSocket(session.client, f"{process}/terminal") as terminal:
        terminal.send("7\n")
        assert '"exit_code":7' in terminal.read_to_close()[2]


def test_links_and_preview_hosts(fleet, session, home, away):
    browser = without_key(away)
    assert browser.get(link_to(session).path).json()["target"] == "/"
    assert reload(home, fleet.config(*TENANTS, sessions=FORWARD | {"preview_domain": DOMAIN}))
    link = link_to(session)
    assert browser.request("GET", "/a", headers=preview_headers(browser, link)).json()["target"] == "/a"
    assert session.client.request("GET", "/b", headers={"Host": link.netloc}).json()["target"] == "/b"
    problem(browser.request("GET", f"/?{link.query[:-1]}", headers={"Host": link.netloc}), 403)


def test_a_keyless_listener_forwards_for_its_tenant(session, home, away):
    [client] = keyless(away)
    assert client.post(f"{session.path}/run", {"code": "echo hi"}).json()["stdout"] == "hi\n"
    assert b"cordon-forward" not in client.get(port_path(session)).body
    problem(client.request("GET", session.path, headers={"Origin": "null"}), 403)
    for guess in ("", "0" * 64):
        problem(
            without_key(home).request("GET", session.path, headers={"Cordon-Forwarding-Token": guess}), 401
        )


def test_the_list_has_every_daemons_sessions_in_pages(session, home, away):
    clients = [client_of(each, "lister") for each in (home, away, home)]
    opened = {Session(client, "bash", labels={"a": "b"}).path.split("/")[-1] for client in clients}
    Session(clients[0], "bash")
    for client in clients[:2]:
        first = client.get("/v1/sessions?label=a=b&limit=2").json()
        last = client.get(f"/v1/sessions?label=a=b&limit=2&after={first['next']}").json()
        assert (len(first["sessions"]), len(last["sessions"]), last["next"]) == (2, 1, None)
        assert {view["id"] for view in first["sessions"] + last["sessions"]} == opened
    [listed] = keyless(away)[0].get("/v1/sessions").json()["sessions"]
    assert session.path.endswith(listed["id"])
    guess = {"Cordon-Forwarding-Token": f"{b'acme'.hex()}.{'0' * 64}"}
    problem(without_key(home).request("GET", "/v1/sessions", headers=guess), 401)


def test_forwarding_over_tls_checks_the_certificate(redis_site, tmp_path):
    not_a_ca = [*EC, "-addext", "basicConstraints=critical,CA:FALSE"]
    pair = Pair(tmp_path / "tls", not_a_ca, names="DNS:localhost,IP:127.0.0.1")
    config = redis_site.config(*TENANTS, sessions=FORWARD)
    owner = redis_site.enter_context(Daemon(BINARY, config=config + pair.config))
    trusting = redis_site.enter_context(Daemon(BINARY, config=config, env={"SSL_CERT_FILE": str(pair.cert)}))
    doubting = redis_site.enter_context(Daemon(BINARY, config=config))
    own = Session(dataclasses.replace(client_of(owner, "acme"), tls=pair.context), "bash")
    assert link_to(own).scheme == "https"
    assert client_of(trusting, "acme").get(own.path).status == 200
    problem(client_of(doubting, "acme").get(own.path), 503)


def test_a_wrong_address_makes_no_loop(fleet, away):
    def session_advertised_at(address):
        server = {"advertise": "http://{}:{}".format(*address)}
        assert reload(owner, fleet.config(*TENANTS, server=server))
        return Session(client_of(owner, "acme"), "bash").path

    owner = fleet.start(*TENANTS)
    problem(client_of(away, "acme").get(session_advertised_at(away.client.address)), 421)
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        problem(client_of(away, "acme").get(session_advertised_at(not_listening.getsockname())), 503)
