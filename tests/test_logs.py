"""JSON logs, and request ids."""

import json
import os
import re
import signal
from datetime import datetime

import pytest

from harness.client import Client
from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.waiting import wait_for
from support import queued
from support.cli import BINARY, cordon
from support.events import all_events
from support.traffic import JOB, keyed, submit

JSON = {"CORDON_LOG_FORMAT": " JSON "}
# A quote, a line separator, and an override of the text's direction.
NAME = 'a"\\\u2028\u202eb'


def entries(text):
    """Of the lines that are complete."""
    found = [json.loads(line) for line in text.split("\n")[:-1]]
    for entry in found:
        assert datetime.fromisoformat(entry["time"]).tzinfo
        assert entry["level"] in ("error", "warn", "info", "debug") and entry["message"]
    return found


def logged(daemon, **fields):
    def find():
        return next((entry for entry in entries(daemon.log()) if fields.items() <= entry.items()), None)

    return wait_for(f"a line with {fields}", find)


@pytest.fixture(scope="module")
def daemon():
    env = JSON | {"JOURNAL_STREAM": "1:1", "CORDON_LOG": "json"}
    with Daemon(BINARY, config=to_toml({"tenant": [tenant(NAME)]}), env=env) as started:
        yield started


@pytest.fixture(scope="module")
def client(daemon):
    return client_of(daemon, NAME)


def test_a_jobs_line_has_typed_fields_and_the_requests_id(daemon, client):
    reply = submit(client)
    entry = logged(daemon, message="job ended", request_id=reply.headers["X-Request-Id"])
    assert (entry["id"], entry["tenant"], entry["status"]) == (reply.json()["id"], NAME, "ok")
    assert entry["wall_ms"] == reply.json()["usage"]["wall_ms"]
    assert "trace_id" not in entry
    assert daemon.log().isascii()


def test_the_id_follows_a_job_into_other_tasks(daemon, client):
    submit(client, {"X-Request-Id": "keyed"} | keyed("k"))
    all_events(client, "/v1/run", JOB, {"X-Request-Id": "streamed"})
    queued.enqueue(client, "true", {"X-Request-Id": "queued"})
    client.post("/v1/batch", {"jobs": [JOB]}, {"X-Request-Id": "batch"})
    for name in ("keyed", "streamed", "queued", "batch"):
        assert logged(daemon, message="job ended", request_id=name)


def test_refusals_have_an_id_too(daemon, client):
    own = {"X-Request-Id": "Root=1-67.a_b:c/d+e"}
    replies = [
        Client(client.address, None).request("GET", "/v1/status", headers=own),
        client.request("GET", "/nowhere", headers=own),
        client.request("PUT", "/v1/run", headers=own),
        submit(client, own, language="cobol"),
    ]
    assert [reply.status for reply in replies] == [401, 404, 405, 422]
    assert all(reply.headers.get_all("X-Request-Id") == [own["X-Request-Id"]] for reply in replies)


def test_an_id_that_is_not_short_and_plain_is_replaced(client):
    given = ["", "a" * 129, "a b", 'a"b', "a\tb", "caf\xe9"]
    replies = [client.request("GET", "/healthz", headers={"X-Request-Id": text}) for text in given]
    ids = {reply.headers["X-Request-Id"] for reply in replies}
    assert len(ids) == len(given) and all(re.fullmatch("[0-9a-f]{32}", new) for new in ids)


def test_a_format_given_as_the_level_is_pointed_to_its_variable(daemon):
    assert any("CORDON_LOG_FORMAT=json" in entry["message"] for entry in entries(daemon.log()))


def test_the_loaders_errors_and_the_supervisors_lines_are_json():
    with Daemon(BINARY, config="version = 1", env=JSON) as own:
        own.config_path.write_text("[server]\nlisen = 1\n")
        os.kill(own.pid, signal.SIGHUP)
        assert "lisen" in logged(own, level="error")["message"]
        own.stop()
        assert logged(own, level="info", message="stopping")
        own.launch()
        assert own.wait() == 1
        assert "lisen" in logged(own, level="error")["message"]


def test_an_unknown_format_gets_a_warning():
    said = cordon("key", "new", env=os.environ | {"CORDON_LOG_FORMAT": "yaml"}).stderr
    assert 'CORDON_LOG_FORMAT="yaml" is no log format' in said
