"""Files on disk and in memory, through pause, resume and fork. These need no daemon of their own."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.waiting import wait_for
from support.results import problem, returned_files
from support.sessions import read_until
from support.storage import STATE_LOST, Stored, loop_devices, stored

MIB = 1 << 20


@pytest.fixture(params=["disk", "memory"])
def session(request, client):
    with Stored(client, request.param) as opened:
        yield opened


def test_every_kind_of_file_is_kept_by_a_pause_and_copied_by_a_fork(session):
    tree = session.make_tree()
    session.pause()
    with session.fork() as fork:
        assert fork.describe_tree() == tree
    assert session.describe_tree() == tree


def test_looking_for_changed_files_leaves_their_modes_alone(session):
    make = "mkdir closed; echo a >closed/inside; echo b >unreadable; chmod 000 closed unreadable"
    returned = returned_files(session.submit(make, language="bash").json())
    assert returned == {"closed/inside": b"a\n", "unreadable": b"b\n"}
    result = session.submit("stat -c %a closed unreadable", language="bash").json()
    assert (result["stdout"], result["files"]) == ("0\n0\n", [])


def test_a_disk_has_a_hard_limit_or_says_that_it_has_none(daemon, client):
    with Stored(client, limits={"disk_mb": 8}) as session:
        result = session.bash("head -c 12M /dev/zero >/tmp/big")
        is_root = os.geteuid() == 0
        assert ("No space left on device" in result["stderr"]) == is_root, result
        for isolation in result["isolation"], session.described()["isolation"]:
            assert ("disk_limit" not in isolation.get("missing", [])) == is_root
    assert not [name for name in stored(daemon) if session.id in name]
    wait_for("the loop device to be freed", lambda: not loop_devices(session.id))


def test_files_on_disk_do_not_count_as_memory(client):
    with Stored(client, limits={"memory_mb": 48, "disk_mb": 256}) as session:
        session.output("head -c 100M /dev/zero >written")
        session.write("uploaded", bytes(60 * MIB))
        with session.fork() as fork:
            assert fork.output("cat written uploaded | wc -c") == f"{160 * MIB}\n"
        assert session.described()["usage"]["disk_bytes"] >= 160 * MIB
        session.pause()
        assert session.described()["usage"]["memory_bytes"] == 0


def test_the_first_reply_and_the_first_run_after_a_pause_tell_of_the_loss(session):
    session.value("x = 1")
    session.write("note", b"kept")
    pid = session.tell("processes", {"argv": ["sleep", "600"]}).json()["pid"]
    session.pause()
    session.pause()
    assert (session.described()["state"], session.described()["isolation"]) == ("paused", None)

    first, second = session.file("GET", "note"), session.file("GET", "note")
    assert (first.body, first.headers[STATE_LOST], second.headers[STATE_LOST]) == (b"kept", "true", None)
    assert session.described()["state"] == "running"
    assert session.client.get(f"{session.path}/processes/{pid}").json()["state"] == "exited"
    result = session.run("'x' in globals()")
    assert (result["value"], result["state_lost"]) == ("False", True)
    assert "paused" in result["message"]
    assert session.value("2") == "2"


def test_resume_says_whether_anything_was_lost(session):
    assert session.tell("resume").headers[STATE_LOST] is None
    session.pause()
    reply = session.tell("resume")
    assert (reply.status, reply.json()["state"], reply.headers[STATE_LOST]) == (200, "running", "true")


def test_a_fork_shares_nothing_and_leaves_the_original_running(session):
    session.value("x = 1")
    session.write("note", b"before")
    pid = session.tell("processes", {"command": "read line; echo $line", "stdin": True}).json()["pid"]
    with session.fork(labels={"try": "b"}) as fork:
        assert (fork.described()["labels"], fork.described()["limits"]) == (
            {"try": "b"},
            session.described()["limits"],
        )
        fork.output("echo fork >>note")
        session.output("echo original >>note")
        assert (fork.read("note"), session.read("note")) == (b"beforefork\n", b"beforeoriginal\n")
        assert fork.value("'x' in globals()") == "False"
    assert session.value("x") == "1"
    process = f"{session.path}/processes/{pid}"
    assert session.client.request("POST", f"{process}/stdin", b"alive\n").status == 204
    assert session.client.get(f"{process}?wait_ms=30000").json()["stdout"] == "alive\n"


@pytest.mark.parametrize("storage", ["disk", "memory"])
def test_top_level_folders_are_kept_and_copied(client, storage):
    with Stored(client, storage, policy="workspace") as session:
        session.output("mkdir /workspace && echo kept >/workspace/note")
        session.pause()
        with session.fork() as fork:
            assert [each.output("cat /workspace/note") for each in (session, fork)] == ["kept\n"] * 2


def test_a_session_that_closed_its_own_folders_resumes_and_forks(session):
    session.write("note", b"kept")
    session.output("chmod 000 ~ /tmp /work")
    session.pause()
    with session.fork() as fork:
        assert (session.read("note"), fork.read("note")) == (b"kept", b"kept")


def test_a_session_that_closed_its_root_folder_resumes(client):
    with Stored(client, policy="workspace") as session:
        session.bash("mkdir /workspace; echo kept >/workspace/note; chmod 000 /")
        session.pause()
        assert session.output("cat /workspace/note") == "kept\n"


def test_an_idle_session_can_pause_itself(client):
    with Stored(client, on_idle="pause") as session:
        session.write("note", b"kept")
        assert client.request("PATCH", session.path, b'{"idle_ms": 50}').status == 200
        wait_for("the pause", lambda: session.described()["state"] == "paused")
        wait_for("the loop device to be freed", lambda: not loop_devices(session.id))
        assert session.read("note") == b"kept"


@pytest.mark.parametrize("policy", ["default", "workspace"])
@pytest.mark.parametrize(
    "fill",
    ["cat /dev/zero >filler", "mkdir filler; touch filler/{1..2000}; cat /dev/zero >filler/1"],
    ids=["blocks", "inodes"],
)
def test_a_full_disk_says_so_can_be_emptied_and_harms_no_other_session(client, policy, fill):
    with Stored(client, limits={"disk_mb": 8}, policy=policy) as full, Stored(client) as other:
        full.write("note", b"kept")
        assert "No space left on device" in full.bash(fill)["stderr"]
        assert "limits.disk_mb of 8 MiB" in problem(full.file("PUT", "note", bytes(MIB)), 413)
        other.write("note", bytes(MIB))
        full.pause()
        assert full.read("note") == b"kept"
        full.output("rm -r filler")
        full.write("note", bytes(MIB))


def test_the_smallest_disk_works(client):
    with Stored(client, limits={"disk_mb": 1}) as session:
        session.write("note", b"kept")
        session.pause()
        assert session.output("cat note") == "kept"


def test_a_disk_has_a_default_and_a_ceiling_of_its_own(client):
    with Stored.opened(client, client.post("/v1/sessions", {"storage": "disk"})) as session:
        assert (session.described()["storage"], session.described()["limits"]["disk_mb"]) == ("disk", 2048)
    refused = client.post("/v1/sessions", {"storage": "disk", "limits": {"disk_mb": 20_481}})
    assert "20480" in problem(refused, 422)


def test_a_pause_ends_a_run_and_keeps_what_it_wrote(session):
    code = "import time; open('note', 'w').write('kept'); print('writ' + 'ten', flush=True); time.sleep(600)"
    with session.stream(code) as run:
        read_until(run, b"written")
        session.pause()
        read_until(run, b"paused")
    assert session.read("note") == b"kept"


@pytest.mark.parametrize("prefix", ["", "/work/"], ids=["relative", "absolute"])
def test_stalled_transfers_do_not_keep_a_paused_disk_mounted(client, prefix):
    with Stored(client, limits={"disk_mb": 64}) as session:
        session.output("echo old >note; head -c 40M /dev/zero >big")
        with (
            session.send("PUT", f"files/{prefix}note", b"new", length=100),
            session.send("GET", f"files/{prefix}big", b"") as download,
        ):
            read_until(download, b"200 OK")
            session.pause()
            assert session.read("note") == b"old\n"
            assert session.output("ls -A") == "big\nnote\n"


def test_sessions_opened_and_forked_at_once_each_get_an_image(client):
    def work(number):
        with Stored(client) as session:
            session.write("note", b"%d" % number)
            session.pause()
            with session.fork() as fork:
                return fork.read("note"), fork.described()["isolation"].get("missing")

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, range(6))) == [(b"%d" % number, None) for number in range(6)]


def test_a_folder_in_the_place_of_a_top_level_link_is_moved_aside(client):
    """Or the agent of the next cell would load its libraries from there."""
    with Stored(client, policy="workspace") as session:
        session.output("rm /sbin; mkdir /sbin; echo mine >/sbin/note")
        session.pause()
        assert session.output("readlink /sbin; cat /sbin.moved-*/note") == "usr/sbin\nmine\n"


def test_hard_links_with_endless_paths_are_left_out_and_reported(client):
    code = """
import os
for _ in range(20):
    os.mkdir('d' * 255)
    os.chdir('d' * 255)
open('first', 'w').close()
os.link('first', 'second')
open('/work/note', 'w').write('kept')
"""
    with Stored(client, "memory") as session:
        session.printed(code, "python", return_files="none")
        assert "hard links" in problem(session.tell("fork"), 409)
        session.pause()
        result = session.bash("cat note")
        assert (result["stdout"], "only some of its files" in result["message"]) == ("kept", True)
