"""A tenant that uses all that it is allowed, at once. Each load is bounded in count, memory and time."""

import contextlib
import http.client
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from harness.client import Reply, connect
from harness.neighbours import PATIENT, Neighbours
from harness.waiting import scaled, wait_for

MIB = 1 << 20
# The daemon's ways to say that a tenant has had its share.
REFUSALS = {413, 429, 503}
# The loads stop by themselves after this long.
MOST_SECONDS = 600
PAUSE_AFTER_REFUSAL_SECONDS = 0.1

# More than `sessions.per_tenant`.
SESSIONS = 34
SESSION_MEMORY_MB = 64
LONG_POLLS = 300
BUSY_JOB = {"language": "python", "code": "sum(range(3_000_000))", "limits": PATIENT}
BATCH = {"language": "bash", "code": "yes | head -c 200000", "limits": PATIENT, "cases": [{}] * 8}
LARGE_TEXT = {"text": "Some words of no interest. " * 20_000}


def holding_tunnels(destination: str) -> str:
    """Python for a session. It opens all the tunnels that one session may have, and keeps them."""
    return f"""
import socket
tunnels, answers = [], []
for _ in range(64):
    tunnel = socket.create_connection(("127.0.0.1", 3128))
    tunnel.sendall(b"CONNECT {destination} HTTP/1.1\\r\\n\\r\\n")
    answers.append(tunnel.recv(4096).decode())
    tunnels.append(tunnel)
    if " 200 " not in answers[-1]:
        break
print(answers[-1])
"""


class NoisyTenant:
    """Is at full load for the length of a `with` block."""

    def __init__(self, host: Neighbours) -> None:
        # How often each load got each HTTP status.
        self.statuses: Counter[tuple[str, int]] = Counter()
        # Any reply that is neither a success nor the refusal of a tenant that has had its share.
        self.faults: list[str] = []
        self._client = replace(host.noisy, timeout_seconds=180)
        self._destination = host.destination
        self._sessions: list[str] = []
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._loads = [self._job] * 10 + [self._batch] * 3 + [self._large_text] * 4
        self._loads += [self._long_polls, self._upload]
        self._threads = ThreadPoolExecutor(len(self._loads))
        self._running: list[Future[None]] = []

    def __enter__(self) -> "NoisyTenant":
        self._fill_sessions()
        self._running = [self._threads.submit(self._repeat, load) for load in self._loads]
        try:
            wait_for("the noisy tenant's jobs to queue", self._has_jobs_waiting, seconds=60)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._threads.shutdown()
        for load in self._running:
            load.result()
        for path in self._sessions:
            self._note("sessions", self._client.request("DELETE", path))

    def _has_jobs_waiting(self) -> bool:
        reply = self._client.get("/v1/status")
        return reply.status == 200 and reply.json()["queue"]["waiting"] > 0

    def _note(self, load: str, reply: Reply) -> bool:
        """Counts a reply, and gives whether it is a success."""
        succeeded = reply.status < 300
        is_normal = succeeded or reply.status in REFUSALS
        # A batch or a queued job reports a fault inside a reply that succeeded.
        names_fault = b'"sandbox_fault"' in reply.body or b'"breaker_open"' in reply.body
        with self._lock:
            self.statuses[load, reply.status] += 1
            if names_fault or not is_normal:
                self.faults.append(f"{load}: {reply.status} {reply.body[:300]!r}")
        return succeeded

    def _repeat(self, load: Callable[[], bool]) -> None:
        deadline = time.monotonic() + scaled(MOST_SECONDS)
        while time.monotonic() < deadline:
            if not load():
                time.sleep(PAUSE_AFTER_REFUSAL_SECONDS)
            if self._stopping.is_set():
                return

    def _fill_sessions(self) -> None:
        """Opens sessions until one is refused, and leaves each idle with its proxy connections open."""
        request = {
            "language": "python",
            "network": {"allow": [self._destination]},
            "limits": {"memory_mb": SESSION_MEMORY_MB, "disk_mb": 2 * SESSION_MEMORY_MB},
        }
        run = {"code": holding_tunnels(self._destination), "limits": PATIENT}
        for _ in range(SESSIONS):
            opened = self._client.post("/v1/sessions", request)
            if not self._note("sessions", opened):
                return
            path = f"/v1/sessions/{opened.json()['id']}"
            self._sessions.append(path)
            self._note("proxy connections", self._client.post(f"{path}/run", run))

    def _job(self) -> bool:
        return self._note("jobs", self._client.post("/v1/run", BUSY_JOB))

    def _batch(self) -> bool:
        return self._note("batches", self._client.post("/v1/batch", BATCH))

    def _large_text(self) -> bool:
        return self._note("large texts", self._client.post("/v1/guard/output", LARGE_TEXT))

    def _upload(self) -> bool:
        """Writes one file in each session, over the last. The first session's is larger than its memory."""
        succeeded = False
        for index, path in enumerate(self._sessions):
            mib = SESSION_MEMORY_MB + 8 if index == 0 else 4
            reply = self._client.request("PUT", f"{path}/files/data", bytes(mib * MIB))
            succeeded |= self._note("uploads", reply)
            if self._stopping.is_set():
                break
        return succeeded

    def _long_polls(self) -> bool:
        queued = self._client.post("/v1/jobs", {"language": "bash", "code": "sleep 2", "limits": PATIENT})
        if not self._note("queued jobs", queued):
            return False
        request = (
            f"GET /v1/jobs/{queued.json()['id']}?wait_ms=30000 HTTP/1.1\r\n"
            f"Host: localhost\r\nAuthorization: Bearer {self._client.key}\r\n\r\n"
        )
        with contextlib.ExitStack() as stack:
            polls = []
            for _ in range(LONG_POLLS):
                poll = stack.enter_context(connect(self._client.address, self._client.timeout_seconds))
                poll.sendall(request.encode())
                polls.append(poll)
            for poll in polls:
                with http.client.HTTPResponse(poll) as response:
                    response.begin()
                    self._note("long polls", Reply(response.status, response.headers, response.read()))
        return True
