"""The life of a sandbox, through the Python SDK, both sync and async, and through the JavaScript one."""

import asyncio
import inspect
import os
import subprocess
import uuid
from datetime import UTC, datetime, timedelta
from pathlib import Path

import e2b
import pytest
from e2b import SandboxException, SandboxQuery, SandboxState
from e2b.exceptions import SandboxNotFoundException

from harness.daemon import REPO
from harness.waiting import scaled, wait_for


class Blocking:
    """Gives an object of the async SDK the sync one's interface."""

    def __init__(self, inner, runner):
        self.inner, self.runner = inner, runner

    def __getattr__(self, name):
        member = getattr(self.inner, name)
        return (lambda *args, **named: self.wrap(member(*args, **named))) if callable(member) else member

    def wrap(self, value):
        if inspect.iscoroutine(value):
            value = self.runner.run(value)
        if isinstance(value, list):
            return [self.wrap(item) for item in value]
        if isinstance(value, e2b.AsyncSandbox) or hasattr(value, "next_items"):
            return Blocking(value, self.runner)
        return value


@pytest.fixture(scope="module", params=["sync", "async"])
def api(request):
    with asyncio.Runner() as runner:
        yield e2b.Sandbox if request.param == "sync" else Blocking(e2b.AsyncSandbox, runner)


@pytest.fixture(autouse=True)
def no_leftovers():
    yield
    for info in e2b.Sandbox.list().next_items():
        e2b.Sandbox.kill(info.sandbox_id)


def note(client, sandbox, method="GET", body=None):
    return client.request(method, f"/v1/sessions/{sandbox.sandbox_id}/files/note", body).body


def lifetime(sandbox):
    info = sandbox.get_info()
    return (info.end_at - info.started_at).total_seconds()


def test_a_sandbox_is_described_until_it_is_killed(api, client):
    sandbox = api.create(metadata={"a": "b"}, envs={"WHO": "me"}, cpu_count=1, memory_mb=300)
    info = sandbox.get_info()
    assert (info.template_id, info.state, info.metadata) == ("base", SandboxState.RUNNING, {"a": "b"})
    assert (info.cpu_count, info.memory_mb, info.envd_version) == (1, 300, "0.6.4")
    assert sandbox.get_host(80) == f"80-{sandbox.sandbox_id}.cordon.invalid"
    run = {"language": "bash", "code": "echo $WHO ~"}
    assert client.post(f"/v1/sessions/{sandbox.sandbox_id}/run", run).json()["stdout"] == "me /home/user\n"
    metric = sandbox.get_metrics()[-1]
    assert metric.mem_total == 300 << 20 and metric.mem_used > 0 and metric.disk_total > 0
    assert sandbox.get_metrics(end=info.started_at - timedelta(hours=1)) == []
    assert (sandbox.kill(), sandbox.kill()) == (True, False)
    for method in sandbox.get_info, sandbox.get_metrics, sandbox.pause, sandbox.connect, sandbox.fork:
        with pytest.raises(SandboxNotFoundException):
            method()


def test_connecting_only_extends_the_timeout(api):
    sandbox = api.create(timeout=1000)
    api.connect(sandbox.sandbox_id, timeout=1)
    assert 1000 <= lifetime(sandbox) < 2000
    sandbox.connect(timeout=3000)
    assert lifetime(sandbox) >= 3000
    with pytest.raises(SandboxException, match=r"sessions\.max_idle"):
        sandbox.set_timeout(10**9)
    sandbox.set_timeout(0)
    wait_for("its end", lambda: not api.list().next_items())


def test_a_pause_and_a_fork_keep_files(api, client):
    sandbox = api.create(lifecycle={"on_timeout": "pause"})
    note(client, sandbox, "PUT", b"kept")
    with pytest.raises(SandboxException, match="keeps files and ends processes"):
        sandbox.pause(mode="full")
    assert (sandbox.pause(), sandbox.beta_pause()) == (True, False)
    sandbox.set_paused_retention(3600)
    info = sandbox.get_info()
    assert (info.state, info.lifecycle["paused_retention"]) == (SandboxState.PAUSED, 3600)
    with pytest.raises(SandboxException, match="paused"):
        sandbox.fork()
    with pytest.raises(SandboxException, match="resizing"):
        sandbox.connect(on_resume={"memory_mb": 100})
    forks = sandbox.connect().fork(count=2, timeout=2000)
    assert [note(client, fork) for fork in forks] == [b"kept"] * 2
    assert round(lifetime(forks[0]), -3) == 2000
    sandbox.set_timeout(0)
    wait_for("the pause", lambda: sandbox.get_info().state == SandboxState.PAUSED)


def test_listing_filters_and_pages(api):
    metadata = {"a key/é": f"{uuid.uuid4()} %41&=+"}
    made = [api.create(metadata=metadata).sandbox_id for _ in range(3)]
    other = api.create("code-interpreter-v1").sandbox_id
    api.pause(made[0])

    def listed(order=None, **query):
        return [info.sandbox_id for info in api.list(SandboxQuery(**query), order=order).next_items()]

    pages = api.list(SandboxQuery(metadata=metadata), limit=2)
    assert [info.sandbox_id for info in pages.next_items()] == [made[2], made[1]] and pages.has_next
    assert [info.sandbox_id for info in pages.next_items()] == [made[0]] and not pages.has_next
    assert listed("asc") == [*made, other]
    assert listed(state=[SandboxState.PAUSED]) == made[:1]
    assert listed(template="code-interpreter-v1") == [other]
    assert listed(started_after=datetime.now(UTC) + timedelta(hours=1)) == []


def test_what_cordon_lacks_is_an_error(api):
    for options, words in [
        ({"template": "unknown"}, "unknown"),
        ({"memory_mb": 10**7}, "ceiling"),
        ({"mcp": {"fetch": {}}, "template": "base"}, "mcp: cordon does not support"),
        ({"iam": {"tokens": {"a": {"audience": "b", "token_type": "JWT-SVID"}}}}, "iam: cordon"),
        ({"volume_mounts": {"/mnt": "data"}}, "only at"),
        ({"network": {"deny_out": ["192.0.2.1"]}}, "denyOut"),
        ({"network": {"allow_out": ["a.invalid"]}}, "egress list"),
        ({"network": {"rules": {"a.invalid": [{"transform": {"headers": {"a": "b"}}}]}}}, "rules"),
        ({"network": {"allow_public_traffic": True}}, "traffic access token"),
    ]:
        with pytest.raises(SandboxException, match=words):
            api.create(**options)
    assert api.list().next_items() == []
    sandbox = api.create()
    sandbox.update_network({"allow_internet_access": True})
    assert sandbox.get_info().network["allow_out"] == []
    with pytest.raises(SandboxException, match="egress list"):
        sandbox.update_network({"allow_out": ["a.invalid"]})
    for method in sandbox.create_snapshot, sandbox.list_snapshots().next_items:
        with pytest.raises(SandboxException, match="snapshots: cordon does not support"):
            method()
    with pytest.raises(Exception, match="cordon env"):
        api.delete_snapshot("any")


def test_building_a_template_is_an_error():
    with pytest.raises(e2b.BuildException, match="cordon env"):
        e2b.Template.build(e2b.Template().from_base_image(), "mine")


def test_javascript():
    env = os.environ | {"NODE_PATH": str(REPO / ".venv/e2b-js/node_modules")}
    script = Path(__file__).with_name("control.cjs")
    done = subprocess.run(["node", script], env=env, capture_output=True, text=True, timeout=scaled(120))
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr
