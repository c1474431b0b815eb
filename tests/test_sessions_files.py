"""Files that go into and out of a session."""

import hashlib
import random

import pytest

from support.results import problem, returned_files
from support.sessions import Session


@pytest.fixture
def session(client):
    with Session(client, "bash", limits={"disk_mb": 4}) as opened:
        yield opened


@pytest.mark.parametrize("path", ["a.bin", "deep/er/é #?%.txt"])
@pytest.mark.parametrize("content", [b"", bytes(range(256))], ids=["empty", "binary"])
def test_a_file_goes_in_and_out_and_away(session, path, content):
    assert session.file("PUT", path, b"replaced").status == 204
    assert session.file("PUT", path, content).status == 204
    assert session.file("GET", path).body == content
    assert returned_files(session.run(f"cp '{path}' copy")) == {"copy": content}
    assert session.file("DELETE", path).status == 204
    problem(session.file("GET", path), 404)
    problem(session.file("DELETE", path), 404)


def test_a_file_may_be_larger_than_any_json_body(client):
    content = random.Random(0).randbytes(1 << 20) * 80
    with Session(client, "bash", limits={"disk_mb": 100}) as session:
        assert session.file("PUT", "big", content).status == 204
        assert session.run("md5sum <big")["stdout"].split()[0] == hashlib.md5(content).hexdigest()
        assert session.file("GET", "big").body == content
        lost = session.run("echo >small; kill -9 $$")
        assert lost["state_lost"] and "files_truncated" not in lost
        assert session.run("ls")["stdout"] == "big\nsmall\n"
        assert session.file("GET", "big").body == content


def test_each_run_returns_only_what_it_changed(client):
    with Session(client, "bash", files=[{"path": "given", "content": "1"}]) as session:
        assert returned_files(session.run("cat given")) == {}
        for digit in "0123456789" * 3:
            assert returned_files(session.run(f"printf {digit} >n")) == {"n": digit.encode()}
        assert returned_files(session.run("cat n")) == {}


def test_a_failed_upload_replaces_nothing(session):
    session.file("PUT", "a", b"old")
    session.file("PUT", "filler", bytes(3 << 20))
    assert "disk_mb" in problem(session.file("PUT", "a", bytes(2 << 20)), 413)
    assert "disk_mb" in problem(session.file("PUT", "a", bytes(5 << 20)), 413)
    session.send("PUT", "files/a", b"half", length=8).close()
    assert session.run("ls -A; cat a")["stdout"] == "a\nfiller\nold"


def test_no_link_is_followed(session):
    session.value("echo canary >/tmp/c; ln -s /tmp/c link; ln -s /tmp folder; mkfifo pipe; mkdir empty")
    for path in "link", "folder/c", "pipe", "empty":
        problem(session.file("GET", path), 404)
    problem(session.file("DELETE", "folder/c"), 404)
    for path in "folder/c", "folder/new/c", "empty":
        problem(session.file("PUT", path, b"x"), 400, 422)
    assert session.file("PUT", "link", b"x").status == 204
    assert session.run("ls -A /tmp; cat /tmp/c link")["stdout"] == "c\ncanary\nx"


def test_a_relative_path_must_stay_in_the_work_folder(session):
    for path in "../tmp/a", "a/../../b", "a\0b", "a" * 300, "a/" * 200 + "a":
        for method in "GET", "PUT", "DELETE":
            assert "path" in problem(session.file(method, path, b""), 400, 422)
    assert session.run("ls -A . /tmp")["stdout"] == ".:\n\n/tmp:\n"
