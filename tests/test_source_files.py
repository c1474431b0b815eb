"""A program runs the same however an editor saved it."""

import codecs

import pytest

from support.cli import cordon
from support.sessions import Session

PROGRAMS = {
    "py": ("#!/usr/bin/env python3\n", 'print("é", end="")\nprint()\n'),
    "js": ("#!/usr/bin/env node\n", 'process.stdout.write("é")\nconsole.log()\n'),
    "sh": ("#!/bin/bash\n", "printf é\necho\n"),
}
SAVINGS = {
    "BOM": lambda text: codecs.BOM_UTF8 + text.encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "UTF-16LE": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "UTF-16BE": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
}


def run(path, content):
    path.write_bytes(content)
    done = cordon("run", path)
    return done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("ending", PROGRAMS)
def test_with_a_shebang_in_any_encoding(tmp_path, ending, saving):
    assert run(tmp_path / f"A.{ending.upper()}", SAVINGS[saving]("".join(PROGRAMS[ending]))) == (0, "é\n", "")


@pytest.mark.parametrize("encoding", ["latin-1", "gbk", "utf-16", "utf-8-sig"])
def test_a_coding_line_is_honoured(tmp_path, encoding):
    source = f"# -*- coding: {encoding} -*-\nprint('é')\n".encode(encoding)
    assert run(tmp_path / "a.py", source) == (0, "é\n", "")


# The code, what it prints, and whether the result warns of a carriage return.
LINE_ENDS = [
    ("#!/bin/bash\r# don't\recho a\recho b\r", "a\nb\n", False),
    ("echo a\recho b\recho c\n", "a\nb\nc\n", False),
    ("# it's\r\ncd /tmp\r\necho $((1 << 2)) \\\r\n$PWD\r\necho b\n", "4 /tmp\nb\n", False),
    ("echo a\r\r\necho b\r\r\n", "a\nb\n", False),
    ("cat <<E\r\na\r\nE\r\n", "a\n", False),
    ("cat <<-'E'\n\ta\r\n\tE\r\n\tE\necho \"b\r\n$(echo 'c\r')\"\n", "a\r\nE\r\nb\r\nc\r\n", False),
    ("printf 'a\rb\rc'", "a\rb\rc", False),
    ("cat <<E\r\na\r\nE\r\necho b\n", "a\r\nb\n", True),
    ("echo a\n# note\recho b\n", "a\n", True),
]


def test_line_ends_in_bash_are_converted_or_reported(client):
    with Session(client, "bash") as session:
        for code, stdout, warns in LINE_ENDS:
            for result in (client.run(code, "bash"), session.run(code)):
                assert (result["status"], result["stdout"]) == ("ok", stdout), code
                assert ("carriage return" in (result["message"] or "")) == warns, code


def test_other_languages_do_not_take_a_file_for_one_comment(client):
    assert client.run("# note\rprint 42;\r", "perl")["stdout"] == "42"
    assert "line 2" in client.run("print 1;\n# note\rprint 42;\n", "perl")["message"]


def test_the_command_line_gives_the_warning(tmp_path):
    code, stdout, stderr = run(tmp_path / "a.sh", b"echo a\n# note\recho b\n")
    assert (code, stdout, "carriage return" in stderr) == (0, "a\n", True)
