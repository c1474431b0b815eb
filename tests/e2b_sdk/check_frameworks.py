"""Agent frameworks finish a scripted task through their own E2B backends."""

import json
import subprocess
import sys

import pytest

from harness.config import client_of, tenant
from harness.daemon import REPO
from harness.waiting import scaled
from support.index import Index

ENVIRONMENT = {
    "PYTHONPATH": ":".join(str(REPO / ".venv" / name) for name in ("e2b-frameworks", "e2b", "agents")),
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
    "OTEL_SDK_DISABLED": "true",
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
}


@pytest.fixture
def finish_task(sdk_environment, tmp_path):
    def finish(framework, steps, envs, **variables):
        done = subprocess.run(
            [sys.executable, "-S", "-P", REPO / "tests/support/scripted_e2b_agents.py"],
            input=json.dumps({"framework": framework, "steps": steps, "envs": envs}),
            env={**ENVIRONMENT, **sdk_environment, **variables, "HOME": str(tmp_path)},
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=scaled(240),
        )
        assert done.returncode == 0, done.stdout + done.stderr
        outcome = json.loads(done.stdout.splitlines()[-1])
        return outcome["final"], outcome["seen"]

    return finish


def test_smolagents(finish_task, site, tmp_path):
    steps = [
        "import tiny\nprint('version', tiny.VERSION)",
        "units['Pune']",
        "total = sum(units.values())\ntotal",
        "final_answer({'total': total, 'city': 'Tromsø'})",
    ]
    with Index(tmp_path / "index") as index:
        index.wheel("tiny", "1.0")
        client = client_of(site.start(tenant("acme", egress=[index.url.removeprefix("http://")])), "acme")
        url = "http://{}:{}".format(*client.address)
        envs = {"PIP_INDEX_URL": index.env["PIP_INDEX_URL"], "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
        final, seen = finish_task(
            "smolagents", steps, envs, E2B_API_URL=url, E2B_SANDBOX_URL=url, E2B_API_KEY=client.key
        )
    assert "version 1.0" in seen[0]
    assert "KeyError" in seen[1]
    assert seen[2].endswith("\n8")
    assert final == {"total": 8, "city": "Tromsø"}
    assert client.get("/v1/sessions").json()["sessions"] == []


def test_openai_agents(finish_task):
    steps = [
        "cat missing.csv",
        "awk -F, '{ sum += $2 } END { print sum }' sales.csv > total",
        'echo "$PWD $(cat total) $UNIT"',
    ]
    final, seen = finish_task("openai-agents", steps, {"UNIT": "crates"})
    assert "No such file" in seen[0]
    assert "/workspace 8 crates" in seen[2]
    assert final == "Done."
