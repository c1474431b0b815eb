"""A server in a session is reached by path, and can neither see the key nor act on the API's origin."""

import base64
import json
import os

import pytest

from harness.client import connect
from harness.config import client_of, key_of, tenant
from support.listeners import keyless, listener
from support.ports import HANDSHAKE, PORT, WebSocket, port_path, serving, start_process, without_key
from support.results import problem
from support.sessions import read_until
from support.site import Site


@pytest.fixture(scope="module")
def daemon():
    with Site() as site:
        yield site.start(
            tenant("acme"), tenant("other"), tenant("guest", role="guest"), listener=[listener()]
        )


@pytest.fixture(scope="module")
def session(daemon):
    return serving(client_of(daemon, "acme"))


def reply_with(session, *lines, status="200 OK", body=""):
    """Has the server send exactly this reply."""
    raw = "\r\n".join([f"HTTP/1.1 {status}", *lines, "", body])
    return session.client.request("POST", f"{port_path(session)}/raw", raw.encode())


@pytest.mark.parametrize("method", ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"])
def test_any_method_is_passed_on_and_needs_the_key(daemon, session, method):
    path = f"{port_path(session)}/a%2Fb//c%20d?x=1&y=%26"
    seen = session.client.request(method, path, b"body", {"X-Own": "kept"}).json()
    assert (seen["method"], seen["target"], seen["body"]) == (method, "/a%2Fb//c%20d?x=1&y=%26", "body")
    assert seen["headers"]["x-own"] == "kept"
    assert seen["headers"]["x-forwarded-prefix"] == port_path(session)
    problem(without_key(daemon).request(method, path), 401)


def test_the_root_and_head(session):
    for end, target in [("", "/"), ("/", "/"), ("?a", "/?a")]:
        assert session.client.get(port_path(session) + end).json()["target"] == target
    reply = session.client.request("HEAD", port_path(session))
    assert (reply.status, reply.body) == (200, b"") and int(reply.headers["Content-Length"]) > 0


def test_refusals(daemon, session):
    problem(client_of(daemon, "other").get(port_path(session)), 404)
    problem(client_of(daemon, "guest").get(port_path(session)), 403)
    problem(session.client.request("CONNECT", port_path(session)), 405)
    for port in ("0", "65536", "http"):
        problem(session.client.get(f"{session.path}/ports/{port}/"), 422)
    closed = session.client.get(f"{session.path}/ports/{PORT + 1}/")
    problem(closed, 502)
    assert "Cordon-Port" not in closed.headers


def test_a_large_body_goes_both_ways(session):
    body = os.urandom(8 << 20)
    assert session.client.request("POST", f"{port_path(session)}/echo", body).body == body


def test_both_directions_stream_at_once(session):
    with open_chunked(session) as connection:
        for word in (b"first", b"again"):
            connection.sendall(b"5\r\n%s\r\n" % word)
            assert word in read_until(connection, word)


def open_chunked(session):
    connection = connect(session.client.address)
    head = f"POST {port_path(session)}/chunks HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n"
    connection.sendall(f"{head}X-Api-Key: {session.client.key}\r\n\r\n".encode())
    return connection


def test_a_websocket_lasts_until_its_session_ends(daemon):
    own = serving(client_of(daemon, "acme"))
    with WebSocket(own.client, f"{port_path(own)}/socket") as socket:
        assert socket.echoes()
        own.delete()
        assert socket.has_ended()


def test_the_server_sees_no_key_and_no_hop_by_hop_header(daemon, session):
    key = key_of("acme")
    basic = "Basic " + base64.b64encode(f"me:{key}".encode()).decode()
    others = {
        "Cookie": "a=b",
        "Proxy-Authorization": basic,
        "Connection": "X-Hop",
        "X-Hop": "1",
        "Upgrade": "h2c",
    }
    for given in ({"Authorization": f"Bearer {key}"}, {"X-Api-Key": key}, {"Authorization": basic}):
        seen = (
            without_key(daemon).request("GET", port_path(session), headers=given | others).json()["headers"]
        )
        forwarded = {"x-forwarded-host", "x-forwarded-prefix", "x-forwarded-proto"}
        assert set(seen) == {"host", "accept-encoding", "x-request-id", *forwarded}
        assert seen["host"] == f"localhost:{PORT}"


def test_a_reply_cannot_act_on_the_origin_or_pass_for_cordons(session):
    dropped = [
        "Set-Cookie",
        "Service-Worker-Allowed",
        "Clear-Site-Data",
        "Strict-Transport-Security",
        "Alt-Svc",
    ]
    dropped += ["WWW-Authenticate", "Access-Control-Allow-Origin", "Refresh", "NEL", "X-Accel-Redirect"]
    dropped += ["Cordon-State-Lost", "RateLimit", "Idempotent-Replayed", "Keep-Alive", "X-Hop"]
    replaced = ["Content-Security-Policy: sandbox allow-same-origin", "Cordon-Port: 1", "Connection: X-Hop"]
    lines = [f"{name}: 1" for name in [*dropped, "X-Own"]]
    reply = reply_with(session, *lines, *replaced, status="418 Teapot", body="tea")
    assert (reply.status, reply.body, reply.headers["X-Own"]) == (418, b"tea", "1")
    assert [name for name in dropped if name in reply.headers] == []
    [policy] = reply.headers.get_all("Content-Security-Policy")
    assert policy.startswith("sandbox ") and "allow-same-origin" not in policy
    assert reply.headers.get_all("Cordon-Port") == [str(PORT)]


@pytest.mark.parametrize(
    ("location", "path"),
    [
        ("/login?next=1", "/login?next=1"),
        ("next", "/next"),
        (f"http://localhost:{PORT}/a", "/a"),
        ("../../../pause", "/pause"),
        ("/%2e%2e/%2E%2e/pause", "/pause"),
        ("http://localhost/v1/run", "/v1/run"),
        ("{prefix}/a", "/a"),
    ],
)
def test_a_redirect_stays_beneath_the_port(session, location, path):
    reply = reply_with(session, f"Location: {location.format(prefix=port_path(session))}", status="307 Go")
    assert (reply.status, reply.headers["Location"]) == (307, port_path(session) + path)


@pytest.mark.parametrize("location", ["https://elsewhere.test/", "//elsewhere.test/", "/\\elsewhere.test/"])
def test_a_redirect_cannot_take_the_key_elsewhere(session, location):
    reply = reply_with(session, f"Location: {location}", status="302 Go")
    problem(reply, 502)
    assert "Location" not in reply.headers


def test_a_bad_head_is_a_502(session):
    problem(reply_with(session, "X-Large: " + "x" * 200_000), 502)
    problem(reply_with(session, status="no status"), 502)
    problem(reply_with(session, "Connection: Upgrade", "Upgrade: websocket", status="101 Unasked"), 502)


def test_a_false_length_and_trailers_are_dropped(session):
    lines = ["Content-Length: 1", "Transfer-Encoding: chunked", "Trailer: Set-Cookie"]
    reply = reply_with(session, *lines, body="3\r\nabc\r\n0\r\nSet-Cookie: a=b\r\n\r\n")
    assert reply.body == b"abc" and "Content-Length" not in reply.headers and "Trailer" not in reply.headers


def test_a_silent_server_is_given_up_on(site):
    own = serving(client_of(site.start(tenant("acme"), sessions={"port_timeout": "200ms"}), "acme"))
    reply = own.client.get(f"{port_path(own)}/silent")
    problem(reply, 502)
    assert "within 200ms" in reply.json()["detail"]


def test_a_keyless_listener_refuses_the_sessions_pages(daemon, session):
    [client] = keyless(daemon)
    terminal = start_process(session, command="cat", pty={"cols": 80, "rows": 24}) + "/terminal"
    for page in ({"Origin": "null"}, {"Origin": "http://elsewhere.test"}, {"Sec-Fetch-Site": "cross-site"}):
        problem(client.post(f"{session.path}/run", {"code": ":"}, page), 403)
        for path in (terminal, f"{port_path(session)}/socket"):
            problem(client.request("GET", path, headers=HANDSHAKE | page), 403)
    with WebSocket(client, f"{port_path(session)}/socket") as socket:
        assert socket.echoes()


def test_a_terminal_carries_bytes_both_ways_and_closes_with_the_exit(session):
    script = r"echo early; read a; read b; stty size; printf '\377%s\n' $a$b; exit 3"
    process = start_process(session, command=script, pty={"cols": 80, "rows": 24})
    with WebSocket(session.client, f"{process}/terminal?cols=100&rows=30") as socket:
        socket.read_until(b"early")
        socket.send("one\n")
        socket.send(b"two\n")
        output, code, reason = socket.read_to_close()
    assert b"30 100\r\n\xffonetwo" in output
    assert (code, json.loads(reason)) == (1000, {"exit_code": 3, "signal": None})


def test_leaving_a_terminal_leaves_its_process(session):
    process = start_process(session, command="cat", pty={"cols": 80, "rows": 24})
    with WebSocket(session.client, f"{process}/terminal") as socket:
        socket.send("before\n")
        socket.read_until(b"before")
    with WebSocket(session.client, f"{process}/terminal") as socket:
        socket.read_until(b"before")
        socket.send("\x03")
        assert json.loads(socket.read_to_close()[2])["signal"] == "SIGINT"


def test_a_terminal_needs_a_websocket_and_a_pty(session):
    process = start_process(session, command="cat", stdin=True)
    problem(session.client.get(f"{process}/terminal"), 422)
    problem(session.client.request("GET", f"{process}/terminal", headers=HANDSHAKE), 409)
    problem(session.client.request("GET", f"{session.path}/processes/99999/terminal", headers=HANDSHAKE), 404)
