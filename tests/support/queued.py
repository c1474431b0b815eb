"""Submits jobs to `/v1/jobs`, and waits for their results."""

from harness.waiting import scaled_ms
from support.held_job import Marker
from support.traffic import fetch


def offer(client, code, headers=None, **fields):
    return client.post("/v1/jobs", {"language": "bash", "code": code, **fields}, headers)


def enqueue(client, code, headers=None, **fields):
    reply = offer(client, code, headers, **fields)
    assert (reply.status, reply.json()["state"]) == (202, "queued"), reply.body
    return reply.headers["Location"]


def hold(client, then="true", **fields):
    marker = Marker()
    code = f"echo before; {' '.join(marker.argv)}; {then}"
    return enqueue(client, code, limits={"timeout_ms": 60_000}, **fields), marker


def result(client, job):
    found = fetch(client, f"{job}?wait_ms={scaled_ms(40_000)}")
    assert found["state"] == "done", found
    assert job.endswith(found["id"])
    return found["result"]
