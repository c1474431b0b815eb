"""`cordon policy learn`."""

import shutil

import pytest

from harness.config import to_toml
from harness.daemon import Daemon, public_folder
from harness.pools import run_warm
from support.cli import BINARY, cordon
from support.policies import policy, run_under, verdict
from support.results import denied, output

PROGRAM = "open('n', 'w').write('42'); print(open('n').read())"
OTHER = "import os; os.mkdir('new')"


@pytest.fixture(scope="module")
def learned():
    folder = public_folder()
    path = folder / "learned.toml"
    policy("learn", "-", "-o", path, stdin=PROGRAM)
    yield path
    shutil.rmtree(folder)


def test_it_runs_its_program(learned):
    result = run_under(learned, PROGRAM)
    assert (output(result), denied(result)) == ("42\n", {})


def test_it_refuses_a_call_that_the_program_did_not_make(learned):
    assert set(denied(run_under(learned, OTHER))) in ({"mkdir"}, {"mkdirat"})


def test_it_refuses_a_path_that_the_program_did_not_use(learned):
    assert "PermissionError" in run_under(learned, "open('/tmp/n', 'w')")["stderr"]


def test_it_says_what_it_does_not_cover(learned):
    assert "that these runs did not use are refused" in learned.read_text().splitlines()[0]


def test_it_claims_nothing_that_is_true_only_of_its_base(learned):
    assert "Arguments are not learned" in learned.read_text()
    assert "Allocators and just-in-time compilers" not in learned.read_text()


def test_it_is_clean_and_within_its_base(learned):
    policy("check", learned, "--deny-warnings")
    policy("diff", "default", learned, "--fail-on-widening")


def test_it_serves_warm_starts(learned):
    with Daemon(BINARY, config=to_toml({"sandbox": {"policy_dir": str(learned.parent)}})) as daemon:
        result = run_warm(daemon.client, PROGRAM, policy="learned")
        assert (output(result), denied(result)) == ("42\n", {})
        assert set(denied(run_warm(daemon.client, OTHER, policy="learned"))) in ({"mkdir"}, {"mkdirat"})


def test_it_never_learns_what_the_base_refuses(folder):
    program, path = folder / "probe.py", folder / "probe.toml"
    program.write_text("import socket\ntry:\n    socket.socket()\nexcept OSError:\n    print('refused')\n")
    assert "socket" in policy("learn", program, "--base", "strict", "-o", path).stderr
    policy("diff", "strict", path, "--fail-on-widening")
    assert verdict(path, "socket", 2, 1) == "refuse"
    assert cordon("run", "--policy", path, program).stdout == "refused\n"
