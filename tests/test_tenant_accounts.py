"""Plans, suspension, and keys with names and expiry dates."""

import dataclasses
import datetime
import json

import pytest

from harness.config import client_of, key_of, rate, sha256, tenant, to_toml
from harness.daemon import Daemon
from harness.waiting import wait_for
from support.cli import BINARY, cordon
from support.listeners import keyless, listener
from support.results import problem
from support.site import reload
from support.workspace import audited

PLAN = {
    "quota": {"jobs_per_day": 50, "sessions": 2, "tokens_per_day": 1000},
    "user_quota": {"jobs_per_day": 5},
    "limits": {"memory_mb": 300, "processes": 70},
    "languages": ["bash"],
    "egress": ["example.invalid:443"],
    "rate": [rate(40), rate(7, category="guard")],
}
OWN = {
    "quota": {"jobs_per_day": 60},
    "limits": {"memory_mb": 400},
    "languages": ["bash", "python"],
    "egress": [],
    "rate": [rate(90)],
}
# Whatever the time of day, this is in the future, and soon enough for a warning.
SOON = datetime.datetime.now(datetime.timezone.utc).date() + datetime.timedelta(days=3)


def key(name, **settings):
    return {"name": name, "sha256": sha256(key_of(name)), **settings}


@pytest.fixture(scope="module")
def daemon():
    keys = [key("old", expires="2020-01-31"), key("soon", expires=str(SOON)), key("ci", expires="9999-12-31")]
    tenants = [
        tenant("boss", role="admin"),
        tenant("plain", plan="Pro"),
        tenant("special", plan="pro", **OWN),
        tenant("late", role="admin", suspended=True),
        tenant("keyed", key=keys),
    ]
    config = to_toml({"plan.pro": PLAN, "tenant": tenants, "listener": [listener("late")]})
    with Daemon(BINARY, config=config) as started:
        yield started


def submit(client, language="bash", **fields):
    return client.post("/v1/run", {"language": language, "code": "", **fields})


def test_a_tenant_has_the_limits_of_its_plan(daemon):
    plain = client_of(daemon, "plain")
    usage = plain.get("/v1/usage?user=ann").json()
    assert (usage["plan"], usage["quota"]["jobs_per_day"]["limit"]) == ("pro", 50)
    assert usage["user"]["quota"]["jobs_per_day"]["limit"] == 5
    assert "q=40" in submit(plain).headers["RateLimit-Policy"]
    assert "300" in problem(submit(plain, limits={"memory_mb": 400}), 400, 422)
    problem(submit(plain, "python"), 403)
    assert plain.get("/config_info").json()["allow_enable_network"]
    assert client_of(daemon, "boss").get("/v1/usage").json()["plan"] is None


def test_a_tenants_own_settings_win_key_by_key(daemon):
    special = client_of(daemon, "special")
    quota = special.get("/v1/usage").json()["quota"]
    assert (quota["jobs_per_day"]["limit"], quota["tokens_per_day"]["limit"]) == (60, 1000)
    reply = submit(special, "python", limits={"memory_mb": 400})
    assert reply.status == 200
    assert "q=90" in reply.headers["RateLimit-Policy"] and "q=40" not in reply.headers["RateLimit-Policy"]
    assert "70" in problem(submit(special, limits={"processes": 71}), 400, 422)
    assert not special.get("/config_info").json()["allow_enable_network"]
    guarded = [special.post("/v1/guard/wrap", {"tool": "a", "text": "b"}).status for _ in range(8)]
    assert guarded == [200] * 7 + [429]


def test_a_suspended_tenant_is_refused_on_every_protocol(daemon):
    routes = ["/v1/run", "/v1/sessions", "/mcp", "/v1/sandbox/run", "/submissions", "/run_code", "/sandboxes"]
    for client in (client_of(daemon, "late"), *keyless(daemon)):
        for reply in (client.get("/v1/admin/tenants"), *(client.post(route, {}) for route in routes)):
            assert reply.status == 403 and b"suspended" in reply.body, reply.body

    def refused():
        return [line for line in audited(daemon, "refusal") if line["tenant"] == "late"]

    assert wait_for("the refusal's audit line", refused)[0]["code"] == "forbidden"


def test_an_expired_key_is_told_so(daemon):
    assert '"old" expired at 2020-02-01T00:00:00Z' in problem(client_of(daemon, "old").get("/v1/usage"), 401)
    for name in ("soon", "ci", "keyed"):
        assert client_of(daemon, name).get("/v1/usage").json()["tenant"] == "keyed"
    for warnings in (daemon.log(), cordon("config", "check", daemon.config_path).stderr):
        assert '"old" of tenant "keyed" expired' in warnings
        assert '"soon" of tenant "keyed" expires soon' in warnings
        assert '"ci"' not in warnings


def test_an_admin_lists_tenants_without_their_hashes(daemon):
    reply = client_of(daemon, "boss").get("/v1/admin/tenants")
    listed = {each["name"]: each for each in reply.json()["tenants"]}
    assert list(listed) == ["boss", "keyed", "late", "plain", "special"]
    bare = {"name": sha256(key_of("plain"))[:8], "expires_at": None, "expired": False}
    assert listed["plain"] == {
        "name": "plain",
        "role": "user",
        "plan": "pro",
        "suspended": False,
        "keys": [bare],
    }
    assert listed["late"]["suspended"]
    assert {"name": "old", "expires_at": "2020-02-01T00:00:00Z", "expired": True} in listed["keyed"]["keys"]
    assert sha256(key_of("plain"))[:9].encode() not in reply.body


def test_a_pasted_key_works_until_it_expires_and_then_no_key_does():
    printed = cordon("key", "new", "--name", 'the "ci" key', "--expires", "2999-01-31").stdout
    _, secret, _, table = printed.split("\n\n")
    config = f'[[tenant]]\nname = "acme"\n{table}'
    with Daemon(BINARY, config=config) as own:
        client = dataclasses.replace(own.client, key=secret)
        assert client.get("/v1/usage").status == 200
        end = datetime.datetime.now(datetime.timezone(datetime.timedelta(hours=9))) + datetime.timedelta(
            seconds=2
        )
        assert reload(own, config.replace("2999-01-31", end.isoformat()))
        wait_for("the key to expire", lambda: client.get("/v1/usage").status == 401)
        assert r'"the \"ci\" key" expired' in problem(client.get("/v1/usage"), 401)
        for other in (own.client, dataclasses.replace(client, key=None)):
            problem(other.get("/v1/usage"), 401)


def test_key_new_checks_its_flags():
    made = json.loads(cordon("key", "new", "--json", "--name", "ci", "--expires", "2999-01-31").stdout)
    assert made == {
        "key": made["key"],
        "key_sha256": sha256(made["key"]),
        "name": "ci",
        "expires": "2999-01-31",
    }
    for flag, value, word in [
        ("--expires", "2020-01-01", "past"),
        ("--expires", "1/2/2999", "year-month-day"),
        ("--name", "", "1 to 64"),
    ]:
        done = cordon("key", "new", flag, value)
        assert (done.returncode, done.stdout) == (2, "") and word in done.stderr
