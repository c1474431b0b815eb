"""Sessions among tenants, clients and daemons."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

from harness.config import client_of, tenant
from harness.waiting import scaled, wait_for
from support import host
from support.results import problem
from support.sessions import Session, read_until
from support.traffic import used

BASH = {"language": "bash"}


def drivers(daemon):
    return [pid for pid in host.descendants(daemon.pid) if "session.sh" in host.read(pid, "cmdline")]


def every_route(session):
    yield session.submit(":")
    for method in "GET", "PUT", "DELETE":
        yield session.file(method, "a", b"")
    yield session.delete()


def test_a_session_is_private_to_its_tenant(any_site):
    daemon = any_site.start(tenant("acme"), tenant("other"))
    session = Session(client_of(daemon, "acme"), "bash")
    session.value("echo mine >a")
    session.client = client_of(daemon, "other")
    assert [reply.status for reply in every_route(session)] == [404] * 5
    session.client = client_of(daemon, "acme")
    assert session.file("GET", "a").body == b"mine\n"
    assert session.delete().status == 204
    assert [reply.status for reply in every_route(session)] == [404] * 5
    wait_for("the cell to end", lambda: not drivers(daemon))


def test_sessions_count_against_their_tenant(start_fleet):
    fleet = start_fleet(tenant("acme", quota={"sessions": 2}), tenant("other"), sessions={"per_tenant": 1})
    clients = [client_of(daemon, "acme") for daemon in fleet]
    first = Session(clients[0], "bash")
    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(lambda client: client.post("/v1/sessions", BASH), (clients * 6)[:6]))
    assert sorted(reply.status for reply in replies) == [201] + [429] * 5
    first.delete()
    Session(clients[-1], "bash")
    other = client_of(fleet[0], "other")
    Session(other, "bash")
    assert "session" in problem(other.post("/v1/sessions", BASH), 429)


def test_an_idle_session_expires_and_a_busy_one_does_not(site):
    daemon = site.start(tenant("acme"), sessions={"idle": f"{scaled(1):.0f}s", "per_tenant": 1})
    client = client_of(daemon, "acme")
    session = Session(client, "bash")
    session.value(f"sleep {scaled(1.3)}")
    time.sleep(scaled(0.2))
    session.value(":")
    wait_for("the cell to end", lambda: not drivers(daemon))
    problem(session.submit(":"), 404)
    wait_for("its place to be free", lambda: client.post("/v1/sessions", BASH).status == 201)


def test_runs_count_toward_quotas_and_a_keyed_one_runs_once(site):
    client = client_of(site.start(tenant("acme", quota={"jobs_per_day": 4})), "acme")
    one, two = Session(client, "bash"), Session(client, "bash")
    before, key = used(client), {"Idempotency-Key": "k"}
    assert [one.submit("echo $((++n))", key).json()["stdout"] for _ in range(2)] == ["1\n"] * 2
    problem(two.submit("echo $((++n))", key), 409, 422)
    assert one.run("echo $n")["stdout"] == "1\n"
    assert used(client) == before + 2
    assert [one.submit(":").status for _ in range(3)][-1] == 429


def test_runs_sent_together_take_turns(client):
    with Session(client, "bash") as session, ThreadPoolExecutor(8) as pool:
        results = pool.map(session.run, ["m=$n; sleep 0.01; echo $((n = m + 1))"] * 16)
        assert sorted(int(result["stdout"]) for result in results) == list(range(1, 17))


def test_a_stream_shows_output_early_and_hanging_up_only_interrupts(client):
    with Session(client, limits={"timeout_ms": 120_000}) as session:
        with session.stream("import time\nx = 1\nprint('early')\ntime.sleep(100)\nx = 2") as connection:
            read_until(connection, b"early")
        assert session.value("x") == "1"
        with session.stream("x + 1") as connection:
            assert b"event: result" in read_until(connection, b'"value":"2"')


def test_hanging_up_on_a_plain_run_only_interrupts(own_daemon):
    session = Session(own_daemon.client, "bash", limits={"timeout_ms": 120_000})
    with session.send("POST", "run", b'{"code": "x=1; sleep 100; x=2"}'):
        wait_for("the run", lambda: ["sleep", "100"] in map(host.argv, host.descendants(own_daemon.pid)))
    assert session.run("echo $x")["stdout"] == "1\n"


def test_deleting_a_session_ends_its_run(client):
    session = Session(client, "bash", limits={"timeout_ms": 120_000})
    with session.stream("echo early; sleep 100") as connection:
        read_until(connection, b"early")
        assert session.delete().status == 204
        read_until(connection, b'"status":"cancelled"')


def test_a_loss_between_runs_is_reported_by_the_next(own_daemon):
    session = Session(own_daemon.client, "bash")
    session.value("x=1; echo kept >a")
    [driver] = drivers(own_daemon)
    os.kill(driver, signal.SIGKILL)
    wait_for("the interpreter to end", lambda: host.status(driver).get("State", "Z").startswith("Z"))
    assert session.file("GET", "a").body == b"kept\n"
    result = session.run("echo $x; cat a")
    assert (result["stdout"], result["state_lost"]) == ("\nkept\n", True)
    session.value(":")


def test_the_wrong_daemon_says_where_to_go(redis_site):
    tenants = tenant("acme"), tenant("other")
    home = redis_site.start(*tenants, server={"advertise": "http://home.test:7000"})
    away = redis_site.start(*tenants)
    session = Session(client_of(home, "acme"), "bash")
    session.client = client_of(away, "acme")
    reply = session.submit(":")
    problem(reply, 421)
    assert reply.headers["Location"] == f"http://home.test:7000{session.path}/run"
    assert {reply.status for reply in every_route(session)} == {421}
    session.client = client_of(away, "other")
    assert {reply.status for reply in every_route(session)} == {404}
    home.stop()
    session.client = client_of(away, "acme")
    problem(session.submit(":"), 404)
