"""`cordon shell`."""

import signal

import pytest

from support.cli import cordon
from support.terminal import OnTerminal

PROMPT = "cordon:/work$ "


def test_a_shell_has_its_own_terminal_with_job_control():
    with OnTerminal("shell") as terminal:
        terminal.expect(PROMPT)
        assert terminal.settings() != terminal.settings_before
        terminal.type(f"[ $(stat -Lc %d /dev/stdin) != {terminal.device} ] && stty size\n")
        terminal.expect("30 100")
        terminal.resize(11, 77)
        terminal.type("until [ \"$(stty size)\" != '30 100' ]; do sleep 0.01; done; stty size\n")
        terminal.expect("11 77")

        terminal.type("sh -c 'echo began $((6 * 7)); exec cat'\n")
        terminal.expect("began 42")
        terminal.type("\x1a")
        terminal.expect("Stopped")
        terminal.type("kill -KILL %1; wait; sh -c 'echo began $((6 * 8)); exec cat'\n")
        terminal.expect("began 48")
        terminal.type("\x03")
        terminal.expect(PROMPT)
        terminal.type("exit $(($? - 123))\n")
        assert terminal.wait() == 7
        assert terminal.settings() == terminal.settings_before


def test_a_signal_restores_the_terminal_and_saves_the_files(tmp_path):
    with OnTerminal("shell", "--out", tmp_path) as terminal:
        terminal.expect(PROMPT)
        terminal.type("echo kept > a; echo $((6 * 7))done\n")
        terminal.expect("42done")
        terminal.process.send_signal(signal.SIGTERM)
        assert terminal.wait() == 143
        assert terminal.settings() == terminal.settings_before
    assert (tmp_path / "a").read_text() == "kept\n"


def test_piped_input_with_files_and_variables(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/main.sh").write_text("given\n")
    script = "cat main.sh; echo $A > made; python3 -c 'print(42)' >&2; exit 3"
    done = cordon("shell", "--dir", "in", "--out", "out", "-e", "A=b", stdin=script, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (3, "given\n", "42\n")
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == {"made": "b\n"}


@pytest.mark.parametrize(
    "args, code, named",
    [
        (["--timeout", "100ms", "--", "sleep", "600"], 124, "--timeout"),
        (["--cpu", "100ms", "--", "bash", "-c", "while :; do :; done"], 137, "--cpu"),
        (["--output", "1K", "--", "yes"], 137, "--output"),
        (["--policy", "strict"], 2, "--policy"),
    ],
)
def test_limits_and_policies_hold(args, code, named):
    done = cordon("shell", *args)
    assert (done.returncode, named in done.stderr) == (code, True), done.stderr
