"""An image registry on loopback."""

import base64
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

TOKEN = "token-for-pulling"


def basic(login):
    return base64.b64encode(login.encode()).decode()


class Registry:
    """`scheme` is None, "Basic" or "Bearer". With a `login` (USER:PASSWORD), nobody else may pull."""

    def __init__(self, scheme=None, login=None, tls=None):
        self.scheme, self.login = scheme, login
        self.tags, self.blobs = {}, {}
        # Each request's path and Authorization header.
        self.requests = []
        # Another registry, to which requests for blobs are redirected.
        self.blob_server = None
        # Digests whose next download stops half way.
        self.break_off = set()
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self.server.registry = self
        if tls:
            self.server.socket = tls.wrap_socket(self.server.socket, server_side=True)
        self.address = f"127.0.0.1:{self.server.server_port}"

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()

    def push(self, image, tag="latest"):
        """Gives its name for --image."""
        self.tags[tag] = image.digest
        self.blobs |= image.blobs
        return f"{self.address}/team/app:{tag}"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry, authorization = self.server.registry, self.headers["Authorization"]
        registry.requests.append((self.path, authorization))
        is_logged_in = registry.login is None or authorization == f"Basic {basic(registry.login)}"
        url = urlsplit(self.path)
        if url.path == "/token":
            self.give_token(is_logged_in, parse_qs(url.query))
        elif registry.scheme == "Basic" and not is_logged_in:
            self.refuse(401, "log in", {"WWW-Authenticate": 'Basic realm="test"'})
        elif registry.scheme == "Bearer" and authorization != f"Bearer {TOKEN}":
            challenge = f'Bearer realm="http://{registry.address}/token",service="test"'
            self.refuse(401, "get a token", {"WWW-Authenticate": challenge})
        elif registry.blob_server and "/blobs/" in url.path:
            self.reply(307, b"", {"Location": f"http://{registry.blob_server.address}{url.path}"})
        else:
            name = url.path.rsplit("/", 1)[1]
            self.give_blob(registry.tags.get(name, name))

    def do_POST(self):
        """Takes the login's password as an identity token."""
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        self.give_token(form["refresh_token"] == self.server.registry.login.split(":")[1:], form)

    def give_token(self, is_logged_in, fields):
        if is_logged_in and (fields["service"], fields["scope"]) == (["test"], ["repository:team/app:pull"]):
            field = "token" if self.command == "GET" else "access_token"
            self.reply(200, json.dumps({field: TOKEN}).encode())
        else:
            self.refuse(401, "wrong password")

    def give_blob(self, digest):
        registry = self.server.registry
        if digest not in registry.blobs:
            self.refuse(404, "unknown \x1b[31mname")
            return
        content = registry.blobs[digest]
        headers = {"Docker-Content-Digest": digest, "Content-Length": len(content)}
        if digest in registry.break_off:
            registry.break_off.remove(digest)
            content = content[: len(content) // 2]
        self.reply(200, content, headers)

    def refuse(self, status, message, headers=None):
        self.reply(status, json.dumps({"errors": [{"message": message}]}).encode(), headers)

    def reply(self, status, body, headers=None):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
