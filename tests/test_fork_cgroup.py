"""How a template's fork gets into its cell's cgroup."""

from harness.pools import run_warm
from harness.waiting import wait_for
from support import host
from support.results import output
from support.tracer import Call, Tracer


def test_a_fork_is_born_in_its_cgroup_on_v2(own_daemon):
    run_warm(own_daemon.client, "")
    (template,) = host.templates_of(own_daemon.pid)
    with Tracer(template, ["template", "middle", "fork"]) as tracer:
        wait_for(
            "a fork", lambda: run_warm(own_daemon.client, "") and Call("fork", "seccomp", 1) in tracer.calls
        )
    names = {role: [call.name for call in tracer.calls if call.role == role] for role in ("middle", "fork")}
    # All that a fork writes before it enters the cell's namespaces is "0", to move itself into a cgroup.
    moves = names["fork"][: names["fork"].index("setns")].count("write")
    assert moves == (0 if host.CGROUP_VERSION == "v2" else len(host.cgroups(own_daemon.pid)))
    assert "write" not in names["middle"]


def test_a_job_that_may_have_one_process_can_be_a_fork(client):
    code = "import os\ntry: os.fork()\nexcept BlockingIOError: print('refused')"
    assert output(run_warm(client, code, limits={"processes": 1})) == "refused\n"
