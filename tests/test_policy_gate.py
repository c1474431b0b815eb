"""`cordon policy check` as a gate: each kind of risk, accepting one, SARIF, and the auditor's guide."""

import json
import os
import re
import subprocess

import pytest

from harness.daemon import REPO
from harness.waiting import scaled
from support.cli import BINARY
from support.policies import group, policy, policy_json, write_policy

CASES = REPO / "tests/cases/policies"


def found(*paths):
    """Each finding as an [[accept]] names it."""
    report = policy_json("check", *paths, "--deny-warnings", status=1)
    return {f"{finding['id']}:{finding['subject']}" for finding in report["findings"]}


def accept(*risks):
    return f'[[accept]]\nrisks = {json.dumps(risks)}\nreason = "Reviewed."\n'


@pytest.mark.parametrize(
    "name, expected",
    [
        ("anysock", "vsock-sockets:socket crypto-sockets:socket unusual-sockets:socket"),
        ("anyioctl", "terminal-injection:ioctl line-disciplines:ioctl"),
        ("ioctl64", "condition-too-wide:ioctl terminal-injection:ioctl line-disciplines:ioctl"),
        ("pid1", "reaching-pid-1:prlimit64 reaching-pid-1:sched_setscheduler reaching-pid-1:setpriority"),
        ("noopen", "sibling-chmod:chmod sibling-unlink:unlink sibling-exec:execve sibling-fork:fork"),
        ("typo", "no-such-path:/ect"),
        ("esc", "host-disk-flush:sync"),
    ],
)
def test_a_dangerous_policy_fails_the_gate(name, expected):
    assert found(CASES / f"{name}.toml") >= set(expected.split())


def test_every_call_that_default_does_not_allow_is_a_finding(folder):
    calls = json.loads((CASES / "misc.toml").read_text().split("calls=")[1])
    calls += ["io_uring_enter", "clone3", "cachestat", "lsm_list_modules", "setuid"]
    assert {name.split(":")[1] for name in found(write_policy(folder, group("allow", *calls)))} >= set(calls)


