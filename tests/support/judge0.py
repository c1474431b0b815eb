"""Sends Judge0 submissions as plain HTTP, and receives their callbacks."""

import base64
import io
import json
import zipfile

from harness.waiting import scaled, wait_for
from support.held_job import Marker
from support.origin import Handler, Origin

BASH, C, PYTHON, MULTI_FILE = 46, 50, 71, 89
# Judge0's defaults are short for a busy host.
PATIENT = {"wall_time_limit": min(scaled(60), 300)}


def b64(content):
    return base64.b64encode(content.encode() if isinstance(content, str) else content).decode()


def zipped(files):
    """`files` has a name or a `ZipInfo` for each content."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return b64(packed.getvalue())


def with_mode(name, mode):
    info = zipfile.ZipInfo(name)
    info.external_attr = mode << 16
    return info


def submission(code="echo 1", language=BASH, **fields):
    return {"source_code": code, "language_id": language, **PATIENT, **fields}


def offer(client, *program, query="", **fields):
    return client.post(f"/submissions?{query}", submission(*program, **fields))


def created(reply):
    assert reply.status == 201, reply.body
    return reply.json()


def queue(client, *program, **fields):
    return created(offer(client, *program, **fields))["token"]


def run(client, *program, query="fields=*", **fields):
    return created(offer(client, *program, query=f"wait=true&{query}", **fields))


def refused(client, *program, **fields):
    """The reason for each field that was refused."""
    reply = offer(client, *program, **fields)
    assert reply.status == 422, reply.body
    return {field: reason for field, [reason] in reply.json().items()}


def show(client, token, query="fields=*"):
    reply = client.get(f"/submissions/{token}?{query}")
    assert reply.status == 200, reply.body
    return reply.json()


def finished(client, token):
    wait_for("the submission to finish", lambda: show(client, token, "")["status"]["id"] > 2, seconds=60)
    return show(client, token)


def hold(client, **fields):
    """Gives a running submission's token, and the pid of the `sleep` that it waits for."""
    marker = Marker()
    token = queue(client, f"{' '.join(marker.argv)}; echo released", **fields)
    return token, marker.wait()


class CallbackHandler(Handler):
    def do_PUT(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.callbacks.append((self.path, self.headers, body))
        self.close_connection = True
        if self.path == "/hold" and self.server.holds:
            # Until the sender hangs up.
            self.rfile.read()
        elif self.path == "/moved":
            self.answer(b"", 307, Location="/elsewhere")
        elif self.path != "/drop":
            self.answer(b"")


class Receiver(Origin):
    def __init__(self):
        super().__init__()
        self.RequestHandlerClass = CallbackHandler
        self.holds = True
        self.callbacks = []

    def calls(self, token):
        return [call for call in self.callbacks if call[2]["token"] == token]
