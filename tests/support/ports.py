"""A server in a session, links to it, and a WebSocket client."""

import asyncio
import contextlib
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp

from harness.client import Client
from harness.waiting import scaled, wait_for
from support.sessions import Session

PORT = 8000
DOMAIN = "preview.test"
SERVER = Path(__file__).with_name("port_server.py").read_text()
HANDSHAKE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


def start_process(session, **fields):
    """Gives the process's path."""
    reply = session.client.post(f"{session.path}/processes", fields)
    assert reply.status == 201, reply.body
    return f"{session.path}/processes/{reply.json()['pid']}"


def start_server(session):
    process = start_process(session, argv=["python3", "-c", SERVER, str(PORT)])
    wait_for("the server", lambda: "ready" in session.client.get(process).json()["stdout"], seconds=30)
    return session


def serving(client, **fields):
    """A new session in which port_server.py listens on PORT."""
    return start_server(Session(client, "bash", **fields))


def port_path(session):
    return f"{session.path}/ports/{PORT}"


def link_to(session, port=PORT, **fields):
    reply = session.client.post(f"{session.path}/links", {"port": port, **fields})
    assert reply.status == 201, reply.body
    return urlsplit(reply.json()["url"])


def without_key(daemon):
    return Client(daemon.client.address, None)


def preview_headers(client, link):
    """Follows a link to a preview host, and gives the headers that a browser would then send there."""
    reply = client.request("GET", f"/?{link.query}", headers={"Host": link.netloc})
    assert reply.status == 307, reply.body
    return {"Host": link.netloc, "Cookie": reply.headers["Set-Cookie"].split(";")[0]}


class WebSocket:
    """aiohttp's client, for tests that are not asynchronous."""

    def __init__(self, client, path, headers=None):
        self._url = "http://{}:{}{}".format(*client.address, path)
        key = {"Authorization": f"Bearer {client.key}"} if client.key else {}
        self._headers = key | (headers or {})
        self._loop = asyncio.new_event_loop()
        self._opened = contextlib.AsyncExitStack()

    def __enter__(self):
        async def connect():
            http = await self._opened.enter_async_context(aiohttp.ClientSession())
            return await self._opened.enter_async_context(http.ws_connect(self._url, headers=self._headers))

        try:
            self._socket = self._loop.run_until_complete(connect())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._loop.run_until_complete(self._opened.aclose())
        self._loop.close()

    def send(self, data):
        self._loop.run_until_complete(
            (self._socket.send_str if isinstance(data, str) else self._socket.send_bytes)(data)
        )

    def receive(self):
        return self._loop.run_until_complete(self._socket.receive(scaled(30)))

    def echoes(self):
        self.send("text")
        self.send(b"\xff")
        return [self.receive().data, self.receive().data] == ["text", b"\xff"]

    def has_ended(self):
        return self.receive().type in (aiohttp.WSMsgType.CLOSED, aiohttp.WSMsgType.ERROR)

    def read_until(self, text):
        received = b""
        while text not in received:
            message = self.receive()
            assert message.type == aiohttp.WSMsgType.BINARY, (message, received)
            received += message.data
        return received

    def read_to_close(self):
        """Gives the remaining bytes, and the close frame's code and reason."""
        received = b""
        while (message := self.receive()).type == aiohttp.WSMsgType.BINARY:
            received += message.data
        assert message.type == aiohttp.WSMsgType.CLOSE, message
        return received, message.data, message.extra
