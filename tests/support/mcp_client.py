"""The official MCP client, for tests that are not async."""

import contextlib

import httpx2
from anyio.from_thread import start_blocking_portal
from mcp import Client, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client

from harness.waiting import scaled
from support.cli import BINARY
from support.mcp_messages import OLD


class Conversation:
    def __init__(self, portal, client):
        self.portal, self.client = portal, client

    def tools(self):
        return {tool.name: tool for tool in self.portal.call(self.client.list_tools).tools}

    def start(self, name, on_progress=None, **arguments):
        """Returns a future, and cancelling that cancels the call."""
        return self.portal.start_task_soon(
            lambda: self.client.call_tool(name, arguments, progress_callback=on_progress)
        )

    def call(self, name, **arguments):
        return self.start(name, **arguments).result()

    def run(self, code, **arguments):
        return self.call("run_code", code=code, **arguments)


@contextlib.contextmanager
def converse(server, revision):
    mode = "legacy" if revision == OLD else "auto"
    client = Client(server, mode=mode, read_timeout_seconds=scaled(60))
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(client):
        assert client.protocol_version == revision
        yield Conversation(portal, client)


def over_stdio(*args):
    return StdioServerParameters(command=str(BINARY), args=["mcp", *map(str, args)])


@contextlib.asynccontextmanager
async def over_http(client, path="/mcp", headers=None):
    """To the address of an HTTP client of the harness, with its key."""
    url = "http://{}:{}".format(*client.address) + path
    headers = {"Authorization": f"Bearer {client.key}", **(headers or {})}
    async with (
        httpx2.AsyncClient(headers=headers, timeout=scaled(60), trust_env=False) as http,
        streamable_http_client(url, http_client=http, max_sse_event_size=2**24) as streams,
    ):
        yield streams
