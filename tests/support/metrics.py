"""Reads `/metrics`."""

import re


class Metrics:
    def __init__(self, client):
        reply = client.get("/metrics")
        assert reply.status == 200
        assert reply.headers["Content-Type"].startswith("application/openmetrics-text")
        self.text = reply.body.decode()
        assert self.text.endswith("# EOF\n")
        self._samples = {}
        for line in self.text.splitlines():
            if not line.startswith("#"):
                name, labels, value = re.fullmatch(r"cordon_(\w+)(?:\{(.*)\})? (\S+)", line).groups("")
                self._samples[name, frozenset(re.findall(r'(\w+)="([^"]*)"', labels))] = float(value)

    def __call__(self, name, **labels):
        return self._samples.get((name, frozenset(labels.items())))
