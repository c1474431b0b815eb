"""One stateful session, seen through the API."""

import json
from urllib.parse import quote

from harness.client import connect


class Session:
    """As a context manager, it is deleted at the end."""

    def __init__(self, client, language="python", **fields):
        reply = client.post("/v1/sessions", {"language": language, **fields})
        self._adopt(client, reply)

    @classmethod
    def opened(cls, client, reply):
        """The session that `reply` announced."""
        session = cls.__new__(cls)
        session._adopt(client, reply)
        return session

    def _adopt(self, client, reply):
        assert reply.status == 201, reply.body
        self.client = client
        self.path = f"/v1/sessions/{reply.json()['id']}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.delete()

    def delete(self):
        return self.client.request("DELETE", self.path)

    def submit(self, code, headers=None, **fields):
        return self.client.post(f"{self.path}/run", {"code": code, **fields}, headers)

    def run(self, code, **limits):
        reply = self.submit(code, limits=limits)
        assert reply.status == 200, reply.body
        return reply.json()

    def value(self, code):
        """Of a run that must succeed, in the interpreter that the last one had."""
        result = self.run(code)
        assert (result["status"], result["state_lost"]) == ("ok", False), result
        return result["value"]

    def file(self, method, path, body=None):
        headers = {"Content-Type": "application/octet-stream"}
        return self.client.request(method, f"{self.path}/files/{quote(path)}", body, headers)

    def send(self, method, route, body, length=None, accept="*/*"):
        """Gives the connection, with its reply unread."""
        connection = connect(self.client.address)
        head = (
            f"{method} {self.path}/{route} HTTP/1.1\r\nHost: localhost\r\nAccept: {accept}\r\n"
            f"Authorization: Bearer {self.client.key}\r\nContent-Type: application/json\r\n"
            f"Content-Length: {length or len(body)}\r\n\r\n"
        )
        connection.sendall(head.encode() + body)
        return connection

    def stream(self, code):
        return self.send("POST", "run", json.dumps({"code": code}).encode(), accept="text/event-stream")


def read_until(connection, text):
    received = b""
    while text not in received:
        chunk = connection.recv(65536)
        assert chunk, received
        received += chunk
    return received
