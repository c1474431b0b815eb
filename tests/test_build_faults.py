"""Each step of building a cell fails in turn: the job never runs there, and nothing leaks."""

import os
import signal
from collections import Counter

import pytest

from harness.daemon import Daemon
from harness.pools import POOLS_OFF, run_warm
from harness.waiting import wait_for
from support import host
from support.cli import BINARY
from support.results import output
from support.tracer import Call, Tracer
from support.traffic import pools

ONE_TRY = "[retry]\nattempts = 1\n[breaker]\nfaults = 10000\n"
COLD_ROLES = ["supervisor", "factory", "init", "launcher"]
JOB = {"language": "bash", "code": "echo ran"}
# Of a longer series, such as a ruleset's paths, the first and last few are failed.
LONG_SERIES, ENDS = 12, 3


def label(role, name, arguments):
    if name == "prctl":
        return f"prctl {arguments[0]}"
    # The supervisor also logs, measures and talks to the gateway.
    other_work = {"sendmsg": True, "write": arguments[0] == 2, "openat": not arguments[2] & os.O_ACCMODE}
    return None if role == "supervisor" and other_work.get(name) else name


def groups(daemon):
    """The cgroups of its cells and templates."""
    return [path for own in host.cgroups_made_by(daemon.pid) for path in own.iterdir() if path.is_dir()]


def holdings(daemon):
    return {
        "cgroups": groups(daemon),
        "children": host.read(daemon.pid, f"task/{daemon.pid}/children").split(),
        "descriptors": sorted(os.listdir(f"/proc/{daemon.pid}/fd")),
        "mounts": host.read(daemon.pid, "mountinfo"),
    }


def idle_holdings(daemon):
    def settled():
        now = holdings(daemon)
        return not now["cgroups"] and len(now["children"]) == len(["gateway", "factory"]) and now

    daemon.client.run(**JOB)
    return wait_for("the daemon to be idle", settled)


def test_a_cold_cell_that_fails_at_any_step_runs_nothing_and_leaves_nothing():
    with Daemon(BINARY, config=POOLS_OFF + ONE_TRY) as daemon:
        idle = idle_holdings(daemon)
        (factory,) = host.factories_of(daemon.pid)
        with Tracer(daemon.pid, COLD_ROLES, label, child=factory) as tracer:
            assert output(daemon.client.run(**JOB)) == "ran\n"
            assert tracer.executed
            series = Counter(call[:2] for call in tracer.calls)
            steps = [
                call
                for call in tracer.calls
                if series[call[:2]] <= LONG_SERIES or not ENDS < call.nth <= series[call[:2]] - ENDS
            ]
            layers = {
                "unshare",
                "mount",
                "setresuid",
                "capset",
                "landlock_restrict_self",
                "seccomp",
                "execve",
            }
            assert {step.role for step in steps} == set(COLD_ROLES)
            assert {step.name for step in steps} >= layers

            for step in steps:
                wait_for(f"nothing to be left before {step}", lambda: holdings(daemon) == idle)
                tracer.arm(step, lasting=step.role != "supervisor")
                reply = daemon.client.post("/v1/run", JOB)
                assert tracer.injected, step
                assert not tracer.executed, step
                assert reply.status >= 500, (step, reply.body)
            wait_for("nothing to be left", lambda: holdings(daemon) == idle)
        assert output(daemon.client.run(**JOB)) == "ran\n"


def template_of(daemon):
    run_warm(daemon.client, "")
    (template,) = wait_for("a template", lambda: host.templates_of(daemon.pid))
    return template


def full_pool(daemon):
    """Waits until no Python cell is being built, and gives the number that are ready."""

    def ready():
        (pool,) = (pool for pool in pools(daemon.client) if pool["language"] == "python")
        return pool["ready"] == pool["target"] and pool["ready"]

    return wait_for("the pool to fill", ready)


FORK_STEPS = ["write", "setns", "chdir", "setresgid", "setresuid", "unshare", "openat", "capset", "sendmsg"]
# Dropping the bounding set, and setting no_new_privs.
FORK_STEPS += ["prctl 24", "prctl 38", "landlock_restrict_self", "seccomp"]


@pytest.mark.parametrize("name", FORK_STEPS)
def test_a_fork_that_fails_at_any_step_gets_no_job(name):
    with Daemon(BINARY, config=ONE_TRY) as daemon:
        template = template_of(daemon)
        # Cells fork in no fixed order, so one that is still being built could escape the tracer.
        older = full_pool(daemon)
        with Tracer(template, ["template", "middle", "fork"], label) as tracer:
            tracer.arm(Call("fork", name, 1))
            results = [daemon.client.run("print('ran')") for _ in range(older + 2)]
            assert tracer.injected
        assert {output(result) for result in results} == {"ran\n"}
        assert [result["isolation"]["start"] for result in results[older:]] == ["cold", "cold"]


@pytest.mark.parametrize(
    ("role", "name"),
    [
        ("supervisor", "socketpair"),
        ("supervisor", "epoll_ctl"),
        ("factory", "clone3"),
        ("template", "pidfd_open"),
    ],
)
def test_a_template_that_fails_to_start_leaves_nothing(role, name):
    with Daemon(BINARY) as daemon:
        old = template_of(daemon)

        def templates():
            return [group for group in groups(daemon) if group.name.startswith("template-")]

        def after_the_loss(role, call, arguments):
            # Only `EPOLL_CTL_ADD`, since the loss itself makes the supervisor take descriptors out.
            is_other_work = call == "epoll_ctl" and arguments[1] != 1
            return None if is_other_work else call

        (factory,) = host.factories_of(daemon.pid)
        full_pool(daemon)
        with Tracer(
            daemon.pid, ["supervisor", "factory", "template"], after_the_loss, child=factory
        ) as tracer:
            tracer.arm(Call(role, name, 1), lasting=False)
            os.kill(old, signal.SIGKILL)
            wait_for("the fault", lambda: "template cannot be used" in daemon.log())
            assert tracer.injected
        wait_for("its cgroup to go", lambda: not templates())
        assert output(daemon.client.run("print('ran')")) == "ran\n"
