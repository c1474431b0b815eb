"""Each layer holds by itself, so that one cannot hide another's absence, and cordon fails closed."""

import json

import pytest

from harness.daemon import Daemon, StartError
from support.canaries import LAYERS
from support.cli import BINARY, cordon
from support.host import CGROUP_VERSION
from support.without_layer import wrapper

CONTROLLERS = ["memory", "cpu", "pids"]
WAIVABLE = ["landlock", "seccomp", "net", "ipc", "uts", "cgroupns", "cgroup"]
if CGROUP_VERSION == "v1":
    WAIVABLE += CONTROLLERS  # On v2 they share one folder, and can only be hidden together.
NAMESPACE_OF = {"net": "net", "ipc": "ipc", "uts": "uts", "cgroupns": "cgroup"}
NAMESPACES = {"user", "pid", "mount", *NAMESPACE_OF.values()}


@pytest.fixture
def client(either_client):
    return either_client


@pytest.mark.parametrize("layer", LAYERS)
def test_layer_holds(client, canaries, layer):
    assert not canaries.gets_through(layer, client)


def test_result_lists_every_layer(client):
    isolation = client.run("")["isolation"]
    assert set(isolation["namespaces"]) == NAMESPACES
    assert isolation["cgroup"] == CGROUP_VERSION
    assert isolation["landlock_abi"] >= 1
    assert isolation["policy"] == "default"
    assert len(bytes.fromhex(isolation["policy_sha256"])) == 32
    assert isolation["start"] in ("cold", "warm")
    assert "missing" not in isolation


@pytest.mark.parametrize("layer", WAIVABLE)
def test_only_the_missing_layers_canary_gets_through(canaries, layer):
    absent = CONTROLLERS if layer == "cgroup" else [layer]
    with Daemon(BINARY, wrapper=wrapper(layer), args=["--allow-missing", layer]) as daemon:
        for name in LAYERS:
            if name in absent:
                assert any(canaries.gets_through(name, daemon.client) for _ in range(10)), name
            else:
                assert not canaries.gets_through(name, daemon.client), name
        isolation = daemon.client.run("")["isolation"]

    assert set(isolation["missing"]) in ({layer}, set(absent))
    assert set(isolation["namespaces"]) == NAMESPACES - {NAMESPACE_OF.get(layer)}
    assert (isolation["landlock_abi"] is None) == (layer == "landlock")
    assert isolation.get("seccomp", True) == (layer != "seccomp")
    assert isolation["policy"] == "default"
    if layer not in CONTROLLERS:
        assert isolation["cgroup"] == (None if layer == "cgroup" else CGROUP_VERSION)


@pytest.mark.parametrize("layer", WAIVABLE)
def test_run_refuses_without_a_layer(layer):
    done = cordon("run", "-c", "print('ran')", wrapper=wrapper(layer))
    assert (done.returncode, done.stdout) == (125, "")
    assert layer in done.stderr
    assert "--allow-missing" in done.stderr


@pytest.mark.parametrize("layer", WAIVABLE)
def test_serve_refuses_without_a_layer(layer):
    with pytest.raises(StartError) as refusal, Daemon(BINARY, wrapper=wrapper(layer)):
        pass
    assert layer in str(refusal.value)
    assert "--allow-missing" in str(refusal.value)


def test_a_waiver_covers_only_the_layer_it_names():
    args = ["run", "-c", "print('ran')", "--allow-missing"]
    assert cordon(*args, "seccomp,net", wrapper=wrapper("landlock")).returncode == 125
    assert cordon(*args, "net,landlock", wrapper=wrapper("landlock")).stdout == "ran\n"


def test_a_waiver_switches_nothing_off(canaries):
    with Daemon(BINARY, args=["--allow-missing", ",".join(WAIVABLE)]) as daemon:
        assert [layer for layer in LAYERS if canaries.gets_through(layer, daemon.client)] == []
        assert "missing" not in daemon.client.run("")["isolation"]


@pytest.mark.parametrize("layer", ["user", "pid", "mount"])
def test_some_namespaces_cannot_be_waived(layer):
    for waiver in (",".join(WAIVABLE), layer):
        done = cordon("run", "-c", "print('ran')", "--allow-missing", waiver, wrapper=wrapper(layer))
        assert done.returncode != 0
        assert done.stdout == ""


@pytest.mark.parametrize("layer", WAIVABLE)
def test_doctor_names_a_missing_layer_and_its_remedy(layer):
    done = cordon("doctor", "--json", "--language", "bash", wrapper=wrapper(layer))
    report = json.loads(done.stdout)
    failed = [check for check in report["checks"] if not check["ok"]]
    assert (done.returncode, report["ok"]) == (1, False)
    assert layer in json.dumps(failed).lower()
    assert all(check["detail"] and check["remedy"] for check in failed), failed
