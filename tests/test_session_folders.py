"""A session's folders, absolute paths, archives and changes."""

import gzip
import io
import tarfile
from datetime import datetime

import pytest

from support.events import Events
from support.results import problem, returned_files
from support.workspace import Workspace, body_of


@pytest.fixture(params=["memory", "disk"])
def session(client, request):
    with Workspace(client, storage=request.param, limits={"disk_mb": 32}) as opened:
        yield opened


def member(name, content=b"", **fields):
    info = tarfile.TarInfo(name)
    info.size = len(content)
    for field, value in fields.items():
        setattr(info, field, value)
    return info, content


def tar_of(*members):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for info, content in members:
            archive.addfile(info, io.BytesIO(content))
    return packed.getvalue()


def test_list_and_stat(session):
    session.printed("mkdir -p d/e; printf abc >d/f; chmod 750 d/f; touch -d @86400 d/f; ln -s d l; mkfifo p")
    assert {path: entry["type"] for path, entry in session.listed().items()} == {
        "d": "directory",
        "l": "symlink",
        "p": "other",
    }
    assert list(session.listed(depth=2)) == ["d", "d/e", "d/f", "l", "p"]
    assert list(session.listed("/work/l")) == ["/work/l/e", "/work/l/f"]
    entry = body_of(session.ask("GET", "stat", path="d/f"))
    assert entry == session.listed("d")["d/f"]
    assert (entry["size"], entry["mode"]) == (3, 0o750)
    assert datetime.fromisoformat(entry["modified"]).timestamp() == 86400
    assert body_of(session.ask("GET", "stat", path="l"))["target"] == "d"
    for route in "files", "stat", "archive", "watch":
        problem(session.ask("GET", route, path="missing"), 404)
        problem(session.ask("GET", route, path="a\0"), 422)
    problem(session.ask("GET", "files", path="d/f"), 422)
    problem(session.ask("GET", "files", depth=0), 422)
    problem(session.file("GET", "/work/p"), 404)


def test_a_long_listing_is_cut(client):
    with Workspace(client) as session:
        session.printed("touch {1..10001}", return_files="none")
        listing = body_of(session.ask("GET", "files"))
        assert (len(listing["entries"]), listing["truncated"]) == (10_000, True)


def test_make_move_and_remove(session):
    for _ in range(2):
        assert body_of(session.tell("folders", {"path": "a/b"}), 201)["type"] == "directory"
    session.printed("echo text >a/b/f; chmod 700 a/b/f; ln -s b/f a/l")
    problem(session.tell("folders", {"path": "a/b/f"}), 409)
    problem(session.tell("folders", {"path": "/usr/new"}), 403)
    assert body_of(session.tell("move", {"from": "a", "to": "new/a"}))["path"] == "new/a"
    body_of(session.tell("move", {"from": "new/a", "to": "/tmp/a"}))
    assert session.printed("cat /tmp/a/l; stat -c %a /tmp/a/b/f; ls new") == "text\n700\n"
    problem(session.tell("move", {"from": "missing", "to": "x"}), 404)
    problem(session.tell("move", {"from": "/usr/bin/env", "to": "env"}), 403)
    problem(session.ask("DELETE", "files", path="/tmp/a"), 409)
    problem(session.ask("DELETE", "files", recursive="true"), 422)
    session.printed("ln -s /tmp/a link")
    assert session.ask("DELETE", "files", path="link", recursive="true").status == 204
    assert session.file("DELETE", "/tmp/a/l").status == 204
    assert session.ask("DELETE", "files", path="/tmp/a", recursive="true").status == 204
    assert (list(session.listed()), session.listed("/tmp")) == (["new"], {})


def test_absolute_paths_mean_what_they_do_in_the_session(session, folder):
    content = bytes(range(256)) * 4000
    for path in "/work/a/b", "/tmp/b", "/home/job/.config/b":
        assert session.file("PUT", path, content).status == 204
        assert session.printed(f"wc -c <{path}") == f"{len(content)}\n"
        assert session.file("GET", path).body == content
    (folder / "canary").write_text("host")
    session.printed(f"ln -s /tmp/b inside; ln -s {folder}/canary outside")
    assert session.file("PUT", "/work/inside", b"new").status == 204
    assert session.file("GET", "/tmp/b").body == b"new"
    for path in "/work/outside", f"{folder}/canary":
        problem(session.file("GET", path), 404)
    session.file("PUT", "/work/outside", b"session")
    assert (folder / "canary").read_text() == "host"
    problem(session.file("PUT", "/usr/bin/new", b""), 403)
    problem(session.file("PUT", "/work/a", b""), 422)
    assert list(session.listed()) == ["a", "inside", "outside"]


