"""The cases of ordinary programs. `cases/ordinary.toml` describes their format."""

import sys
from pathlib import Path

from harness.waiting import scaled_ms
from support.results import returned_files

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib  # pytest depends on it.

CASE_FOLDER = Path(__file__).parent.with_name("cases")


def cases_in(folder):
    files = sorted(folder.glob("*.toml"))
    return [case for path in files for case in tomllib.loads(path.read_text(encoding="utf-8"))["case"]]


CASES = cases_in(CASE_FOLDER)


def pip_needs(case):
    return [need.removeprefix("pip:") for need in case.get("needs", []) if need.startswith("pip:")]


def request_of(case):
    own_keys = ("name", "needs", "expect", "stdin_repeat")
    request = {key: value for key, value in case.items() if key not in own_keys}
    if "stdin_repeat" in case:
        request["stdin"] *= case["stdin_repeat"]
    limits = case.get("limits", {})
    request["limits"] = {**limits, "timeout_ms": min(scaled_ms(limits.get("timeout_ms", 15_000)), 300_000)}
    return request


def check_case(client, case):
    result = client.run(**request_of(case))
    context = f"stderr: {result['stderr'][-2000:]}\ndenied: {result['denied']}"
    for key, expected in {"status": "ok", **case["expect"]}.items():
        if key == "stdout_len":
            assert len(result["stdout"]) == expected, context
        elif key.endswith("_has"):
            assert expected in result[key.removesuffix("_has")], context
        elif key == "file":
            assert expected in returned_files(result), context
        else:
            assert result[key] == expected, context
    assert result["denied"] == [], "an ordinary program must not be told that it was refused something"
