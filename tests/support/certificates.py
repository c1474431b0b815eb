"""Certificates for servers on loopback."""

import dataclasses
import ssl
import subprocess

from harness.config import to_toml

EC = ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"]


class Pair:
    """A new self-signed certificate, with a key that only root can read."""

    def __init__(self, folder, kind=EC, names="DNS:localhost"):
        folder.mkdir(mode=0o700)
        self.cert, self.key = folder / "cert.pem", folder / "key.pem"
        command = ["openssl", "req", "-x509", "-nodes", "-days", "1", "-newkey", *kind]
        command += ["-subj", "/CN=localhost", "-addext", f"subjectAltName={names}"]
        subprocess.run([*command, "-out", self.cert, "-keyout", self.key], check=True, capture_output=True)
        self.config = to_toml({"tls": {"cert": str(self.cert), "key": str(self.key)}})
        self.context = ssl.create_default_context(cafile=self.cert)

    def client_of(self, daemon):
        """Trusts this certificate alone."""
        return dataclasses.replace(daemon.client, tls=self.context)
