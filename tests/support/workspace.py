"""A session's processes, folders and settings, seen through the API."""

import json
from urllib.parse import urlencode

from harness.waiting import wait_for
from support.events import Events
from support.sessions import Session

BYTES = {"Content-Type": "application/octet-stream"}
LONG = {"timeout_ms": 120_000}
SPIN = "while :; do :; done"


def body_of(reply, status=200):
    assert reply.status == status, reply.body[:1000]
    return reply.json()


def audited(daemon, event):
    """The daemon may be in the middle of a line."""
    lines = (daemon.state_dir / "audit.jsonl").read_text().split("\n")[:-1]
    return [record for record in map(json.loads, lines) if record["event"] == event]


class Workspace(Session):
    """By default it has no interpreter until its first run."""

    def __init__(self, client, language=None, **fields):
        super().__init__(client, language, **fields)

    @property
    def id(self):
        return self.path.rpartition("/")[2]

    def url(self, route, **query):
        return f"{self.path}/{route}?{urlencode(query)}".removesuffix("?")

    def ask(self, method, route, body=None, **query):
        return self.client.request(method, self.url(route, **query), body, BYTES)

    def tell(self, route, payload=None):
        return self.client.post(self.url(route), payload or {})

    def described(self):
        return body_of(self.client.get(self.path))

    def patch(self, **fields):
        return self.client.request("PATCH", self.path, json.dumps(fields).encode())

    def result(self, code, language="bash", **fields):
        return body_of(self.submit(code, language=language, **fields))

    def printed(self, code, language="bash", **fields):
        """The stdout of a run that must succeed."""
        result = self.result(code, language, **fields)
        assert result["status"] == "ok", result
        return result["stdout"]

    def start(self, command=None, **fields):
        return Process(self, body_of(self.tell("processes", {"command": command, **fields}), 201)["pid"])

    def wait_for_file(self, name):
        """It does not wake a frozen session."""
        wait_for(f"the file {name}", lambda: self.file("GET", name).status == 200, 30)

    def listed(self, path="", **query):
        entries = body_of(self.ask("GET", "files", path=path, **query))["entries"]
        return {entry["path"]: entry for entry in entries}


class Process:
    def __init__(self, session, pid):
        self.session, self.pid = session, pid
        self.route = f"processes/{pid}"

    def state(self, wait_ms=0):
        return body_of(self.session.ask("GET", self.route, wait_ms=wait_ms))

    def ended(self):
        state = self.state(wait_ms=50_000)
        assert state["state"] == "exited", state
        return state

    def output(self):
        """The stdout of a process that must succeed."""
        state = self.ended()
        assert state["exit_code"] == 0, state
        return state["stdout"]

    def wait_for_output(self, text):
        wait_for(f"the output {text!r}", lambda: text in self.state()["stdout"], 30)

    def write(self, data, **query):
        return self.session.ask("POST", f"{self.route}/stdin", data, **query)

    def signal(self, name):
        return self.session.tell(f"{self.route}/signal", {"signal": name})

    def events(self, last_id=None):
        headers = {} if last_id is None else {"Last-Event-ID": last_id}
        return Events(self.session.client, self.session.url(f"{self.route}/events"), headers=headers)
