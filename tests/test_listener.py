"""A `[[listener]]` serves one tenant with no key, but not to web pages; Basic auth carries a key."""

import base64

import pytest
from sandbox_fusion import RunCodeRequest, run_code

from harness.client import Client
from harness.config import client_of, key_of, tenant, to_toml
from support.cli import cordon
from support.listeners import keyless, listener
from support.peers import url_of
from support.results import problem
from support.site import Site, reload
from support.traffic import fetch, used

JOB = {"language": "python", "code": "print(1)"}
TENANTS = tenant("acme"), tenant("other")


@pytest.fixture(scope="module")
def served():
    first = listener(hosts=["Sandbox.internal", "exact.internal:81"], origins=["https://app.example"])
    with Site() as site:
        yield site.start(*TENANTS, listener=[first, listener("other")])


@pytest.mark.usefixtures("no_proxy")
def test_each_listener_is_its_tenants(served):
    for client, name in zip(keyless(served), ["acme", "other"], strict=True):
        before = used(client_of(served, name))
        reply = run_code(RunCodeRequest(**JOB), endpoint=url_of(client), max_attempts=1)
        assert reply.run_result.stdout == "1\n"
        assert used(client_of(served, name)) == before + 1


def test_a_key_changes_nothing_there_and_is_still_needed_elsewhere(served):
    assert fetch(Client(keyless(served)[0].address, key_of("other")), "/v1/usage")["tenant"] == "acme"
    for address in (served.client.address, served.socket_path):
        problem(Client(address, None).post("/run_code", JOB), 401)


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "127.0.0.1:8080"},
        {"Host": "[::1]:8080"},
        {"Host": "sandbox.INTERNAL:8080"},
        {"Host": "exact.internal:81"},
        {"Origin": "https://app.example", "Sec-Fetch-Site": "cross-site"},
        {"Host": "localhost:8080", "Origin": "http://localhost:8080"},
    ],
    ids=str,
)
def test_listed_names_and_origins_pass(served, headers):
    assert keyless(served)[0].post("/run_code", JOB, headers).json()["status"] == "Success"


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://page.example"},
        {"Origin": "null"},
        {"Origin": "http://app.example"},
        {"Origin": "https://app.example.page.example"},
        {"Host": "localhost:8080", "Origin": "http://localhost:3000"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "page.example"},
        {"Host": "page.example", "Origin": "http://page.example"},
        {"Host": "127.0.0.1.page.example"},
        {"Host": "exact.internal:82"},
        {"Host": ""},
    ],
    ids=str,
)
def test_what_a_page_could_send_is_refused(served, headers):
    client = keyless(served)[0]
    before = used(client)
    for route in ("/run_code", "/v1/run", "/v1/sandbox/run", "/mcp"):
        assert client.post(route, JOB | {"language": "python3"}, headers).status == 403, route
    assert client.request("GET", "/v1/usage", headers=headers).status == 403
    assert used(client) == before


def test_lists_belong_to_one_listener(served):
    headers = {"Host": "sandbox.internal"}
    assert "`hosts`" in keyless(served)[1].post("/run_code", JOB, headers).json()["detail"]
    assert client_of(served, "acme").post("/run_code", JOB, headers).status == 200


@pytest.mark.parametrize(
    "pair, status", [("anyone:{}", 200), (":{}", 200), ("{}:", 401), ("{}", 401), ("a:{}x", 401)]
)
def test_the_key_is_basic_auths_password(served, pair, status):
    headers = {"Authorization": f"basic {base64.b64encode(pair.format(key_of('acme')).encode()).decode()}"}
    assert Client(served.client.address, None).post("/run_code", JOB, headers).status == status


def test_a_reload_changes_the_tenant_but_not_the_addresses(site):
    daemon = site.start(*TENANTS, listener=[listener()])
    [client] = keyless(daemon)
    assert reload(daemon, site.config(*TENANTS, listener=[listener("other")]))
    assert not reload(daemon, site.config(*TENANTS))
    assert fetch(client, "/v1/usage")["tenant"] == "other"


def check(folder, **settings):
    (folder / "cordon.toml").write_text(
        to_toml({"tenant": list(TENANTS), "listener": [listener() | settings]})
    )
    return cordon("config", "check", "cordon.toml", cwd=folder)


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"tenant": "absent"}, "no [[tenant]]"),
        ({"listen": "8080"}, "no address"),
        ({"hosts": ["http://sandbox"]}, "no host name"),
        ({"hosts": ["*"]}, "no host name"),
        ({"origins": ["app.example"]}, "no origin"),
    ],
)
def test_a_mistake_is_explained(tmp_path, settings, cause):
    done = check(tmp_path, **settings)
    assert done.returncode == 1
    assert cause in done.stderr


@pytest.mark.parametrize("address, warned", [("0.0.0.0:8080", True), ("[::1]:8080", False)])
def test_an_address_off_loopback_is_warned_of(tmp_path, address, warned):
    done = check(tmp_path, listen=address)
    assert done.returncode == 0
    assert ("with no key" in done.stdout + done.stderr) == warned
