"""Every command, argument and flag has a line of help."""

import re

from support.cli import cordon

# A name, and then its description: on the same line, or indented on the next.
ENTRY = re.compile(r"^ {2,6}(\S+(?: \S+)*)(?: {2,}(\S.*)| *\n {10}(.*))?", re.MULTILINE)


def entries(command):
    text = cordon(*command, "-h").stdout
    for heading, body in re.findall(r"^(\S.*):\n((?: .*\n)+)", text, re.MULTILINE):
        for name, beside, below in ENTRY.findall(body):
            yield " ".join([*command, name]), beside or below
            if heading == "Commands" and name != "help":
                yield from entries([*command, name])


def test_no_description_is_blank():
    described = dict(entries([]))
    assert {"run --dir <DIR>", "sessions exec <ID>", "policy check"} <= described.keys()
    assert [name for name, text in described.items() if not text or text.startswith("[")] == []
