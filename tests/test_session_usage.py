"""What a session does between its runs is metered, limited and reported."""

from pathlib import Path

from harness.config import client_of, tenant
from harness.waiting import wait_for
from support import host
from support.origin import Origin
from support.results import problem
from support.syscalls import NUMBER, calling
from support.traffic import used
from support.workspace import SPIN, Workspace, audited, body_of

BURN = "import time\nwhile time.process_time() < 0.3: pass"


def test_cpu_time_between_runs_is_charged_once_and_audited(site):
    daemon = site.start(tenant("acme", quota={"cpu_ms_per_day": 10**9}))
    session = Workspace(client_of(daemon, "acme"), user="ann")
    session.start(argv=["python3", "-c", BURN]).output()
    [record] = wait_for("the record", lambda: audited(daemon, "session_usage"))
    assert (record["id"], record["tenant"], record["user"]) == (session.id, "acme", "ann")
    assert record["cpu_ms"] >= 300
    assert session.result(":")["usage"]["cpu_ms"] < 300

    def is_charged():
        return abs(used(session.client, "cpu_ms_per_day") - session.described()["usage"]["cpu_ms"]) < 5

    wait_for("the charge to match", is_charged)


def test_a_spent_quota_stops_processes_and_leaves_the_files(site):
    client = client_of(site.start(tenant("acme", quota={"cpu_ms_per_day": 200})), "acme")
    session = Workspace(client)
    assert session.start(f"echo kept >file; {SPIN}").ended()["signal"] == "SIGKILL"
    assert used(client, "cpu_ms_per_day") >= 200
    assert "cpu_ms_per_day" in problem(session.tell("processes", {"command": ":"}), 429)
    assert session.file("GET", "/work/file").body == b"kept\n"


def test_waking_a_session_briefly_does_not_get_round_a_spent_quota(site):
    daemon = site.start(tenant("acme", quota={"cpu_ms_per_day": 200}))
    session = Workspace(client_of(daemon, "acme"))
    session.printed(
        f"(exec -a spinner bash -c '{SPIN}') & until [[ $(</proc/$!/cmdline) == spin* ]]; do :; done"
    )
    [spinner] = [pid for pid in host.descendants(daemon.pid) if host.argv(pid)[:1] == ["spinner"]]

    def has_ended_after_a_request():
        wait_for("the freeze", lambda: host.status(spinner).get("State", "T").startswith("T"))
        # It is refused if the session is stopped just then.
        session.ask("GET", "files")
        return not host.is_running(spinner)

    wait_for("the spinner to be stopped", has_ended_after_a_request, 30)


def test_a_tenants_busy_sessions_share_one_weight(site):
    daemon = site.start(tenant("many"), tenant("one"))
    for name in "many", "many", "one":
        Workspace(client_of(daemon, name)).start(argv=["bash", "-c", SPIN, name])
    file, full = ("cpu.weight", 100) if host.CGROUP_VERSION == "v2" else ("cpu.shares", 1024)

    def weights(name):
        pids = [pid for pid in host.descendants(daemon.pid) if host.argv(pid)[-1:] == [name]]
        paths = [Path(folder, file) for pid in pids for folder in host.cgroups(pid)]
        return [int(path.read_text()) / full for path in paths if path.exists()]

    wait_for("the weights", lambda: (weights("many"), weights("one")) == ([0.5, 0.5], [1]), 30)


def test_refused_calls_and_egress_between_runs_are_reported_and_audited(site):
    with Origin() as allowed, Origin() as unlisted:
        daemon = site.start(tenant("acme", egress=[allowed.address]))
        session = Workspace(client_of(daemon, "acme"), network={"allow": [allowed.address]})
        session.start(argv=["python3", "-c", calling(NUMBER["mount"], times=3)]).ended()
        session.start(f"curl -s http://{allowed.address}/ http://{unlisted.address}/").ended()
        assert not unlisted.seen

    def totals(records):
        visits = [record.get("network") or {"reached": [], "refused": []} for record in records]
        return (
            [(entry["syscall"], entry["count"]) for record in records for entry in record["denied"]],
            [visit["destination"] for network in visits for visit in network["reached"]],
            [visit["destination"] for network in visits for visit in network["refused"]],
        )

    def summary(records):
        denied, reached, refused = totals(records)
        return sum(count for name, count in denied if name == "mount"), reached, refused

    expected = 3, [allowed.address], [unlisted.address]
    wait_for("the usage", lambda: summary([session.described()["usage"]]) == expected)
    wait_for("the records", lambda: summary(audited(daemon, "session_usage")) == expected)
    result = session.result(":")
    assert (result["denied"], result["network"]["reached"]) == ([], [])


def test_a_sessions_network_can_be_opened_and_closed(site):
    with Origin() as web:
        client = client_of(site.start(tenant("acme", egress=[web.address])), "acme")
        session, url = Workspace(client), f"http://{web.address}/"
        fetches = {
            "bash": f"curl -fsS {url}",
            "python": f"import urllib.request as r; print(r.build_opener().open('{url}').read().decode())",
            "javascript": f"r = await fetch('{url}'); console.log(await r.text()); if (!r.ok) throw 1",
        }

        def reached():
            results = {language: session.result(code, language) for language, code in fetches.items()}
            return [language for language, result in results.items() if result["stdout"].strip() == "hello"]

        assert reached() == []
        problem(session.patch(network={"allow": ["127.0.0.1:1"]}), 403)
        changed = body_of(session.patch(network={"allow": [web.address]}))
        assert changed["network"]["allow"] == [web.address]
        assert reached() == list(fetches)
        assert session.start(fetches["bash"]).output() == "hello"
        body_of(session.patch(network={"allow": []}))
        web.seen.clear()
        assert (reached(), web.seen) == ([], [])


def test_endless_refused_calls_between_runs_end_the_sessions_processes(client):
    with Workspace(client) as session:
        process = session.start(argv=["python3", "-c", calling(NUMBER["mount"], times=1_000_000)])
        assert process.ended()["signal"] == "SIGKILL"
        assert "policy forbids" in session.result(":")["message"]
