"""A keep-alive HTTP client that does almost nothing, so that the time measured is the daemon's."""

import json
import re

from benchmarks.programs import Program
from harness.client import Client, Json, connect

CONTENT_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


def encode(client: Client, method: str, path: str, payload: Json | None) -> bytes:
    body = "" if payload is None else json.dumps(payload)
    return (
        f"{method} {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {client.key}\r\n"
        f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n{body}"
    ).encode()


class Conversation:
    """Sends requests on one connection."""

    def __init__(self, client: Client) -> None:
        self.last_head = b""
        self._client = client
        self._socket = connect(client.address)
        self._socket.settimeout(None)  # A timeout costs a poll before every call.

    def close(self) -> None:
        self._socket.close()

    def ask(self, method: str, path: str, payload: Json | None = None) -> Json:
        return self._send(encode(self._client, method, path, payload))

    def _send(self, request: bytes) -> Json:
        self._socket.sendall(request)
        received = self._receive()
        while b"\r\n\r\n" not in received:
            received += self._receive()
        head, _, body = received.partition(b"\r\n\r\n")
        self.last_head = head
        if head.startswith(b"HTTP/1.1 204"):
            return {}
        length = CONTENT_LENGTH.search(head)
        if length is None:
            raise RuntimeError(f"the reply has no length: {head!r}")
        while len(body) < int(length[1]):
            body += self._receive()
        result: Json = json.loads(body)
        return result

    def _receive(self) -> bytes:
        if data := self._socket.recv(65536):
            return data
        raise ConnectionError("the daemon hung up")


class Exchange(Conversation):
    """Sends one request again and again."""

    def __init__(self, client: Client, method: str, path: str, payload: Json | None = None) -> None:
        super().__init__(client)
        self._request = encode(client, method, path, payload)

    def status(self) -> str:
        return str(self.reply()["status"])

    def reply(self) -> Json:
        return self._send(self._request)


class Connection(Exchange):
    """Submits one program again and again."""

    def __init__(self, client: Client, program: Program, **fields: object) -> None:
        super().__init__(
            client, "POST", "/v1/run", {"language": program.language, "code": program.code, **fields}
        )
        self.jobs = self.warm_jobs = 0

    def run(self) -> str:
        """Runs the program and returns its output."""
        result = self.reply()
        if result["status"] != "ok":
            raise RuntimeError(f"the job failed: {result}")
        self.jobs += 1
        self.warm_jobs += result["isolation"]["start"] == "warm"
        return str(result["stdout"])
