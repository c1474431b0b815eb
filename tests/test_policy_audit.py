"""Reading a policy: `list`, `explain`, `diff`, and the walk through them in the docs."""

import re
import shlex

import pytest

from harness.config import to_toml
from harness.daemon import REPO
from support.cli import cordon
from support.policies import BUILT_IN, group, policy, policy_json, run_under, verdict, write_policy


def test_list_has_the_hashes_that_results_carry():
    listed = policy_json("list")["policies"]
    assert [entry["name"] for entry in listed] == BUILT_IN
    text = policy("list").stdout
    for entry in listed:
        assert entry["sha256"] == run_under(entry["name"], "")["isolation"]["policy_sha256"]
        assert all(str(entry[key]) in text for key in ("purpose", "allowed_calls", "sha256"))


def test_list_has_the_operators_policies(folder, tmp_path):
    write_policy(folder, group("refuse", "uname"))
    config = tmp_path / "cordon.toml"
    config.write_text(to_toml({"sandbox": {"policy_dir": str(folder)}}))
    listed = {entry["name"]: entry for entry in policy_json("list", "--config", config)["policies"]}
    assert listed["own"]["allowed_calls"] == listed["default"]["allowed_calls"] - 1
    assert listed["own"]["sha256"] != listed["default"]["sha256"]


@pytest.mark.parametrize(
    "call, expected",
    [
        ("read", "allow"),
        ("mount", "refuse"),
        ("clone3", "absent"),
        ("kexec_load", "kill"),
        ("socket 2 1 6", "allow"),
        ("socket 2 1 132", "refuse"),
        ("socket 0x100000001", "allow"),
    ],
)
def test_explain_gives_the_verdict(call, expected):
    assert verdict("default", *call.split()) == expected


def test_explain_gives_the_rule_its_line_and_its_reason(folder):
    path = write_policy(folder, group("kill", "uname", name="secrecy"))
    (rule,) = policy_json("explain", path, "uname")["rules"]
    assert (rule["file"], rule["line"]) == (str(path), 8)
    assert (rule["group"], rule["reason"]) == ("secrecy", "For secrecy.")


def test_explain_reports_on_a_whole_policy(folder):
    path = write_policy(folder, '[paths]\nread = ["/etc/ssl"]\n', group("kill", "uname"))
    report = policy("explain", path).stdout
    assert report.startswith("# Policy own\n")
    assert all(text in report for text in ("| read | `/etc/ssl` |", "`uname`", "For example.", "`openat`"))


def test_the_report_shows_implied_rights_and_open_paths_into_the_kernel(folder):
    report = policy("explain", write_policy(folder, "[paths]\nread = []\n")).stdout
    assert re.search(r"^\| read \|  \| .*`\$runtime`", report, re.MULTILINE)
    assert "`execute` is not a security boundary" in report
    assert "`seccomp` (unless allowed above)" in report
    assert all(name in report.split("## Risks")[1] for name in ("any-ioctl", "TCP_ULP", "MSG_OOB"))
    assert "any-ioctl" not in policy("explain", "hardened").stdout


def test_explain_knows_what_no_filter_decides():
    assert verdict("default", "uretprobe") == "exempt"
    assert "let through to start the job" in policy("explain", "strict", "execve").stdout


def test_explain_covers_cordons_own_processes():
    assert [verdict("gateway", "execve"), verdict("init", "wait4")] == ["refuse", "allow"]
    assert "state folder" in policy("explain", "gateway").stdout


def test_diff_shows_conditions_in_short_lines_with_names(folder):
    text = policy("diff", "default", write_policy(folder, group("allow", "socket"))).stdout
    assert "- allow when arg0 in (AF_INET, AF_INET6)" in text
    assert max(map(len, (text + policy("diff", "default", "hardened").stdout).splitlines())) <= 100


def test_diff_imports_a_profile_and_other_commands_say_to(folder):
    path = folder / "strict.json"
    policy("export", "strict", "-o", path)
    assert policy_json("diff", path, "strict")["changes"] == []
    assert "import it first" in policy("explain", path, status=2).stderr


def test_explain_disassembles_the_filter():
    lines = policy("explain", "default", "--bpf").stdout.splitlines()
    assert "load architecture" in lines[0]
    assert [int(line.split()[0]) for line in lines] == list(range(len(lines)))
    assert any("(socket)" in line for line in lines)
    assert "return" in lines[-1]


def test_diff_puts_widenings_first_and_can_fail_on_them(folder):
    path = write_policy(folder, group("refuse", "access"), group("allow", "umount2", name="other"))
    changes = policy_json("diff", "default", path)["changes"]
    assert [(change["direction"], change["subject"]) for change in changes] == [
        ("widened", "umount2"),
        ("narrowed", "access"),
    ]
    policy("diff", "default", path, "--fail-on-widening", status=1)


def test_diff_counts_a_path_as_a_widening(folder):
    path = write_policy(folder, '[paths]\nread = ["/"]\n')
    text = policy("diff", "default", path, "--fail-on-widening", status=1).stdout
    assert text.split()[:3] == ["widened", "read", "/:"]


def test_diff_gives_arguments_that_show_a_change(folder):
    path = write_policy(folder, group("allow", "socket", when="{ arg = 0, is = 1 }"))
    (change,) = policy_json("diff", "default", path, "--fail-on-widening")["changes"]
    assert [verdict(name, "socket", *change["example"]) for name in ("default", path)] == ["allow", "refuse"]


def test_diff_ignores_how_a_rule_is_written(folder):
    listed = write_policy(folder, group("allow", "socket", when="{ arg = 0, is = [1, 2] }"), name="listed")
    ranged = write_policy(folder, group("allow", "socket", when="{ arg = 0, at_least = 1, at_most = 2 }"))
    assert policy_json("diff", listed, ranged) == {"changes": [], "widens": False}


def test_the_documented_commands_run_as_written(folder):
    page = (REPO / "docs/policies.md").read_text()
    (folder / "offline.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    lines = re.findall(r"^cordon (.*)", page, re.MULTILINE)
    assert lines
    for line in lines:
        args = shlex.split(re.sub(r" > \S+", "", line), comments=True)
        done = cordon(*args, cwd=folder)
        if "# fails" in line:
            assert done.returncode == 1, line
            assert "policy refused" in done.stderr, line
        else:
            assert done.returncode == 0, (line, done.stderr)