@pytest.mark.parametrize(
    "text, expected",
    [
        (group("refuse", "open", "openat", "creat"), "sibling-open:openat"),
        (group("kill", "seccomp"), "sibling-seccomp:seccomp"),
        (group("allow", "prctl", when='{ arg = 0, is_not = "PR_SET_SECCOMP" }'), "sibling-seccomp:prctl"),
        (group("allow", "openat", when="{ arg = 2, mask = 3, is = 0 }"), "sibling-open:openat"),
        (group("allow", "clone", when="{ arg = 0, mask = 0x7E030000, is = 0x10000 }"), "sibling-fork:clone"),
        (group("absent", "rename"), "sibling-rename:rename"),
        (group("allow", "mremap", when="{ arg = 2, at_most = 4096 }"), "condition-too-narrow:mremap"),
        (group("allow", "listen", when="{ arg = 1, bits = 64, is = 5 }"), "condition-too-wide:listen"),
        (group("allow", "listen", when="{ arg = 2, is = 5 }"), "no-such-argument:listen"),
        ('[paths]\nwrite = ["/proc"]\n', "writable-kernel-files:/proc"),
        ('[paths]\nread = ["/root"]\n', "no-such-path:/root"),
        (accept("io-urnig"), "unknown-risk:io-urnig"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_each_kind_of_risk_is_found(folder, text, expected):
    assert expected in found(write_policy(folder, text))


def test_a_misspelt_path_has_a_line_and_a_suggestion(folder):
    path = write_policy(folder, '[paths]\nread = ["/dev/nul", "/etc/ssl/certs", "/etc/maven", "/tmp/x"]\n')
    (finding,) = policy_json("check", path)["findings"]
    assert (finding["id"], finding["file"], finding["line"]) == ("no-such-path", str(path), 5)
    assert 'did you mean "/dev/null"' in finding["message"]


def test_sound_policies_pass(folder):
    path = write_policy(
        folder,
        group("refuse", "chmod", "fchmod", "fchmodat", "fchmodat2", "uname"),
        group("absent", "openat2"),
        group("allow", "mprotect", "pkey_mprotect", when='{ arg = 2, mask = "PROT_EXEC", is = 0 }'),
    )
    policy("check", path, "gateway", "init", "unpacker", "--deny-warnings")


def test_an_acceptance_covers_only_what_it_names(folder):
    risky = group("allow", "ptrace", "kcmp", "bpf") + group("refuse", "chmod")
    path = write_policy(folder, risky, accept("other-processes:ptrace", "bpf-programs", "chmod"))
    assert found(path) == {"other-processes:kcmp", "sibling-chmod:chmod"}


def test_an_error_cannot_be_accepted(folder):
    never = group("allow", "listen", when="{ arg = 0, is = 1 }, { arg = 0, is = 2 }")
    assert found(write_policy(folder, never, accept("never-matches"))) == {"never-matches:listen"}


def test_a_profile_keeps_its_risks_through_an_import(folder):
    path = folder / "imported.toml"
    policy("import", CASES / "comment.json", "-o", path)
    assert found(path) >= {"allow-by-default:", "io-uring:io_uring_setup"}

    profile = json.loads(policy("export", "default").stdout)
    not_vsock = {"index": 0, "value": 40, "op": "SCMP_CMP_NE"}
    profile["syscalls"].append({"names": ["socket"], "action": "SCMP_ACT_ALLOW", "args": [not_vsock]})
    policy("import", "-", "-o", path, stdin=json.dumps(profile))
    assert found(path) >= {"vsock-sockets:socket", "condition-too-wide:socket"}


def test_sarif_has_rules_levels_and_regions(folder):
    risky = write_policy(folder, group("allow", "bpf"), name="a b")
    write_policy(folder, group("allow", "opnat"), name="broken")
    log = json.loads(
        policy("check", risky, "./broken.toml", "--format", "sarif", cwd=folder, status=1).stdout
    )
    assert log["version"] == "2.1.0"
    (run,) = log["runs"]
    seen = set()
    for result in run["results"]:
        rule = run["tool"]["driver"]["rules"][result["ruleIndex"]]
        assert (rule["id"], rule["defaultConfiguration"]["level"]) == (result["ruleId"], result["level"])
        place = result["locations"][0]["physicalLocation"]
        seen.add(
            (rule["id"], result["level"], place["artifactLocation"]["uri"], place["region"]["startLine"])
        )
    assert seen == {
        ("bpf-programs", "warning", "a%20b.toml", 8),
        ("invalid-policy", "error", "broken.toml", 8),
    }


def test_a_file_under_review_cannot_control_the_terminal(folder):
    odd = r"\u001b[2K\u009b\u202e\u2028\U000E0041\nFORGED"
    path = folder / "odd\x1b\u202e.toml"
    path.write_text(
        f'purpose = "{odd}"\nextends = "default"\n[paths]\nread = ["/{odd}"]\n'
        f'[[accept]]\nrisks = ["bpf", "{odd}"]\nreason = "{odd}"\n' + group("allow", "bpf", name=odd)
    )
    broken = folder / "broken.toml"
    broken.write_text(f'"{odd}" = 1\n')
    commands = [["list"], ["check"], ["explain"], ["diff", "default"]]
    runs = [policy(*command, path, *flags) for command in commands for flags in ([], ["--json"])]
    runs += [
        policy("explain", path, "bpf"),
        policy("export", path),
        policy("check", path, "--format", "sarif"),
    ]
    runs += [policy("check", broken, status=1), policy("explain", broken, status=2)]
    for run in runs:
        text = run.stdout + run.stderr
        assert "FORGED" in text
        assert "\nFORGED" not in text
        assert text.replace("\n", "").isprintable(), run.args
    assert "\u202e\u2028\U000e0041\n" in policy_json("explain", path)["purpose"]


def test_the_auditors_guide_runs_as_written(folder):
    page = (REPO / "docs/auditing.md").read_text()
    (folder / "cordon").symlink_to(BINARY)
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "toml":
            (folder / "debug.toml").write_text(block)
        for line in re.findall(r"^(?: +- run: )?(cordon .*)", block, re.MULTILINE):
            done = subprocess.run(
                line, shell=True, cwd=folder, env=environment, capture_output=True, timeout=scaled(60)
            )
            assert done.returncode == (1 if "exits with 1" in line else 0), (line, done.stderr)
    assert json.loads((folder / "policies.sarif").read_text())["runs"][0]["results"] == []
