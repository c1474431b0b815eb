"""`cordon policy export` and `import`."""

import json
import subprocess

import pytest

from harness.daemon import REPO
from harness.waiting import scaled
from support.policies import BUILT_IN, policy, policy_json, run_under, verdict
from support.results import denied, output

LAUNCHER = ["read", "close", "sendmsg", "brk", "mmap", "munmap", "exit_group"]
DOCKER_STYLE = {
    "defaultAction": "SCMP_ACT_ERRNO",
    "defaultErrnoRet": 1,
    "archMap": [{"architecture": "SCMP_ARCH_X86_64", "subArchitectures": ["SCMP_ARCH_X86"]}],
    "syscalls": [
        {"names": [*LAUNCHER, "chown32"], "action": "SCMP_ACT_ALLOW"},
        {"names": ["mount"], "action": "SCMP_ACT_ALLOW", "includes": {"caps": ["CAP_SYS_ADMIN"]}},
        {"names": ["uname"], "action": "SCMP_ACT_ALLOW", "excludes": {"caps": ["CAP_SYS_ADMIN"]}},
        {"names": ["clone3"], "action": "SCMP_ACT_ERRNO", "errnoRet": 38},
        {"names": ["fchmod"], "action": "SCMP_ACT_ERRNO", "errnoRet": 13},
        {
            "names": ["personality"],
            "action": "SCMP_ACT_ALLOW",
            "args": [{"index": 0, "value": 8, "op": "SCMP_CMP_EQ"}],
        },
    ],
}


def imported(folder, profile):
    """The policy's file, and the notes."""
    source, path = folder / "profile.json", folder / "imported.toml"
    source.write_text(json.dumps(profile))
    return path, policy("import", source, "-o", path).stderr


@pytest.mark.parametrize("name", BUILT_IN)
def test_export_then_import_changes_nothing(folder, name):
    exported = policy("export", name, "--format", "oci")
    assert "Landlock" in exported.stderr
    path, _ = imported(folder, json.loads(exported.stdout))
    assert policy_json("diff", name, path)["changes"] == []
    before, after = policy_json("list", name, path)["policies"]
    assert before["sha256"] == after["sha256"]


def test_a_docker_profile_keeps_its_meaning(folder):
    path, _ = imported(folder, DOCKER_STYLE)
    expected = {
        "read": "allow",
        "getpid": "refuse",
        "mount": "refuse",
        "uname": "allow",
        "clone3": "absent",
        "fchmod": "refuse",
        "personality 8": "allow",
        "personality 9": "refuse",
    }
    assert {call: verdict(path, *call.split()) for call in expected} == expected


def test_what_an_import_leaves_out_is_reported(folder):
    path, notes = imported(folder, DOCKER_STYLE)
    for subject in ("errno 13", "other architectures", "CAP_SYS_ADMIN", "chown32", "no paths"):
        assert subject in notes
        assert subject in path.read_text()


