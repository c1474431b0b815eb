"""Which jobs start warm, and how pools and templates come and go."""

import os
import signal
import subprocess

import pytest

from harness.config import client_of, tenant
from harness.pools import run_warm
from harness.waiting import wait_for
from support import host
from support.held_job import HeldJob
from support.results import output
from support.traffic import pools, statuses


def test_plain_pools_fill_before_any_job(own_daemon):
    client, languages = own_daemon.client, {"python", "javascript", "bash"}
    wait_for("the pools", lambda: {pool["language"] for pool in pools(client) if pool["ready"]} >= languages)
    assert not any(pool["preloads"] for pool in pools(client))
    assert {client.run("", language)["isolation"]["start"] for language in languages} == {"warm"}


def test_pools_can_be_turned_off(cold_client):
    output(cold_client.run("import json"))
    # A job under `compute` always starts from a template, and other tests share this daemon.
    assert [pool for pool in pools(cold_client) if pool["policy"] != "compute"] == []


def test_a_heavy_template_starts_on_first_use_and_serves_only_its_importers(own_daemon):
    client, loaded = own_daemon.client, "import sys; print('numpy' in sys.modules)\n"
    assert client.run("import numpy")["isolation"]["start"] == "cold"
    assert output(run_warm(client, f"{loaded}import numpy")) == "True\n"
    assert output(run_warm(client, loaded)) == "False\n"


@pytest.mark.parametrize(
    "language, code, env, stdout",
    [
        ("python", "import sys; print(sys.flags.hash_randomization)", {"PYTHONHASHSEED": "0"}, "0\n"),
        ("python", "import sys; print(sys.path[1])", {"PYTHONPATH": "/tmp"}, "/tmp\n"),
        ("python", "import time; print(time.timezone)", {"TZ": "XXX-2"}, "-7200\n"),
        ("javascript", "console.log(typeof gc)", {"NODE_OPTIONS": "--expose-gc"}, "function\n"),
    ],
)
def test_a_start_up_variable_starts_cold(warm_client, language, code, env, stdout):
    result = warm_client.run(code, language, env=env)
    assert (result["isolation"]["start"], output(result)) == ("cold", stdout)


@pytest.mark.parametrize(
    "path, start, stdout",
    [("random.py", "cold", "own\n"), ("random/__init__.py", "cold", "own\n"), ("random.csv", "warm", "")],
)
def test_a_file_that_hides_a_preloaded_module_starts_cold(warm_client, path, start, stdout):
    result = warm_client.run("import random", files=[{"path": path, "content": "print('own')"}])
    assert (result["isolation"]["start"], output(result)) == (start, stdout)


def test_a_killed_template_is_replaced_and_no_job_fails(own_daemon):
    client = own_daemon.client
    run_warm(client, "")
    with HeldJob(client) as running:
        (killed,) = host.templates_of(own_daemon.pid)
        os.kill(killed, signal.SIGKILL)
        assert [output(client.run(f"print({n})")) for n in range(10)] == [f"{n}\n" for n in range(10)]
        assert running.release()["status"] == "ok"

    def is_replaced():
        result = client.run("print(1)")
        assert output(result) == "1\n"
        return result["isolation"]["start"] == "warm" and set(host.templates_of(own_daemon.pid)) - {killed}

    wait_for("another template", is_replaced, seconds=90)


def test_a_dead_templates_cgroup_goes_once_its_last_process_has_left(own_daemon):
    run_warm(own_daemon.client, "")
    (template,) = host.templates_of(own_daemon.pid)
    groups = host.cgroups(template)
    # It stands in for a fork that has yet to join its cell's group.
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as straggler:
        for group in groups:
            (group / "cgroup.procs").write_text(str(straggler.pid))
        os.kill(template, signal.SIGKILL)
        wait_for("its death to be seen", lambda: "template died" in own_daemon.log())
    output(own_daemon.client.run(""))
    wait_for("its cgroup to go", lambda: not any(group.exists() for group in groups))


def test_a_policy_that_forbids_the_interpreter_forbids_its_forks(site):
    client = client_of(site.start(tenant("acme"), retry={"attempts": 1}), "acme")
    run_warm(client, "")
    assert statuses(client, 3, language="python", code="", policy="broken") == [500] * 3


def test_many_tenants_that_take_turns_stay_warm_beside_one_that_varies_its_limits(site):
    names = [f"t{number}" for number in range(40)]
    daemon = site.start(tenant("greedy"), *map(tenant, names))
    clients, greedy = [client_of(daemon, name) for name in names], client_of(daemon, "greedy")
    for client in clients:
        run_warm(client, "")
    for disk_mb in range(1, 60):
        output(greedy.run("", limits={"disk_mb": disk_mb}))

    def has_one_cell(client):
        own = [(pool["target"], pool["ready"]) for pool in pools(client) if pool["language"] == "python"]
        return own == [(1, 1)]

    wait_for("each pool to shrink to one cell", lambda: all(map(has_one_cell, clients)), seconds=30)
    assert {client.run("")["isolation"]["start"] for client in clients} == {"warm"}