@pytest.mark.parametrize("path", ["s.sh", "/work/s.sh"])
def test_replacing_a_file_keeps_its_mode(session, path):
    session.file("PUT", path, b"")
    assert session.printed("stat -c %a s.sh; chmod 750 s.sh") == "644\n"
    assert session.file("PUT", path, b"echo new").status == 204
    assert session.printed("./s.sh; stat -c %a s.sh") == "new\n750\n"


def test_an_upload_that_does_not_fit_leaves_the_old_file(session):
    session.file("PUT", "/work/f", b"old")
    session.printed("fallocate -l 24M /tmp/filler")
    assert "disk_mb" in problem(session.file("PUT", "/work/f", bytes(10 << 20)), 413)
    bomb = gzip.compress(tar_of(member("large", bytes(10 << 20))))
    assert "disk_mb" in problem(session.ask("PUT", "archive", bomb), 413)
    assert session.file("GET", "f").body == b"old"


def test_watching_reports_changes(session):
    with Events(session.client, session.url("watch", recursive="true")) as events:
        events.until("started")
        session.printed("mkdir -p a/b; touch a/b/early")
        assert events.until("change", path="a/b/early", type="create")
        session.printed("echo x >>a/b/early; chmod 600 a/b/early; mv a/b/early a/late; rm a/late; mv a c")
        for kind, path in [
            ("write", "a/b/early"),
            ("chmod", "a/b/early"),
            ("rename", "a/b/early"),
            ("create", "a/late"),
            ("remove", "a/late"),
            ("create", "c/b"),
        ]:
            assert events.until("change", type=kind, path=path)
        session.file("PUT", "c/b/sent", b"")
        assert events.until("change", type="create", path="c/b/sent")


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_folder_goes_in_and_out_as_tar(session, compress):
    long_name = "d/" + "n" * 200
    members = [
        member("d", type=tarfile.DIRTYPE, mode=0o555),
        member(long_name, b"x" * 700_000, mode=0o755, mtime=86400),
        member("empty", type=tarfile.DIRTYPE, mode=0o700),
        member("hard", type=tarfile.LNKTYPE, linkname=long_name),
        member("link", type=tarfile.SYMTYPE, linkname=long_name),
    ]
    assert session.ask("PUT", "archive", compress(tar_of(*members)), path="/tmp/project").status == 204
    reply = session.ask("GET", "archive", path="/tmp/project")
    assert reply.headers["Content-Type"] == "application/x-tar"
    with tarfile.open(fileobj=io.BytesIO(reply.body)) as archive:
        found = {info.name: info for info in archive}
        assert list(found) == [info.name for info, _ in members]
        assert [found[name].mode for name in ("d", long_name, "empty")] == [0o555, 0o755, 0o700]
        assert (found[long_name].mtime, found["link"].linkname) == (86400, long_name)
        assert archive.extractfile("hard").read() == b"x" * 700_000
    assert session.ask("PUT", "archive", reply.body).status == 204
    assert session.printed("diff -r . /tmp/project") == ""


def test_bad_archives_are_refused_and_stay_in_their_folder(session):
    whole = tar_of(member("f", b"x" * 5000))
    for archive in [
        b"not an archive" * 100,
        b"short",
        whole[:2000],
        gzip.compress(whole)[:-12],
        tar_of(member("../escaped")),
        tar_of(member("out", type=tarfile.SYMTYPE, linkname="/work"), member("out/escaped")),
        tar_of(member("hard", type=tarfile.LNKTYPE, linkname="/etc/passwd")),
    ]:
        assert "archive" in problem(session.ask("PUT", "archive", archive, path="in"), 422)
    odd = tar_of(member("/abs", mode=0o4755), member("null", type=tarfile.CHRTYPE, devmajor=1, devminor=3))
    assert session.ask("PUT", "archive", odd, path="odd").status == 204
    assert {path: entry["mode"] for path, entry in session.listed("odd").items()} == {"odd/abs": 0o755}
    assert list(session.listed()) == ["in", "odd"]


def test_return_files_chooses_what_a_result_holds(client, session):
    def in_session(code, **fields):
        return session.result(code, **fields)

    def alone(code, **fields):
        return client.run(code, "bash", **fields)

    for run in in_session, alone:
        assert returned_files(run("printf 1 >a")) == {"a": b"1"}
        [named] = run("printf 22 >b", return_files="names")["files"]
        assert {key: value for key, value in named.items() if value is not None} == {"path": "b", "size": 2}
        result = run("printf 3 >c", return_files="none")
        assert (result["files"], result.get("files_truncated")) == ([], None)
        assert returned_files(run("printf 4 >d", return_files="content")) == {"d": b"4"}
    problem(session.submit("", return_files="some"), 422)