def test_a_profile_that_allows_by_default_runs_and_is_warned_of(folder):
    rule = {"names": ["uname"], "action": "SCMP_ACT_ERRNO"}
    path, notes = imported(folder, {"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [rule]})
    assert "defaultAction" in notes
    assert "ptrace" in policy("check", path, "--deny-warnings", status=1).stdout
    assert output(run_under(path, "print(42)")) == "42\n"
    assert "uname" in denied(run_under(path, "import os; os.uname()"))


def test_bubblewrap_runs_python_under_the_exported_filter():
    exported = policy("export", "default", "--format", "bpf", stdin=b"")
    assert b"Landlock" in exported.stderr
    code = "import socket; socket.socket(); print(42); socket.socket(proto=132)"
    command = ["bwrap", "--ro-bind", "/", "/", "--unshare-net", "--seccomp", "0"]
    command += ["/usr/bin/python3", "-c", code]
    done = subprocess.run(command, input=exported.stdout, capture_output=True, timeout=scaled(60))
    assert done.stdout == b"42\n", done.stderr
    assert b"PermissionError" in done.stderr


def refusal(folder, profile):
    source, path = folder / "profile.json", folder / "refused.toml"
    source.write_text(json.dumps(profile))
    message = policy("import", source, "-o", path, status=2).stderr
    assert not path.exists()
    return message


def with_rule(**keys):
    rule = {"names": ["personality"], "action": "SCMP_ACT_ALLOW"} | keys
    return DOCKER_STYLE | {"syscalls": [{"names": LAUNCHER, "action": "SCMP_ACT_ALLOW"}, rule]}


@pytest.mark.parametrize(
    "keys, meant",
    [
        ({"include": {"caps": ["CAP_SYS_ADMIN"]}}, "includes"),
        ({"arg": [{"index": 0, "value": 8, "op": "SCMP_CMP_EQ"}]}, "args"),
        ({"Args": [{"index": 0, "value": 8, "op": "SCMP_CMP_EQ"}]}, "args"),
        ({"includes": {"cap": ["CAP_SYS_ADMIN"]}}, "caps"),
        ({"args": [{"index": 0, "value": 8, "value_two": 8, "op": "SCMP_CMP_MASKED_EQ"}]}, "valueTwo"),
    ],
    ids=["include", "arg", "Args", "cap", "value_two"],
)
def test_a_misspelt_condition_is_refused(folder, keys, meant):
    message = refusal(folder, with_rule(**keys))
    assert "syscalls[1]" in message
    assert f"did you mean `{meant}`" in message


def test_a_misspelt_list_of_rules_is_refused(folder):
    rule = {"names": ["uname"], "action": "SCMP_ACT_ERRNO"}
    assert 'did you mean "syscalls"' in refusal(
        folder, {"defaultAction": "SCMP_ACT_ALLOW", "syscall": [rule]}
    )


def test_the_keys_that_podman_adds_are_accepted(folder):
    profile = with_rule(action="SCMP_ACT_ERRNO", errno="ENOSYS", errnoRet=38, includes={}, comment="")
    path, notes = imported(folder, profile | {"defaultErrno": "EPERM", "flags": []})
    assert verdict(path, "personality") == "absent"
    assert "defaultErrno" not in notes


def test_control_characters_are_shown_as_escapes(folder):
    odd = "a\x1b[2J\x9b\u202e"
    path, notes = imported(folder, with_rule(names=["uname", odd], comment=odd))
    explained = policy("explain", path, "uname").stdout
    for text in notes, path.read_text(), explained, refusal(folder, with_rule(**{odd: 1})):
        assert r"a\u{1b}[2J\u{9b}\u{202e}" in text
        assert text.replace("\n", "").isprintable()


def test_a_comment_keeps_its_text(folder):
    path = folder / "imported.toml"
    policy("import", REPO / "tests/cases/policies/comment.json", "-o", path)
    assert policy_json("explain", path, "keyctl")["rules"][0]["reason"] == "line one\nline\u00a0two"


def test_a_typo_is_an_error_where_it_lets_a_call_through(folder):
    profile = json.loads((REPO / "tests/cases/policies/typo-deny.json").read_text())
    assert 'did you mean "ptrace"' in refusal(folder, profile)

    profile["syscalls"][0]["names"] = ["vm86", "umount", "clock_settime64", "stime"]
    assert "4 of their calls" in imported(folder, profile)[1]

    _, notes = imported(folder, with_rule(names=["unmae", "chown32"]))
    assert 'did you mean "uname"' in notes.splitlines()[0]


def test_another_format_is_named(folder):
    threads = {"vmm": {"default_action": "trap", "filter_action": "allow", "filter": [{"syscall": "read"}]}}
    assert "Firecracker" in refusal(folder, threads)


def test_an_import_that_cannot_load_fails():
    profile = {
        "defaultAction": "SCMP_ACT_ERRNO",
        "syscalls": [{"names": ["read"], "action": "SCMP_ACT_ALLOW"}],
    }
    done = policy("import", "-", stdin=json.dumps(profile), status=1)
    assert "sendmsg" in done.stderr.splitlines()[-1]
    assert 'calls = ["read"]' in done.stdout


def test_combining_marks_stay_text(folder):
    text = "cafe\u0301 नमस्ते"
    path, _ = imported(folder, with_rule(comment=text))
    assert text in path.read_text()


def test_an_untidy_name_forbids_but_never_allows(folder):
    rule = {"names": [" Uname "], "action": "SCMP_ACT_ERRNO"}
    path, _ = imported(folder, {"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [rule]})
    assert verdict(path, "uname") == "refuse"
    path, notes = imported(folder, with_rule(names=[" Uname "]))
    assert verdict(path, "uname") != "allow"
    assert "Uname" in notes
