"""Agent frameworks finish a scripted analysis through the workspace toolset."""

import base64
import json
import subprocess
import sys

import pytest

from harness.daemon import REPO
from harness.waiting import scaled

PLOT = """
import matplotlib.pyplot as plt
plt.bar(list(units), list(units.values()))
plt.title("Units by city")
plt.savefig("units.png")
plt.show()
"""
CALLS = [
    ("write_file", {"path": "sales.csv", "content": "city,units\nOslo,3\nLima,5\nPune,9\n"}),
    ("python", {"code": "import csv\nrows = list(csv.DictReader(open('sales.csv')))\nlen(rows)"}),
    ("python", {"code": "rows[0]['unit']"}),
    ("python", {"code": "sum(row['units'] for row in rows)"}),
    ("python", {"code": "units = {row['city']: int(row['units']) for row in rows}\nsum(units.values())"}),
    ("python", {"code": PLOT}),
    ("shell", {"command": "ls"}),
]
ENVIRONMENT = {
    "PYTHONPATH": str(REPO / ".venv/agents"),
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
    "LANGSMITH_TRACING": "false",
    "OTEL_SDK_DISABLED": "true",
    "FASTMCP_CHECK_FOR_UPDATES": "off",
    "no_proxy": "*",
}


@pytest.mark.parametrize("framework", ["openai-agents", "pydantic-ai", "langchain"])
def test_an_analysis_with_two_failing_cells_and_a_plot(client, framework, tmp_path):
    headers = {"Authorization": f"Bearer {client.key}"}
    if framework == "langchain":
        # Its adapter opens an MCP session for each call.
        headers["Cordon-Session"] = "langchain-analysis"
    url = "http://{}:{}/mcp/workspace".format(*client.address)
    done = subprocess.run(
        [sys.executable, "-S", "-P", REPO / "tests/support/scripted_agents.py"],
        input=json.dumps({"framework": framework, "url": url, "headers": headers, "calls": CALLS}),
        env={**ENVIRONMENT, "HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=scaled(240),
    )
    for session in client.get("/v1/sessions?name=langchain-analysis").json()["sessions"]:
        client.request("DELETE", f"/v1/sessions/{session['id']}")
    assert done.returncode == 0, done.stderr

    seen = json.loads(done.stdout)
    assert seen["final"] == "The analysis is done."
    _, count, first_failure, second_failure, total, _, listing = map(str, seen["texts"])
    assert (count, total, listing.split()) == ("3", "17", ["sales.csv", "units.png"])
    assert first_failure.count("KeyError") == second_failure.count("TypeError") == 1
    [plot] = map(base64.b64decode, seen["images"])
    (tmp_path / "plot.png").write_bytes(plot)
    assert plot.startswith(b"\x89PNG")
