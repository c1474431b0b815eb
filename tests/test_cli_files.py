"""What `cordon run` is given, what it saves, and how it chooses the language."""

import json
import os

import pytest

from support.cli import cordon


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def contents(root):
    return {str(path.relative_to(root)): path.read_text() for path in root.rglob("*") if path.is_file()}


def test_a_script_in_a_subfolder_has_its_neighbours_and_its_outputs_are_saved(tmp_path):
    script = """import os, helper
print(helper.ANSWER, open('data.csv').read(), open('alias').read(), flush=True)
os.system('./tool; mkdir new; echo made > new/a; chmod 4755 new/a; echo changed > main.py; ls -A')
"""
    project = {"app/run.py": script, "app/helper.py": "ANSWER = 42", "main.py": "", "tool": "echo tool"}
    write(tmp_path / "in", {**project, ".git/config": ""})
    write(tmp_path, {"elsewhere/data.csv": "1,2"})
    (tmp_path / "in/tool").chmod(0o755)
    (tmp_path / "in/alias").symlink_to("app/helper.py")
    (tmp_path / "in/outside").symlink_to("../elsewhere")
    (tmp_path / "in/broken").symlink_to("absent")
    (tmp_path / "in/app/loop").symlink_to("..")
    os.mkfifo(tmp_path / "in/pipe")
    flags = ["--dir", "in", "--file", "elsewhere/data.csv", "--out", "out"]
    done = cordon("run", "in/app/run.py", *flags, cwd=tmp_path, umask=0o022)
    listing = "alias app data.csv main.py new tool".replace(" ", "\n")
    assert (done.returncode, done.stdout) == (0, f"42 1,2 ANSWER = 42\ntool\n{listing}\n"), done.stderr
    assert all(
        f"Left out {name}:" in done.stderr for name in (".git", "outside", "broken", "app/loop", "pipe")
    )
    assert contents(tmp_path / "out") == {"new/a": "made\n", "main.py": "changed\n"}
    assert (tmp_path / "out/new/a").stat().st_mode & 0o7777 == 0o755


@pytest.mark.parametrize(
    "name, files",
    [
        ("a.mjs", {"a.mjs": "import b from './b.mjs'; console.log(b)", "b.mjs": "export default 42"}),
        ("a.ts", {"a.ts": "import {b} from './b'; console.log(b)", "b.ts": "export const b: number = 42"}),
    ],
)
def test_relative_imports_start_at_the_script(tmp_path, name, files):
    write(tmp_path / "src", files)
    done = cordon("run", "--dir", tmp_path, f"src/{name}", cwd="/")
    assert (done.returncode, done.stdout) == (0, "42\n"), done.stderr


def test_saving_follows_no_link_and_leaves_a_repository_alone(tmp_path):
    before = {"canary/file": "safe", "canary/hard": "safe"}
    write(tmp_path, {**before, "out/.git/config": "safe"})
    (tmp_path / "out/folder").symlink_to("../canary")
    (tmp_path / "out/file").symlink_to("../canary/file")
    (tmp_path / "out/hard").hardlink_to(tmp_path / "canary/hard")
    code = "mkdir folder .git; echo job | tee folder/file file hard .git/config"
    done = cordon("run", "-l", "bash", "-c", code, "--out", tmp_path / "out")
    assert (done.returncode, done.stderr.count("links are not followed")) == (125, 2), done.stderr
    assert contents(tmp_path / "canary") == {"file": "safe", "hard": "safe"}
    assert [(tmp_path / "out" / name).read_text() for name in ("hard", ".git/config")] == ["job\n", "safe"]


def test_a_new_repository_is_saved_only_in_an_empty_folder(tmp_path):
    write(tmp_path, {"used/src/own": ""})
    code = "mkdir -p src/.git; echo job > src/.git/config"
    codes = [
        cordon("run", "-l", "bash", "-c", code, "--out", tmp_path / out).returncode for out in ("used", "new")
    ]
    assert codes == [125, 0]
    assert [(tmp_path / out / "src/.git/config").exists() for out in ("used", "new")] == [False, True]


def test_a_program_that_links_out_of_its_folder_is_not_read(tmp_path):
    write(tmp_path, {"canary": "print('canary')", "in/other": ""})
    (tmp_path / "in/main.py").symlink_to("../canary")
    done = cordon("run", "--dir", tmp_path / "in", "main.py", cwd="/")
    assert done.stdout == "" and "leads outside" in done.stderr


def test_dropped_files_are_named_safely_unless_the_result_holds_them():
    code = r"open('a\x1b[2J\u202e', 'w').close()"
    said = cordon("run", "-c", code).stderr
    assert r"a\u{1b}[2J\u{202e}" in said and "--out" in said
    done = cordon("run", "--json", "-c", code)
    assert (len(json.loads(done.stdout)["files"]), done.stderr) == (1, "")


def test_files_that_could_not_be_returned_are_reported(tmp_path):
    done = cordon("run", "-l", "bash", "-c", "truncate -s 40M a; ln a b", "--out", tmp_path)
    assert (done.returncode, "were not saved" in done.stderr) == (125, True), done.stderr


@pytest.mark.parametrize(
    "name, content, flags, stdout, note",
    [
        ("deploy", "\ufeff#!/bin/sh -e\r\necho 1\r\nfalse\r\necho 2\r\n", [], "1\n", ""),
        (
            "a.v2",
            "#!/usr/bin/env -S A=b python3.11 -O\nimport os\nprint(__debug__, os.environ['A'])",
            [],
            "False b\n",
            "",
        ),
        ("a", "#!/bin/bash\nprint(1)", ["-l", "py"], "1\n", ""),
        ("a.py", "#!/bin/bash\necho 1", [], "", "-l bash"),
        ("a.txt", "print(1)", [], "1\n", "run as Python"),
        ("a", "echo 1", [], "", "run as Python"),
        ("a", "#!/usr/bin/awk -f\nprint(1)", [], "1\n", "names awk"),
    ],
)
def test_the_language_is_the_flag_then_the_ending_then_the_first_line(
    tmp_path, name, content, flags, stdout, note
):
    (tmp_path / name).write_text(content)
    done = cordon("run", name, *flags, cwd=tmp_path)
    assert done.stdout == stdout, done.stderr
    assert note in done.stderr if note else done.stderr == ""


@pytest.mark.parametrize(
    "args, named",
    [
        (["a.py", "first"], "after `--`"),
        (["-c", "", "first"], "after `--`"),
        (["a.py", "-l", "cobol"], "rust"),
        (["a.py", "--policy", "nope"], "strict"),
        (["a.py", "--memory", "8G"], "--memory"),
        (["a.py", "--dir", "a.py"], "--file"),
        (["a.py", "--file", "."], "--dir"),
        (["a.py", "--file", "large", "--disk", "1M"], "--disk"),
        (["a.py", "--file", "large", "--file", "other/large"], "rename one"),
        (["a.py", "--out", "a.py"], "--out"),
    ],
)
def test_a_wrong_flag_gives_2(tmp_path, args, named):
    write(tmp_path, {"a.py": "print(1)", "large": "x" * (2 << 20), "other/large": ""})
    done = cordon("run", *args, cwd=tmp_path)
    assert (done.returncode, done.stdout, named in done.stderr) == (2, "", True), done.stderr
