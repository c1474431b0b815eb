"""Finding sessions again, and changing them."""

from urllib.parse import urlencode

import pytest

from harness.config import client_of, tenant
from harness.waiting import wait_for
from support.results import problem
from support.tools import post, result
from support.workspace import Workspace, body_of


@pytest.fixture
def daemon(site):
    return site.start(tenant("acme"), tenant("other"))


@pytest.fixture
def client(daemon):
    return client_of(daemon, "acme")


def page(client, **query):
    return body_of(client.get(f"/v1/sessions?{urlencode(query, doseq=True)}"))


def ids(client, **query):
    return {session["id"] for session in page(client, **query)["sessions"]}


def test_sessions_are_found_by_label_user_and_state_in_pages(client):
    a = Workspace(client, labels={"task": "x=1", "team": "red"}, user="ann")
    b = Workspace(client, labels={"task": "y", "team": "red"}, user="bob")
    c = Workspace(client)
    c.tell("pause", {})
    assert ids(client, label="team=red") == ids(client, label="task") == {a.id, b.id}
    assert ids(client, label=["team=red", "task=x=1"]) == ids(client, user="ann") == {a.id}
    assert ids(client, label="task=y", user="ann") == set()
    assert ids(client, state="paused") == {c.id}
    first = page(client, limit=2)
    assert client.request("DELETE", f"/v1/sessions/{first['sessions'][-1]['id']}").status == 204
    last = page(client, limit=2, after=first["next"])
    assert sorted(session["id"] for session in first["sessions"] + last["sessions"]) == sorted(
        [a.id, b.id, c.id]
    )
    assert last["next"] is None
    for query in "limit=0", "limit=x", "state=gone", "colour=red":
        problem(client.get(f"/v1/sessions?{query}"), 422)


def test_a_named_session_is_listed_changed_and_closed(client):
    result(post(client, "write_file", user="ann", session="chat", path="a", content="text"))
    [found] = page(client, name="chat")["sessions"]
    assert (found["name"], found["user"]) == ("chat", "ann")
    path = f"/v1/sessions/{found['id']}"
    assert client.get(f"{path}/files/a").body == b"text"
    assert body_of(client.request("PATCH", path, b'{"labels": {"k": "v"}}'))["labels"] == {"k": "v"}
    assert client.request("DELETE", path).status == 204
    assert ids(client) == set()


def test_patch_changes_all_that_it_names_or_nothing(client):
    session = Workspace(client, labels={"old": "1"}, idle_ms=600_000)
    changed = body_of(session.patch(labels={"new": "2"}))
    assert (changed["labels"], changed["idle_ms"]) == ({"new": "2"}, 600_000)
    for fields in {"idle_ms": 0}, {"idle_ms": 10**15}, {"labels": {"a=b": ""}}, {"storage": "disk"}:
        problem(session.patch(**{"labels": {}, **fields}), 422)
    assert ids(client, label="new=2") == {session.id}
    body_of(session.patch(idle_ms=1))
    wait_for("the session to expire", lambda: not ids(client))


def test_another_tenant_sees_none_of_it(daemon, client):
    session = Workspace(client, labels={"k": "v"})
    process = session.start("sleep 100")
    session.client = client_of(daemon, "other")
    assert ids(session.client) == ids(session.client, label="k=v") == set()
    replies = [session.client.get(session.path), session.patch(labels={}), process.write(b"")]
    replies += [
        process.signal("SIGKILL"),
        session.ask("PUT", "archive", b""),
        session.file("GET", "/etc/passwd"),
    ]
    for route in "processes", process.route, f"{process.route}/events", "files", "stat", "watch", "archive":
        replies.append(session.ask("GET", route))
    for route, payload in {
        "processes": {"command": ":"},
        f"{process.route}/resize": {"cols": 1, "rows": 1},
        "folders": {"path": "a"},
        "move": {"from": "/work", "to": "b"},
        "pause": {},
        "resume": {},
        "fork": {},
    }.items():
        replies.append(session.tell(route, payload))
    assert all("no session is" in problem(reply, 404) for reply in replies)
    session.client = client
    assert (process.state()["state"], session.described()["labels"]) == ("running", {"k": "v"})
