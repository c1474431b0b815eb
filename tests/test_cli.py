"""`cordon run` and `cordon doctor`, with no daemon and no configuration."""

import json
import subprocess

import pytest

from harness.waiting import scaled, scaled_ms
from support.cli import BINARY, cordon
from support.results import denied, returned_files


def outcome(done):
    return done.returncode, done.stdout, done.stderr


def test_streams_and_exit_code_pass_through():
    code = "import sys; print(input()); print('note', file=sys.stderr); sys.exit(3)"
    assert outcome(cordon("run", "-c", code, stdin="hi\n")) == (3, "hi\n", "note\n")


def test_bytes_are_exact():
    data = bytes(range(256)) * 4000
    done = cordon("run", "-l", "bash", "-c", "cat", stdin=data)
    assert (done.returncode, done.stdout == data) == (0, True)


def test_a_job_can_hold_a_conversation():
    command = [BINARY, "run", "-c", "print('name?'); print('hello', input())"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        assert process.stdout.readline() == b"name?\n"
        process.stdin.write(b"Ada\n")
        assert process.stdout.readline() == b"hello Ada\n"
        assert process.wait(scaled(10)) == 0, "it must end although its input is still open"


def test_a_reader_that_leaves_ends_the_job():
    command = [BINARY, "run", "-l", "bash", "-c", "seq 500000"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes) as process:
        assert process.stdout.readline() == b"1\n"
        process.stdout.close()
        assert process.wait(scaled(30)) not in (124, 125)
        assert b"panicked" not in process.stderr.read()


@pytest.mark.parametrize(
    "name, code",
    [
        ("a.py", "print(42)"),
        ("a.js", "console.log(42)"),
        ("a.mjs", "import os from 'node:os'; console.log(42)"),
        ("a.sh", "echo 42"),
        ("no-extension", "print(42)"),
    ],
)
def test_the_language_follows_the_extension(tmp_path, name, code):
    (tmp_path / name).write_text(code)
    assert outcome(cordon("run", name, cwd=tmp_path)) == (0, "42\n", "")


def test_the_flag_overrides_the_extension(tmp_path):
    (tmp_path / "a.py").write_text("echo 42")
    assert cordon("run", "-l", "bash", tmp_path / "a.py").stdout == "42\n"


def test_code_from_stdin():
    assert outcome(cordon("run", "-", stdin="print(42)")) == (0, "42\n", "")


def test_arguments():
    done = cordon("run", "-c", "import sys; print(sys.argv[1:])", "--", "a b", "--json")
    assert done.stdout == "['a b', '--json']\n"


def test_a_signal_gives_128_plus_its_number():
    assert cordon("run", "-l", "bash", "-c", "kill -TERM $$").returncode == 143


def test_a_timeout_gives_124():
    done = cordon("run", "--timeout", f"{scaled_ms(200)}ms", "-l", "bash", "-c", f"sleep {scaled(10)}")
    assert done.returncode == 124
    assert done.stderr


def test_memory_flag():
    done = cordon("run", "--memory", "32M", "-c", "b'x' * (128 << 20)")
    assert done.returncode == 137
    assert "memory" in done.stderr


def test_policy_flag():
    done = cordon("run", "--policy", "strict", "--json", "-c", "import socket; socket.socket()")
    assert denied(json.loads(done.stdout)) == {"socket": 1}


def test_json_prints_only_the_result():
    done = cordon("run", "--json", "-c", "open('a', 'w').write('1'); print(input()); exit(3)", stdin="hi")
    result = json.loads(done.stdout)
    assert (result["status"], result["exit_code"], result["stdout"]) == ("error", 3, "hi\n")
    assert returned_files(result) == {"a": b"1"}
    assert done.returncode == 3


def test_no_variable_is_needed():
    assert outcome(cordon("run", "-c", "print(42)", env={}, cwd="/")) == (0, "42\n", "")


def test_a_private_umask_does_not_reach_the_cell():
    done = cordon("run", "-l", "bash", "-c", "whoami; touch /tmp/a ~/a a; rm a", umask=0o077)
    assert outcome(done) == (0, "job\n", "")


@pytest.mark.parametrize(
    "args, named",
    [
        (["absent.py"], "absent.py"),
        (["-l", "cobol", "-c", ""], "python"),
        (["--policy", "lenient", "-c", ""], "strict"),
        (["--timeout", "soon", "-c", ""], "--timeout"),
        (["--memory", "lots", "-c", ""], "--memory"),
        (["--allow-missing", "everything", "-c", ""], "landlock"),
        (["--config", "absent.toml", "-c", ""], "absent.toml"),
    ],
)
def test_a_mistake_is_explained(tmp_path, args, named):
    done = cordon("run", *args, cwd=tmp_path)
    assert done.returncode in (2, 125)
    assert done.stdout == ""
    assert named in done.stderr


def test_doctor_tries_each_layer_and_runtime():
    done = cordon("doctor", "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, report["ok"]) == (0, True), report
    assert all(check.keys() >= {"name", "ok", "detail", "remedy"} for check in report["checks"])
    names = " ".join(check["name"] for check in report["checks"]).lower()
    assert all(word in names for word in ("landlock", "seccomp", "memory", "python", "javascript", "bash"))
    [disks] = [check for check in report["checks"] if check["name"] == "disks"]
    assert (disks["ok"], "is a hard limit" in disks["detail"]) == (True, True)


def test_doctor_reports_the_limits_of_its_own_cgroup():
    checks = {
        check["name"]: check
        for check in json.loads(cordon("doctor", "--json", "-l", "bash").stdout)["checks"]
    }
    assert checks["cgroup"]["ok"], checks["cgroup"]
    assert "the cgroup that cordon was started in" in checks["cgroup"]["detail"]


def test_doctor_can_try_one_language():
    checks = json.loads(cordon("doctor", "--json", "--language", "JS").stdout)["checks"]
    assert {check["name"] for check in checks} & {"javascript", "python", "kotlin"} == {"javascript"}


def test_doctor_for_a_person():
    done = cordon("doctor")
    assert done.returncode == 0
    assert "landlock" in done.stdout.lower()
