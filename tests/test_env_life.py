"""Choosing, replacing and removing environments."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness.config import client_of, tenant
from harness.waiting import wait_for
from support.cli import cordon
from support.environments import builds, create_bash_image, env_command
from support.images import bash_layer, entry, symlink, tar_of, write_layout
from support.storage import Stored, restart
from support.workspace import Workspace, audited, body_of

EDITION = 'echo "$(</edition)"'
SCRIPT_TOOL = """
description = "Says which image it runs in"
[parameters]
type = "object"
[script]
language = "bash"
environment = "two"
code = 'echo "$(</edition)"'
"""


def edition(client, **fields):
    return client.run(EDITION, "bash", **fields)["stdout"].strip()


def refusal(client, path="/v1/run", **fields):
    job = {"language": "bash", "code": ""} if path == "/v1/run" else {}
    reply = client.post(path, job | fields)
    return reply.status, reply.json()["detail"]


def test_each_kind_of_request_chooses_within_its_tenants_list(site, folder):
    (folder / "which.toml").write_text(SCRIPT_TOOL)
    tenants = tenant("acme", environments=["one"], default_environment="one"), tenant("free")
    daemon = site.start(*tenants, sandbox={"tool_dir": str(folder)})
    acme, free = client_of(daemon, "acme"), client_of(daemon, "free")
    assert "no environment has this name" in daemon.log()
    assert refusal(acme)[0] == 422, "a default that is missing is not replaced by the host"
    create_bash_image(daemon, "one", "first")
    create_bash_image(daemon, "two", "second")

    assert (edition(acme), edition(free), edition(free, environment="Two")) == ("first", "", "second")
    for path in ("/v1/run", "/v1/sessions"):
        assert refusal(acme, path, environment="two") == refusal(acme, path, environment="none")
        assert refusal(acme, path, environment="two")[0] == 403
        assert refusal(free, path, environment="none") == (
            422,
            'environment: "none" is unknown; GET /v1/environments lists them',
        )
    listed = body_of(acme.get("/v1/environments"))["environments"]
    assert [(one["name"], one["default"], one["languages"]) for one in listed] == [("one", True, ["bash"])]
    assert len(body_of(free.get("/v1/environments"))["environments"]) == 2
    assert "two" not in {pool["environment"] for pool in body_of(acme.get("/v1/status"))["pools"]}

    job = {"language": "bash", "code": EDITION, "environment": "two"}
    assert body_of(free.post("/v1/batch", job | {"cases": [{}]}))["results"][0]["stdout"] == "second\n"
    queued = body_of(free.post("/v1/jobs", job), 202)["id"]
    assert body_of(free.get(f"/v1/jobs/{queued}?wait_ms=30000"))["result"]["stdout"] == "second\n"
    assert b"second" in free.post("/v1/tools/run_code", {"arguments": job}).body
    assert b"second" in acme.post("/v1/tools/which", {"arguments": {}}).body
    assert (
        body_of(acme.post("/run_code", {"language": "bash", "code": EDITION}))["run_result"]["stdout"]
        == "first\n"
    )
    note = {"session": "notes", "path": "note", "content": "text"}
    assert body_of(acme.post("/v1/tools/write_file", {"arguments": note}))["status"] == "ok"
    with Workspace(acme) as session:
        assert (session.described()["environment"], session.described()["language"]) == ("one", "bash")
        assert session.start(EDITION).output() == "first\n"
    assert {"one", "two", None} == {record.get("environment") for record in audited(daemon, "run")}


def test_replacing_and_removing_disturb_no_job_or_session(own_daemon):
    daemon, client = own_daemon, own_daemon.client
    create_bash_image(daemon, "box", "first")
    [first] = builds(daemon)
    running, in_memory, on_disk = (
        Workspace(client, environment="box"),
        *(Stored(client, storage, environment="box") for storage in ("memory", "disk")),
    )
    assert running.printed("kept=yes") == ""
    in_memory.pause()
    on_disk.pause()

    assert "cordon env prune" in create_bash_image(daemon, "box", "second").stderr
    assert edition(client, environment="box") == "second"
    env_command(daemon, "remove", "box")
    assert refusal(client, environment="box")[0] == 422
    assert builds(daemon) == {first}
    assert running.printed(f"echo $kept; {EDITION}") == "yes\nfirst\n"
    running.delete()
    on_disk.delete()
    env_command(daemon, "prune")
    assert in_memory.output(EDITION) == "first\n"
    in_memory.delete()
    wait_for("the build to go", lambda: env_command(daemon, "prune") and not builds(daemon), 30)


def test_a_stored_session_keeps_its_build_while_no_daemon_runs(own_daemon):
    create_bash_image(own_daemon, "box", "first")
    session = Stored(own_daemon.client, environment="box")
    own_daemon.stop()
    create_bash_image(own_daemon, "box", "second")
    restart(own_daemon, session)
    assert (session.output(EDITION), edition(own_daemon.client, environment="box")) == ("first\n", "second")


def test_jobs_get_a_whole_environment_while_it_is_replaced(own_daemon):
    create_bash_image(own_daemon, "box", "0")
    seen = []
    with ThreadPoolExecutor(1) as pool:
        replacing = pool.submit(lambda: [create_bash_image(own_daemon, "box", number) for number in "12"])
        while not replacing.done():
            seen.append(edition(own_daemon.client, environment="box"))
        replacing.result()
    seen.append(edition(own_daemon.client, environment="box"))
    assert seen == sorted(seen) and set(seen) <= set("012") and seen[-1] == "2"


def test_a_failed_change_leaves_the_old_one_and_no_files(own_daemon, tmp_path):
    create_bash_image(own_daemon, "box", "first")
    before = builds(own_daemon)
    source = write_layout(tmp_path, [tar_of(entry("edition", b"second"))])
    done = cordon("env", "create", "box", "--image", source, "--state-dir", own_daemon.state_dir)
    assert done.returncode == 1 and "no language works in this image" in done.stderr
    assert (builds(own_daemon), edition(own_daemon.client, environment="box")) == (before, "first")


def test_a_damaged_environment_fails_only_its_own_jobs(own_daemon):
    create_bash_image(own_daemon, "box", "first")
    [build] = builds(own_daemon)
    own_daemon.stop()
    (build / "manifest.toml").write_text("version = 99\n")
    own_daemon.start()
    assert "the environment box cannot be used" in own_daemon.log()
    assert refusal(own_daemon.client, environment="box")[0] == 422
    assert own_daemon.client.run("print(1)")["stdout"] == "1\n"
    env_command(own_daemon, "remove", "box")


def test_the_command_line_lists_and_runs_with_no_daemon(own_daemon):
    own_daemon.stop()
    create_bash_image(own_daemon, "box", "first")
    [listed] = json.loads(env_command(own_daemon, "list", "--json").stdout)["environments"]
    assert (listed["name"], listed["image"]["languages"]) == ("box", {"bash": "/usr/bin/bash"})
    assert env_command(own_daemon, "list").stdout.startswith("box  ")
    state = ["--state-dir", own_daemon.state_dir]
    assert cordon("run", "--environment", "box", *state, "-l", "bash", "-c", EDITION).stdout == "first\n"
    assert "there are box" in cordon("env", "remove", "other", *state).stderr


@pytest.mark.parametrize("name", ["../up", ".hidden", "Upper", "", "a b", "x" * 65])
def test_a_name_that_could_be_a_path_is_refused(name, tmp_path):
    done = cordon("env", "create", name, "--image", "oci:none", "--state-dir", tmp_path / "state")
    assert done.returncode == 1 and "cannot be a name" in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_an_image_on_musl_needs_no_glibc(own_daemon, tmp_path):
    (tmp_path / "hello.c").write_text('#include <stdio.h>\nint main(void) { puts("from musl"); }\n')
    subprocess.run(["musl-gcc", "-o", "hello", "hello.c"], cwd=tmp_path, check=True)
    [loader] = Path("/lib").glob("ld-musl-*.so.1")
    programs = {
        "bin/bash": Path("/bin/bash-static"),
        "bin/hello": tmp_path / "hello",
        f"lib/{loader.name}": loader,
    }
    layer = tar_of(*(entry(name, path.read_bytes(), mode=0o755) for name, path in programs.items()))
    env_command(own_daemon, "create", "musl", "--image", write_layout(tmp_path / "layout", [layer]))
    assert own_daemon.client.run("hello", "bash", environment="musl")["stdout"] == "from musl\n"
    with Stored(own_daemon.client, environment="musl") as session:
        assert session.start("hello").output() == session.output("hello") == "from musl\n"


def test_an_images_programs_run_only_in_a_cell_and_its_links_lead_nowhere(own_daemon, folder, tmp_path):
    canary = folder / "canary"
    canary.write_text("the host's")
    folder.chmod(0o777)
    python = f"#!/usr/bin/bash\necho ran >{folder}/ran\nexit 1\n".encode()
    layer = tar_of(
        entry("usr/bin/python3", python, mode=0o755), symlink("peek", canary), symlink("home", folder)
    )
    source = write_layout(tmp_path, [bash_layer(), layer])
    assert "python does not work in it" in env_command(own_daemon, "create", "odd", "--image", source).stderr
    look = 'echo "[$(</peek)]" /home/*'
    assert own_daemon.client.run(look, "bash", environment="odd")["stdout"] == "[] /home/job /home/user\n"
    with Stored(own_daemon.client, environment="odd") as session:
        assert session.output(look) == "[] /home/job /home/user\n"
    assert list(folder.iterdir()) == [canary]
