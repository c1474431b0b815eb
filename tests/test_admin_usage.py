"""Usage by tenant and day: each thing counted once, on all nodes, and kept."""

import contextlib
import csv
import datetime
import io
import sqlite3
import time

import pytest

from harness.config import client_of, tenant
from harness.waiting import wait_for
from support import queued, tools
from support.admin import ADMIN, admin_of, usage_of, usage_rows
from support.held_job import HeldJob
from support.origin import Origin
from support.results import problem
from support.sessions import Session
from support.site import crash
from support.traffic import is_replay, keyed, submit, used

ACME = tenant("acme")
FETCH = "import urllib.request; urllib.request.urlopen('{}/zeros/50000').read()"


def days_ago(days):
    return str(datetime.datetime.now(datetime.UTC).date() - datetime.timedelta(days))


def test_jobs_traffic_and_money_are_counted_once_and_kept(any_site):
    with Origin() as origin:
        tenants = ADMIN, tenant("acme", egress=[origin.address])
        first = any_site.start(*tenants)
        second = any_site.start(*tenants) if any_site.redis else first
        one, two, url = client_of(first, "acme"), client_of(second, "acme"), f"http://{origin.address}"
        results = [submit(one, keyed("k")).json(), queued.result(two, queued.enqueue(two, "true"))]
        assert is_replay(submit(two, keyed("k")))
        results.append(two.run(FETCH.format(url), network={"allow": [origin.address]}))
        results.append(one.run("true", "bash", checker={"language": "bash", "code": "true"}))
        assert submit(one, language="none").status == 422
        counts = {"input_tokens": 1000, "output_tokens": 500}
        reservation = one.post("/v1/budget/reservations", {"model": "gpt-4o", **counts}).json()["id"]
        path = f"/v1/budget/reservations/{reservation}/settle"
        settled = two.post(path, counts | {"output_tokens": 7}).json()
        assert one.post(path, counts).status == 409

        runs = [result["usage"] for result in results] + [results[-1]["checker"]["usage"]]
        usage = usage_of(admin_of(first), "acme")
        assert usage == {
            "jobs": used(one),
            "cpu_ms": pytest.approx(sum(run["cpu_ms"] for run in runs), abs=0.01),
            "wall_ms": pytest.approx(sum(run["wall_ms"] for run in runs), abs=0.01),
            "session_ms": 0,
            "disk_mb_ms": 0,
            "egress_bytes": results[2]["network"]["bytes"],
            "tokens": 1007,
            "usd": settled["cost_usd"],
        }
        assert usage["jobs"] == 4 and usage["egress_bytes"] > 50_000

        tools.call(two, "http_request", url=f"{url}/zeros/2000")
    # The stop writes the tool's call, and the report before it has written the rest.
    second.stop()
    second.start()
    later = usage_of(admin_of(second), "acme")
    assert later["jobs"] == 5 and 2000 < later["egress_bytes"] - usage["egress_bytes"] < 3000


def test_a_session_counts_until_it_is_paused_and_its_disk_until_it_is_deleted(site):
    daemon = site.start(ADMIN, ACME)
    acme, admin = client_of(daemon, "acme"), admin_of(daemon)
    began = time.monotonic()
    with Session(acme, "bash", storage="disk", limits={"disk_mb": 16}) as session:
        opened = time.monotonic()
        session.run("true")
        started = acme.post(f"{session.path}/processes", {"command": "for i in {1..20000}; do :; done"})
        process = f"{session.path}/processes/{started.json()['pid']}"
        wait_for("the process to end", lambda: acme.get(process).json()["state"] == "exited", 30)
        pausing = time.monotonic()
        view = acme.post(f"{session.path}/pause", {}).json()
        paused = usage_of(admin, "acme")
        assert (pausing - opened) * 1000 - 1 <= paused["session_ms"] <= (time.monotonic() - began) * 1000
        assert paused["cpu_ms"] == pytest.approx(view["usage"]["cpu_ms"], abs=0.1)
        wait_for("the disk to count", lambda: usage_of(admin, "acme")["disk_mb_ms"] > paused["disk_mb_ms"])
    deleted = usage_of(admin, "acme")
    assert deleted["session_ms"] == paused["session_ms"]
    assert 16 * paused["session_ms"] <= deleted["disk_mb_ms"] <= 16 * (time.monotonic() - began) * 1000
    assert usage_of(admin, "acme") == deleted


