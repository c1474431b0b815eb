"""`cordon policy check`: errors, and risks that a file must accept."""

import pytest

from support.policies import BUILT_IN, group, policy, policy_json, write_policy

RISKY = ["ptrace", "bpf", "io_uring_setup", "userfaultfd", "keyctl", "unshare", "clone", "mount"]
RISKS = {call: group("allow", call) for call in RISKY}
RISKS["/dev"] = '[paths]\nexecute = ["$runtime", "/dev"]\n'


def test_the_built_in_policies_are_clean():
    assert policy_json("check", *BUILT_IN, "--deny-warnings") == {"ok": True, "findings": []}


def test_a_misspelt_call_has_a_position_and_a_suggestion(folder):
    path = write_policy(folder, group("allow", "read", "opnat"))
    assert policy("check", path, status=1).stdout.startswith(f"{path}:8:18: error:")
    (finding,) = policy_json("check", path, status=1)["findings"]
    assert (finding["file"], finding["line"], finding["column"]) == (str(path), 8, 18)
    assert 'did you mean "openat"' in finding["message"]


@pytest.mark.parametrize(
    "text, line, words",
    [
        (group("allow", "uname") + group("kill", "uname", name="other"), 13, "conflicts"),
        (group("allow", "socket", when="{ arg = 0, is = 1 }, { arg = 0, is = 2 }"), 8, "never matches"),
        (group("allow", "socket", when="{ arg = 0, at_least = 5, at_most = 4 }"), 8, "never matches"),
        (group("permit", "uname"), 6, "allow"),
        ("[path]\n", 4, "paths"),
        ("[paths\n", 4, "]"),
    ],
    ids=["conflict", "two values", "empty range", "action", "key", "syntax"],
)
def test_an_error_names_its_line(folder, text, line, words):
    (finding,) = policy_json("check", write_policy(folder, text), status=1)["findings"]
    assert (finding["severity"], finding["line"]) == ("error", line)
    assert words in finding["message"]


@pytest.mark.parametrize("risk", RISKS)
def test_a_risk_is_a_warning_until_it_is_accepted(folder, risk):
    path = write_policy(folder, RISKS[risk])
    (finding,) = policy_json("check", path)["findings"]
    assert finding["severity"] == "warning"
    assert risk in finding["message"]
    policy("check", path, "--deny-warnings", status=1)

    write_policy(folder, RISKS[risk], f'[[accept]]\nrisks = ["{risk}"]\nreason = "Needed."\n')
    heir = write_policy(folder, name="heir", extends="own")
    policy("check", path, heir, "--deny-warnings")


def test_accepting_takes_a_reason(folder):
    path = write_policy(folder, RISKS["bpf"], '[[accept]]\nrisks = ["bpf"]\nreason = ""\n')
    assert "reason" in policy("check", path, status=1).stdout


def test_an_unknown_policy_is_trouble_and_not_a_finding():
    assert "strict" in policy("check", "nonesuch", status=2).stderr


@pytest.mark.parametrize("text", ["", " \n", "# To do\n", "version = 1\n"])
def test_an_empty_file_is_no_policy(folder, text):
    path = folder / "empty.toml"
    path.write_text(text)
    assert f"{path}:1:1: the policy is empty" in policy("list", path, status=2).stderr
    assert "the policy is empty" in policy("check", path, status=1).stdout


def test_the_summary_counts_in_good_english(folder):
    assert policy("check", write_policy(folder, "[path]\n"), status=1).stdout.endswith(
        "1 error, 0 warnings\n"
    )
    assert policy("check", write_policy(folder, RISKS["bpf"])).stdout.endswith("0 errors, 1 warning\n")


@pytest.mark.parametrize(
    "line, column, words",
    [
        ('read\u00a0= ["/usr"]', 5, "non-breaking space (U+00A0)"),
        ('read =\u00a0["/usr"]', 7, "non-breaking space (U+00A0)"),
        ('\u00a0\u00a0read = ["/usr"]', 1, "non-breaking space (U+00A0)"),
        ('read = ["/usr"]\u00a0', 16, "non-breaking space (U+00A0)"),
        ('read = ["/a\u00a0b",\u00a0"/usr"]', 16, "non-breaking space (U+00A0)"),
        ('re\u200bad = ["/usr"]', 3, "invisible character (U+200B)"),
        ("read = [\u201c/usr\u201d]", 9, "curly quote (U+201C)"),
    ],
)
def test_a_pasted_character_is_named(folder, line, column, words):
    (finding,) = policy_json("check", write_policy(folder, f"[paths]\n{line}\n"), status=1)["findings"]
    assert (finding["line"], finding["column"]) == (5, column)
    assert words in finding["message"]


@pytest.mark.parametrize("line", ['raed = ["/a\u00a0b"]', "read = = # a\u00a0b"])
def test_a_harmless_non_breaking_space_is_not_blamed(folder, line):
    assert "U+00A0" not in policy("check", write_policy(folder, f"[paths]\n{line}\n"), status=1).stdout
