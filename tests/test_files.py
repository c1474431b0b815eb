"""Files go in, and only the regular files that a job made or changed come out."""

import base64

import pytest

from support.results import output, problem, returned_files

MIB = 1 << 20
MOST_FILES = 10_000


def text_file(path, content=""):
    return {"path": path, "content": content}


def made_by(client, script, **fields):
    result = client.run(f"set -e\n{script}", "bash", **fields)
    output(result)
    return returned_files(result)


def test_binary_round_trip(client):
    content = bytes(range(256)) * 1000
    files = [{"path": "a b/雪/in.bin", "content_base64": base64.b64encode(content).decode()}]
    assert made_by(client, "cp 'a b/雪/in.bin' 'a b/雪/out.bin'", files=files) == {"a b/雪/out.bin": content}


def test_only_changes_come_back(client):
    files = [text_file(f"d/{name}", "old") for name in ("read", "same-size", "longer", "deleted", "moved")]
    script = "cd d; cat read; printf new >same-size; printf er >>longer; rm deleted; mv moved here; : >empty"
    expected = {"d/same-size": b"new", "d/longer": b"older", "d/here": b"old", "d/empty": b""}
    assert made_by(client, script, files=files) == expected


def test_a_change_with_the_old_size_and_time_comes_back(client):
    script = "touch -r a /tmp/time; printf new >a; touch -r /tmp/time a"
    assert made_by(client, script, files=[text_file("a", "old")]) == {"a": b"new"}


def test_caches_and_other_folders_stay_behind(client):
    code = (
        "import lib, py_compile; py_compile.compile('lib.py'); open('/tmp/a', 'w'); open('/home/job/a', 'w')"
    )
    result = client.run(code, files=[text_file("lib.py")])
    assert (result["status"], result["files"]) == ("ok", [])


def test_files_come_back_from_a_killed_job(client):
    result = client.run("open('part', 'w').write('1'); b'x' * (128 << 20)", limits={"memory_mb": 32})
    assert result["status"] == "memory_limit"
    assert returned_files(result) == {"part": b"1"}


def test_links_are_not_followed(client, canaries):
    script = f"""
ln -s {canaries.file} file; ln -s {canaries.file.parent} folder; ln -s ../../../..{canaries.file} relative
echo inside >/tmp/a; ln -s ../tmp sibling; ln -s loop loop; ln -s real alias; printf 1 >real
"""
    assert made_by(client, script) == {"real": b"1"}


def test_an_input_replaced_by_a_link_is_not_followed(client, canaries):
    script = f"rm -r d a; ln -s {canaries.file.parent} d; ln -s {canaries.file} a"
    assert made_by(client, script, files=[text_file("d/canary"), text_file("a")]) == {}


def test_pipes_and_sockets_are_left_out(client):
    code = "import os, socket; os.mkfifo('p'); socket.socket(socket.AF_UNIX).bind('s'); open('real', 'w')"
    result = client.run(code)
    assert (result["status"], returned_files(result)) == ("ok", {"real": b""})


def test_a_huge_sparse_file_is_left_out(client):
    result = client.run("truncate -s 1G huge; printf 1 >small", "bash", limits={"disk_mb": 4})
    assert returned_files(result) == {"small": b"1"}
    assert result["files_truncated"] is True


@pytest.mark.parametrize("copy", ["ln 0 $n", "truncate -s 1M $n"], ids=["hard links", "sparse files"])
def test_no_more_comes_back_than_the_disk_holds(client, copy):
    script = f"head -c 1M /dev/zero >0; for n in {{1..20}}; do {copy}; done"
    result = client.run(script, "bash", limits={"disk_mb": 4})
    assert MIB <= sum(map(len, returned_files(result).values())) <= 4 * MIB
    assert result["files_truncated"] is True


def test_unreadable_files_come_back(client):
    script = "mkdir d; printf 1 >d/a; printf 2 >b; chmod 000 d/a d b ."
    assert made_by(client, script) == {"d/a": b"1", "b": b"2"}


def test_a_very_deep_tree(client):
    code = """
import os
open("top", "w")
for _ in range(3000):
    os.mkdir("d")
    os.chdir("d")
open("bottom", "w")
"""
    result = client.run(code)
    files = returned_files(result)
    assert result["status"] == "ok"
    assert "top" in files
    assert "d/" * 3000 + "bottom" in files or result["files_truncated"]


def test_names_that_are_not_utf8_are_kept_apart(client):
    names = [b"bad\xff", b"bad\xfe", "bad\N{REPLACEMENT CHARACTER}".encode()]
    result = client.run(f"for name in {names}: open(name, 'wb').write(name)")
    assert len({file["path"] for file in result["files"]}) == 3
    for file in result["files"]:
        name = base64.b64decode(file["path_base64"]) if "path_base64" in file else file["path"].encode()
        assert base64.b64decode(file["content_base64"]) == name
    assert client.run(r"open(b'\xff' * 100, 'w')")["files_truncated"]


def test_a_name_that_is_not_utf8(client):
    result = client.run(r"open(b'bad\xff', 'w'); open('good\nname', 'w')")
    files = returned_files(result)
    assert set(files) == {"good\nname", "bad\N{REPLACEMENT CHARACTER}"}
    assert "files_truncated" not in result


def test_the_number_of_returned_files_is_bounded(client):
    result = client.run(f"for n in range({MOST_FILES + 50}): open(str(n), 'w')", limits={"disk_mb": 256})
    output(result)
    assert (len(result["files"]), result["files_truncated"]) == (MOST_FILES, True)


def test_the_most_input_files(client):
    files = [text_file(f"{number}.in") for number in range(MOST_FILES)]
    assert output(client.run("ls *.in | wc -l", "bash", files=files)) == f"{MOST_FILES}\n"
    reply = client.post("/v1/run", {"language": "bash", "code": "", "files": [*files, text_file("one-more")]})
    assert "files" in problem(reply, 413, 422)


def test_input_too_large_for_the_disk(client):
    request = {"language": "bash", "code": "", "files": [text_file("a", "x" * 2 * MIB)]}
    assert "disk_mb" in problem(client.post("/v1/run", {**request, "limits": {"disk_mb": 1}}), 413)


def test_small_inputs_that_fill_the_disk_are_no_sandbox_fault(client):
    files = [text_file(str(number), "x") for number in range(1000)]  # Each takes a whole page.
    request = {"language": "bash", "code": "", "files": files, "limits": {"disk_mb": 1}}
    assert "disk_mb" in problem(client.post("/v1/run", request), 413)
