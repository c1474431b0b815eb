"""Signed links and preview hosts open one port of one session to a browser."""

import pytest

from harness.client import Client
from harness.config import client_of, key_of, tenant
from harness.daemon import StartError
from harness.waiting import wait_for
from support.listeners import keyless, listener
from support.ports import (
    DOMAIN,
    PORT,
    WebSocket,
    link_to,
    preview_headers,
    serving,
    start_server,
    without_key,
)
from support.results import problem
from support.sessions import Session
from support.site import Site, reload

TENANTS = tenant("acme"), tenant("other")


@pytest.fixture(scope="module")
def daemon():
    with Site() as site:
        yield site.start(*TENANTS)


@pytest.fixture(scope="module")
def session(daemon):
    return serving(client_of(daemon, "acme"))


@pytest.fixture(scope="module")
def previewing():
    with Site() as site:
        yield site.start(*TENANTS, sessions={"preview_domain": DOMAIN}, listener=[listener()])


@pytest.fixture(scope="module")
def previewed(previewing):
    return serving(client_of(previewing, "acme"))


def test_a_link_opens_the_port_in_a_sandbox(daemon, session):
    link, browser = link_to(session), without_key(daemon)
    reply = browser.request("PUT", f"{link.path}v1/run?a=1", b"x", {"Origin": "null"})
    assert reply.json()["target"] == "/v1/run?a=1"
    assert reply.headers["Content-Security-Policy"].startswith("sandbox ")
    assert reply.headers["Referrer-Policy"] == "no-referrer"
    with WebSocket(browser, f"{link.path}socket") as socket:
        assert socket.echoes()


def test_a_link_made_over_the_unix_socket_names_the_tcp_listener(daemon):
    with Session(Client(daemon.socket_path, key_of("acme")), "bash") as own:
        assert link_to(own).netloc == "{}:{}".format(*daemon.client.address)


def test_no_part_of_a_link_can_be_changed(daemon, session):
    token, browser = link_to(session).path.split("/")[3], without_key(daemon)
    with Session(client_of(daemon, "other"), "bash") as foreign:
        other_parts = link_to(foreign, PORT + 1, expires_in_ms=86_400_000).path.split("/")[3].split(".")
        for index, part in enumerate(other_parts):
            parts = token.split(".")
            parts[index] = part
            problem(browser.get(f"/v1/links/{'.'.join(parts)}/"), 403)
    for bad in (token[:-1], token.rsplit(".", 1)[0] + ".", "nonsense"):
        problem(browser.get(f"/v1/links/{bad}/"), 403)
    problem(browser.request("GET", session.path, headers={"X-Api-Key": token}), 401)


@pytest.mark.parametrize(
    "body", [{}, {"port": 0}, {"port": 1, "expires_in_ms": 0}, {"port": 1, "expires_in_ms": 2**63}]
)
def test_a_bad_request_for_a_link(session, body):
    problem(session.client.post(f"{session.path}/links", body), 422)


def test_a_link_expires(daemon, session):
    # Nothing listens there, so it gives 502 while it is valid, and no reply can be cut off half way.
    link = link_to(session, PORT + 1, expires_in_ms=100)
    wait_for("the link to expire", lambda: without_key(daemon).get(link.path).status == 403)


def test_a_link_outlasts_a_restart_but_not_its_tenant(site):
    own = site.start(*TENANTS)
    session = Session(client_of(own, "acme"), "bash", storage="disk", limits={"disk_mb": 16})
    link = link_to(session)
    own.stop()
    own.start()
    session.client = client_of(own, "acme")
    start_server(session)
    with WebSocket(without_key(own), f"{link.path}socket") as socket:
        assert socket.echoes()
        assert reload(own, site.config(tenant("other")))
        assert socket.has_ended()
    problem(without_key(own).get(link.path), 403)


def test_a_preview_link_becomes_a_cookie_that_the_server_never_sees(previewing, previewed):
    link, browser = link_to(previewed), without_key(previewing)
    assert link.hostname == f"{PORT}-{previewed.path.split('/')[-1]}.{DOMAIN}"
    reply = browser.request("GET", f"/page?a=1&{link.query}", headers={"Host": link.netloc})
    assert (reply.status, reply.headers["Location"]) == (307, "/page?a=1")
    assert "HttpOnly" in reply.headers["Set-Cookie"] and "Domain" not in reply.headers["Set-Cookie"]
    headers = preview_headers(browser, link)
    headers |= {"Cookie": f"own=1; {headers['Cookie']}", "Referer": link.geturl()}
    reply = browser.request("GET", "/page", headers=headers)
    assert reply.json()["headers"]["cookie"] == "own=1" and b"cordon_link" not in reply.body
    assert "Content-Security-Policy" not in reply.headers
    with WebSocket(browser, "/socket", headers | {"Origin": f"http://{link.netloc}"}) as socket:
        assert socket.echoes()


def test_a_preview_host_sets_cookies_for_itself_alone(previewing, previewed):
    browser = without_key(previewing)
    cookies = ["own=1; Path=/", f"wide=1; dOmain ={DOMAIN}", "cordon_link=1"]
    lines = ["HTTP/1.1 302 Go", "Location: https://login.test/", *(f"Set-Cookie: {each}" for each in cookies)]
    raw = "\r\n".join([*lines, "", ""]).encode()
    reply = browser.request("POST", "/raw", raw, preview_headers(browser, link_to(previewed)))
    assert reply.headers.get_all("Set-Cookie") == ["own=1; Path=/"]
    assert reply.headers["Location"] == "https://login.test/"


def test_a_preview_host_takes_its_tenants_key_and_has_no_api(previewing, previewed):
    host = {"Host": link_to(previewed).netloc.upper()}
    for path in ("/healthz", "/v1/sessions", "/openapi.json"):
        reply = previewed.client.request("GET", path, headers=host)
        assert reply.json()["target"] == path and previewed.client.key.encode() not in reply.body
        problem(previewed.client.request("GET", path, headers={"Host": f"www.{DOMAIN}"}), 404)
    problem(client_of(previewing, "other").request("GET", "/", headers=host), 404)
    for client in (without_key(previewing), *keyless(previewing)):
        problem(client.request("GET", "/healthz", headers=host), 401)


def test_a_cookie_serves_one_host_and_its_own_pages(previewing, previewed):
    link, browser = link_to(previewed), without_key(previewing)
    headers = preview_headers(browser, link)
    sibling = link_to(previewed, PORT + 1).netloc
    problem(browser.request("GET", "/", headers=headers | {"Host": sibling}), 401)
    problem(browser.request("GET", f"/?{link.query}", headers={"Host": sibling}), 403)
    for page in ({"Origin": f"http://{sibling}"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}):
        problem(browser.request("POST", "/", headers=headers | page), 403)
    navigation = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"}
    assert browser.request("GET", "/", headers=headers | navigation).status == 200


def test_a_preview_domain_must_be_a_name(site):
    with pytest.raises(StartError, match="no domain name"):
        site.start(*TENANTS, sessions={"preview_domain": f"*.{DOMAIN}"})
