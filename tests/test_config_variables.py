"""Settings from environment variables."""

import hashlib
import os
import subprocess

import pytest

from harness.client import Client
from harness.daemon import Daemon
from support.cli import BINARY, cordon


def check(*args, **variables):
    command = [BINARY, "config", "check", *args]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def test_a_daemon_takes_its_tenants_from_variables_and_keeps_them_at_a_reload():
    key = "a key that is long enough"
    variables = {
        "CORDON_TENANT__0__NAME": "1000",
        "CORDON_TENANT__0__KEY_SHA256__0": hashlib.sha256(key.encode()).hexdigest() + "\r\n",
        "CORDON_TENANT__0__LIMITS": "{ memory_mb = 100 }",
        "CORDON_JOB_DEFAULTS__MEMORY_MB": "64",
        "CORDON_RUNTIME__BASH__ENV__MixedCase": "true",
    }
    with Daemon(BINARY, config="[job_defaults]\nmemory_mb = 32\nprocesses = 9\n", env=variables) as daemon:
        assert cordon("reload", "--state-dir", daemon.state_dir).returncode == 0
        client = Client(daemon.client.address, key)
        assert client.get("/v1/usage").json()["tenant"] == "1000"
        result = client.run("echo $MixedCase; cat /sys/fs/cgroup/{memory,pids}.max", "bash")
        assert result["stdout"].split() == ["true", str(64 << 20), "9"]
        too_much = {"language": "bash", "code": "", "limits": {"memory_mb": 101}}
        assert client.post("/v1/run", too_much).status == 422


def test_more_than_ten_items_follow_those_of_the_file_in_order(tmp_path):
    file = tmp_path / "cordon.toml"
    file.write_text('[[tenant]]\nname = "t0"\n')
    done = check(file, **{f"CORDON_TENANT__{n}__NAME": f"t{n}" for n in range(1, 12)})
    assert done.returncode == 0, done.stderr
    assert "with the setting in CORDON_TENANT__11__NAME\n" in done.stdout


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("CORDON_SERVER__LISTN", "x", "did you mean `listen`?"),
        ("CORDON_SERVER__MAX_BODY_MB", "lots", "should be a whole number"),
        ("CORDON_SERVER__ORIGINS", "https://a.example", "put it in brackets"),
        ("CORDON_TENANT__3__NAME", "acme", "the next new one is 0"),
        ("CORDON_TENANT__0__LIMITS", '{"memory_mb": 1}', "no TOML table"),
        ("CORDON_TENANT__0__ROLE", "user", "missing field `name`"),
        ("CORDON_QUEUE__RUNNING", "0", "from 1 to"),
    ],
)
def test_a_mistake_names_its_variable(name, value, said):
    done = check(**{name: value})
    assert done.returncode == 1 and done.stderr.startswith(f"cordon: {name}: "), done.stderr
    assert said in done.stderr
