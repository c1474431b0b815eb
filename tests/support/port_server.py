"""A web server that the tests run inside a session. It prints `ready` once it listens on the port in argv."""

import base64
import hashlib
import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

WEBSOCKET_GUID = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def __getattr__(self, name):
        if name.startswith("do_"):
            return self.answer
        raise AttributeError(name)

    def log_message(self, *_):
        pass

    def answer(self):
        self.close_connection = True
        if self.path == "/socket":
            self.echo_frames()
        elif self.path == "/chunks":
            self.echo_chunks()
        elif self.path == "/silent":
            self.rfile.read()
        elif self.path == "/raw":
            self.wfile.write(self.body())
        elif self.path == "/echo":
            self.reply(self.body())
        else:
            seen = {"method": self.command, "target": self.path, "body": self.body().decode()}
            headers = {name.lower(): value for name, value in self.headers.items()}
            self.reply(json.dumps(seen | {"headers": headers}).encode())

    def body(self):
        return self.rfile.read(int(self.headers.get("Content-Length", 0)))

    def reply(self, body):
        self.send_response(200)
        self.send_header("Content-Type", "application/octet-stream")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def echo_chunks(self):
        """Sends each line of a chunked body back as it comes, which makes a chunked reply."""
        self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        for line in self.rfile:
            self.wfile.write(line)

    def echo_frames(self):
        """Of a WebSocket, each under 126 bytes."""
        digest = hashlib.sha1((self.headers["Sec-WebSocket-Key"] + WEBSOCKET_GUID).encode()).digest()
        self.send_response(101)
        self.send_header("Connection", "Upgrade")
        self.send_header("Upgrade", "websocket")
        self.send_header("Sec-WebSocket-Accept", base64.b64encode(digest).decode())
        self.end_headers()
        while head := self.rfile.read(6):
            length, mask = head[1] & 0x7F, head[2:]
            payload = bytes(byte ^ mask[index % 4] for index, byte in enumerate(self.rfile.read(length)))
            self.wfile.write(bytes([head[0], length]) + payload)


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler)
    print("ready", flush=True)
    server.serve_forever()