def test_usage_outlasts_a_crash_while_redis_is_down(redis_site):
    daemon = redis_site.start(ADMIN, ACME)
    unsent = daemon.state_dir / "usage-unsent.json"
    with HeldJob(client_of(daemon, "acme")) as job:
        redis_site.redis.stop()
        assert job.release()["status"] == "ok"
    assert admin_of(daemon).get("/v1/admin/usage").status == 503
    crash(daemon)
    saved = unsent.read_bytes()
    redis_site.redis.start()
    # The second start is as after a crash between the store's confirmation and the file's removal.
    for _ in range(2):
        unsent.write_bytes(saved)
        daemon.start()
        assert usage_of(admin_of(daemon), "acme")["jobs"] == 1
        assert not unsent.exists()
        daemon.stop()


def plant(site, daemon, day):
    """Records one job of a tenant that is gone, on an earlier day."""
    if site.redis:
        site.redis.command("HSET", f"cordon:1:usage:{day}", "jobs:gone", 1)
        site.redis.command("SADD", "cordon:1:usage-days:all", day)
        return
    with contextlib.closing(sqlite3.connect(daemon.state_dir / "cordon.db")) as database, database:
        database.execute("INSERT INTO usage VALUES (?, 'gone', 1, 0, 0, 0, 0, 0, 0, 0)", [day])


def test_a_report_covers_the_days_that_are_asked_for_and_kept(any_site):
    names = ["=1+1", '@a,"b"', "a:b;-c", "é"]
    daemon = any_site.start(ADMIN, *map(tenant, names), usage={"keep": "10d"})
    admin = admin_of(daemon)
    assert usage_rows(admin) == []
    days = [days_ago(days) for days in (20, 3, 2, 1)]
    for day in days:
        plant(any_site, daemon, day)
    for name in names:
        assert submit(client_of(daemon, name)).status == 200

    assert [row["day"] for row in usage_rows(admin, tenant="gone")] == days[1:]
    assert [row["day"] for row in usage_rows(admin, **{"from": days[1], "to": days[2]})] == days[1:3]
    rows = usage_rows(admin)[3:]
    assert [row["tenant"] for row in rows] == names
    reply = admin.request("GET", "/v1/admin/usage", None, {"Accept": "application/json;q=0.5, Text/CSV"})
    assert reply.headers["Content-Type"].startswith("text/csv")
    cells = list(csv.DictReader(io.StringIO(reply.body.decode(), newline="")))[3:]
    assert [row.pop("tenant") for row in cells] == ["'=1+1", '\'@a,"b"', "a:b;'-c", "é"]
    for written, row in zip(cells, rows, strict=True):
        assert written.pop("day") == row["day"]
        assert {name: float(text) for name, text in written.items()} == {name: row[name] for name in written}


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("admin/usage?from=yesterday", "year-month-day"),
        ("admin/usage?to=2026-02-30", "year-month-day"),
        ("admin/usage?from=20260101", "year-month-day"),
        ("admin/usage?from=2026-01-02&to=2026-01-01", "swap them"),
        ("admin/usage?day=2026-01-01", "`day` is not a parameter of this route"),
        ("admin/usage?tenant=a&tenant=b", "`tenant` is given twice"),
        ("admin/jobs?limit=0", "from 1 to 1000"),
        ("admin/sessions?limit=many", "from 1 to 1000"),
        ("usage?tenant=x", "/v1/admin/usage"),
    ],
)
def test_a_bad_query_is_refused_in_plain_words(client, target, words):
    detail = problem(client.get(f"/v1/{target}"), 422)
    assert words in detail and "deserialize" not in detail
