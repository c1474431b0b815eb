"""The image under Podman: its layers, its life as PID 1, and what it says when a privilege is taken away."""

import json

import pytest

from harness.waiting import wait_for
from support import host
from support.canaries import LAYERS
from support.cli import BINARY
from support.container import CAPABILITIES, IMAGE, SERVE, Container, podman, run_options
from support.held_job import HeldJob
from support.results import output
from support.storage import Stored

LOOP_DEVICES = ["--device-cgroup-rule=b 7:* rw", "--device-cgroup-rule=c 10:237 rw"]
# The positions of CHOWN, DAC_OVERRIDE, KILL, SETGID, SETUID and SETPCAP in a set of capabilities.
SIX_CAPABILITIES = sum(1 << number for number in (0, 1, 5, 6, 7, 8))


def test_every_layer_holds(either_client, canaries):
    assert [layer for layer in LAYERS if canaries.gets_through(layer, either_client)] == []
    assert "missing" not in either_client.run("")["isolation"]


def test_the_supervisor_has_six_capabilities_and_a_filter(daemon):
    status = host.status(daemon.pid)
    assert [int(status[name], 16) for name in ("CapPrm", "CapBnd")] == [SIX_CAPABILITIES] * 2
    assert (status["NoNewPrivs"], status["Seccomp"], status["NSpid"].split()[-1]) == ("1", "2", "1")


def test_the_containers_variables_stay_outside(daemon):
    assert daemon.key not in output(daemon.client.run("env; cat /proc/self/environ", "bash"))


def test_the_usual_libraries_and_node_work(client):
    code = "import jinja2, matplotlib.pyplot, numpy, pandas, requests, sympy; print(numpy.ones(3).sum())"
    assert output(client.run(code, limits={"timeout_ms": 120_000, "memory_mb": 512})) == "3.0\n"
    assert output(client.run("console.log(6 * 7)", "javascript")) == "42\n"


def test_doctor_and_the_health_check_pass(daemon):
    report = json.loads(podman("exec", daemon.name, "cordon", "doctor", "--json").stdout)
    assert report["ok"]
    podman("healthcheck", "run", daemon.name)


def test_an_orphan_is_reaped(daemon):
    podman("exec", daemon.name, "sh", "-c", "sleep 600.5 >/dev/null 2>&1 &")
    orphan = wait_for(
        "PID 1 to adopt it",
        lambda: next((pid for pid in host.children(daemon.pid) if host.argv(pid)[1:] == ["600.5"]), None),
    )
    podman("exec", daemon.name, "sh", "-c", f"kill {host.status(orphan)['NSpid'].split()[-1]}")
    wait_for("it to be reaped", lambda: not host.status(orphan))


def test_a_stop_lets_a_job_finish_and_the_next_start_finds_the_state():
    with Container() as container:
        with HeldJob(container.client, after="print('finished')") as job:
            podman("kill", "--signal=TERM", container.name)
            wait_for("it to begin stopping", lambda: "stopping" in container.log())
            assert output(job.release()) == "finished\n"
        assert podman("wait", container.name).stdout == "0\n"
        container.start()
        assert "ok" in podman("exec", container.name, "cordon", "audit", "show").stdout
        podman("kill", "--signal=HUP", container.name)
        wait_for("the reload", lambda: "configuration reloaded" in container.log())
        assert "shared caches" not in container.log()


@pytest.mark.parametrize(("devices", "missing"), [([], ["disk_limit"]), (LOOP_DEVICES, None)])
def test_a_session_on_disk_works_with_sys_admin_and_is_limited_with_loop_devices(devices, missing):
    options = ["--cap-add=SYS_PTRACE", *devices]
    with Container(options=options, keeps_sys_admin=True) as container, Stored(container.client) as session:
        session.write("note", b"kept")
        assert session.output("cat note") == "kept"
        [listed] = container.client.get("/v1/sessions").json()["sessions"]
        assert listed["isolation"].get("missing") == missing


@pytest.mark.parametrize("capability", CAPABILITIES)
def test_the_daemon_names_a_missing_capability(capability):
    done = podman("run", "--rm", *run_options(without=[capability]), IMAGE, *SERVE, check=False)
    assert done.returncode == 1
    assert f"Podman: `--cap-add {capability}`" in done.stderr


@pytest.mark.parametrize(
    ("privilege", "option"),
    [("seccomp", "seccomp=seccomp.json"), ("proc", "unmask=/proc/*"), ("cgroup", "writable-cgroups=true")],
)
def test_doctor_names_a_missing_option(privilege, option):
    done = podman("run", "--rm", *run_options(without=[privilege]), IMAGE, "doctor", check=False)
    assert done.returncode == 1
    assert option in done.stdout


def test_doctor_names_a_small_range_of_ids():
    # The base image, since Podman copies every file of an image to give it other owners.
    options = [*run_options(), "--uidmap=0:200000:2000", f"--volume={BINARY}:/usr/bin/cordon:ro"]
    done = podman("run", "--rm", *options, "localhost/base", "cordon", "doctor", check=False)
    assert "--userns auto:size=65536" in done.stdout, done.stderr
