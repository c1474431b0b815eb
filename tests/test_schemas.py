"""`cordon schema`"""

import json
import re

import jsonschema
import pytest
import tomllib

from harness.daemon import REPO
from support.cli import cordon

FILES = {
    "config": ["packaging/cordon.toml"],
    "runtime": ["runtimes/*.toml"],
    "tool": ["tools/**/*.toml"],
}


def faults(name, text):
    schema = json.loads(cordon("schema", name).stdout)
    jsonschema.Draft7Validator.check_schema(schema)
    # An editor sees a date as a string.
    content = json.loads(json.dumps(tomllib.loads(text), default=str))
    return [error.message for error in jsonschema.Draft7Validator(schema).iter_errors(content)]


@pytest.mark.parametrize("name", FILES)
def test_the_projects_own_files_fit_and_a_misspelt_key_does_not(name):
    texts = [path.read_text() for pattern in FILES[name] for path in REPO.glob(pattern)]
    assert [fault for text in texts for fault in faults(name, text)] == []
    assert "verson" in faults(name, "verson = 1\n" + texts[0])[0]


def test_the_manuals_tenants_fit():
    examples = re.findall(r"```toml\n(\[\[.*?)```", (REPO / "docs/tenants.md").read_text(), re.DOTALL)
    assert examples and [fault for text in examples for fault in faults("config", text)] == []


def test_values_are_described_as_they_are_written():
    text = """
        server = { socket_mode = "0660", stop_grace = "20s" }
        retry = { first_delay = 0.5 }
        idempotency = { operations = { run = "1h" } }
        tenant = [{ name = "a", quota = { usd_per_month = 9.5 } }]
    """
    assert faults("config", text) == []
    assert len(faults("config", 'server = { socket_mode = 660, max_body_mb = "1" }')) == 2
