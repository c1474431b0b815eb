"""The program behind scripts/policy-share, which describes it."""

import argparse
import shutil
from functools import partial
from pathlib import Path

from benchmarks.table import print_table
from harness.daemon import Daemon, public_folder
from harness.humaneval import COMPILED_LANGUAGES, LANGUAGES
from harness.pools import POOLS_OFF, run_warm
from support.cli import BINARY
from support.ordinary import CASE_FOLDER, CASES, cases_in, check_case, pip_needs
from support.packages import Packages

# Of the C++ and Java programs, which take a second or more each to compile.
SAMPLE_STEP = 16


def check_ordinary(clients, policy, case):
    for client in clients:
        check_case(client, {**case, "policy": policy})


def check_program(client, policy, language, code):
    """A few programs fail anywhere, so the reference is the same program under `default`."""
    limits = {"timeout_ms": 60_000}
    ours, reference = (client.run(code, language, policy=name, limits=limits) for name in (policy, "default"))
    for key in ("status", "exit_code", "stdout", "stderr", "denied"):
        assert ours[key] == reference[key], f"{key}: {ours[key]}"


def measure(title, checks):
    """Runs each check, prints those that fail, and returns a row of the table."""
    passed = 0
    for name, check in checks.items():
        try:
            check()
            passed += 1
        except AssertionError as error:
            print(f"failed: {name}: {str(error)[-600:]!r}", flush=True)
    return [title, f"{passed} of {len(checks)}", f"{passed / len(checks):.0%}"]


def measure_cases(policy):
    cases = CASES + cases_in(CASE_FOLDER / "programs")
    folder = public_folder()
    try:
        packages = Packages(folder)
        packages.change("add", *{name for case in cases for name in pip_needs(case)})
        config = packages.config.read_text()
        with Daemon(BINARY, config=config) as pooled, Daemon(BINARY, config=POOLS_OFF + config) as unpooled:
            run_warm(pooled.client, "", policy=policy)
            clients = pooled.client, unpooled.client
            checks = {case["name"]: partial(check_ordinary, clients, policy, case) for case in cases}
            return measure("Ordinary cases, with pools on and off", checks)
    finally:
        shutil.rmtree(folder)


def measure_corpus(policy, corpus):
    rows = []
    with Daemon(BINARY) as daemon:
        for name, language in (LANGUAGES | COMPILED_LANGUAGES).items():
            step = SAMPLE_STEP if name in COMPILED_LANGUAGES else 1
            programs = list(language.programs(corpus).items())[::step]
            checks = {
                task: partial(check_program, daemon.client, policy, name, code) for task, code in programs
            }
            rows.append(measure(f"HumanEval-X, {name}", checks))
    return rows


def main():
    parser = argparse.ArgumentParser(prog="scripts/policy-share")
    parser.add_argument("policy", help="a built-in policy")
    parser.add_argument(
        "--corpus", type=Path, metavar="DIR", help="the folder of HumanEval-X's .jsonl.gz files"
    )
    options = parser.parse_args()
    rows = [measure_cases(options.policy)]
    if options.corpus is not None:
        rows += measure_corpus(options.policy, options.corpus)
    print_table(f"What passes under {options.policy}.", ["Programs", "Passed", "Share"], rows)


if __name__ == "__main__":
    main()
