"""A daemon with the tenants `noisy`, `also-noisy` and `quiet`, and the calls that the quiet one makes."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from harness.client import Client, Json, Reply
from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.waiting import scaled_ms

# Low, so that a small load reaches the limits that follow from it.
DESCRIPTORS = 2048
# Jobs may wait long for a core here, and that is not what these calls are about.
PATIENT = {"timeout_ms": scaled_ms(60_000)}


class _Hello(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("Content-Length", "5")
        self.end_headers()
        self.wfile.write(b"hello")

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, *_: object) -> None:
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 256


@dataclass(frozen=True)
class Neighbours:
    daemon: Daemon
    # HOST:PORT of a web server on loopback that every tenant may reach. It keeps silent connections open.
    destination: str

    @property
    def noisy(self) -> Client:
        return client_of(self.daemon, "noisy")

    @property
    def quiet(self) -> Client:
        return client_of(self.daemon, "quiet")


@contextlib.contextmanager
def neighbours(binary: Path) -> Iterator[Neighbours]:
    with _Server(("127.0.0.1", 0), _Hello) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        destination = f"127.0.0.1:{server.server_port}"
        names = ("noisy", "also-noisy", "quiet")
        tenants = [tenant(name, role="service", egress=[destination]) for name in names]
        config = to_toml({"tenant": tenants, "queue": {"running": 8}})
        try:
            with Daemon(binary, config=config, wrapper=["prlimit", f"--nofile={DESCRIPTORS}"]) as daemon:
                yield Neighbours(daemon, destination)
        finally:
            server.shutdown()


def _body(reply: Reply, status: int = 200) -> Json:
    if reply.status != status:
        raise RuntimeError(f"the quiet tenant got {reply.status}, not {status}: {reply.body[:500]!r}")
    body: Json = reply.json() if reply.body else {}
    return body


def _expect(answer: Json, field: str, value: object) -> None:
    if answer.get(field) != value:
        raise RuntimeError(f"the quiet tenant expected {field} to be {value!r} in {answer}")


class QuietTenant:
    """Makes one small call of each kind. Each raises unless it gets the right answer, and none retries."""

    def __init__(self, host: Neighbours) -> None:
        self._client = host.quiet
        self._destination = host.destination

    def calls(self) -> dict[str, Callable[[], None]]:
        return {
            "Job": self.job,
            "Job with a network": self.job_with_network,
            "Queued job": self.queued_job,
            "Batch": self.batch,
            "Session with an upload": self.session,
            "Guard": self.guard,
            "HTTP tool": self.http_tool,
        }

    def job(self) -> None:
        _expect(self._client.run("print(1)", limits=PATIENT), "stdout", "1\n")

    def job_with_network(self) -> None:
        code = f"curl -fsS http://{self._destination}/"
        result = self._client.run(code, "bash", network={"allow": [self._destination]}, limits=PATIENT)
        _expect(result, "stdout", "hello")

    def queued_job(self) -> None:
        job = {"language": "python", "code": "print(1)", "limits": PATIENT}
        queued = _body(self._client.post("/v1/jobs", job), 202)
        ended = _body(self._client.get(f"/v1/jobs/{queued['id']}?wait_ms={scaled_ms(50_000)}"))
        _expect(ended, "state", "done")
        _expect(ended["result"], "stdout", "1\n")

    def batch(self) -> None:
        batch = {"language": "bash", "code": "cat", "limits": PATIENT, "cases": [{"stdin": "1"}] * 3}
        _expect(_body(self._client.post("/v1/batch", batch)), "outcome", "success")

    def session(self) -> None:
        opened = _body(self._client.post("/v1/sessions", {"language": "python"}), 201)
        path = f"/v1/sessions/{opened['id']}"
        _body(self._client.request("PUT", f"{path}/files/note", b"kept"), 204)
        run = {"code": "print(open('note').read())", "limits": PATIENT}
        _expect(_body(self._client.post(f"{path}/run", run)), "stdout", "kept\n")
        _body(self._client.request("DELETE", path), 204)

    def guard(self) -> None:
        _expect(_body(self._client.post("/v1/guard/output", {"text": "hello"})), "action", "allow")

    def http_tool(self) -> None:
        call = {"arguments": {"method": "GET", "url": f"http://{self._destination}/"}}
        answer = _body(self._client.post("/v1/tools/http_request", call))
        _expect(answer, "status", "ok")
        _expect(answer["result"], "body", "hello")
