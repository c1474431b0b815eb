"""Expected outputs, checkers and verdicts."""

import base64
import json
import re
import secrets

import pytest

from harness.daemon import REPO
from harness.pools import run_warm
from harness.waiting import wait_for
from support.results import output
from support.traffic import used

FACTORS = """
import sys
n = int(open(sys.argv[1]).read())
a, b = map(int, open(sys.argv[2]).read().split())
if a * b != n:
    sys.exit(f"{a} * {b} is not {n}")
"""


def batch(client, **payload):
    reply = client.post("/v1/batch", payload)
    assert reply.status == 200, reply.body
    return reply.json()


def verdicts(done):
    return [result["verdict"] for result in done["results"]]


@pytest.mark.parametrize(
    ("code", "fields", "verdict"),
    [
        ("echo '42  '", {"expected_output": "42\r\n\r\n"}, "accepted"),
        ("true", {"expected_output": ""}, "accepted"),
        ("echo 41", {"expected_output": "42"}, "wrong_answer"),
        ("echo 42", {"expected_output": "42", "compare": "exact"}, "wrong_answer"),
        ("echo 4; echo 2", {"expected_output": "4 2", "compare": "tokens"}, "accepted"),
        ("echo 3.1416", {"expected_output": "3.14159", "compare": "tokens", "tolerance": 1e-4}, "accepted"),
        ("echo 3.15", {"expected_output": "3.14159", "tolerance": 1e-4}, "wrong_answer"),
        (r"printf '\xff'", {"expected_output": "\ufffd"}, "wrong_answer"),
        ("cat", {"stdin_base64": "/w==", "expected_output_base64": "/w=="}, "accepted"),
        ("echo 42; exit 1", {"expected_output": "42"}, "error"),
        ("echo 42; sleep 9", {"expected_output": "42", "limits": {"timeout_ms": 50}}, "timeout"),
    ],
)
def test_a_verdict_is_the_comparison_or_else_the_status(client, code, fields, verdict):
    assert client.run(code, "bash", **fields)["verdict"] == verdict


def test_only_a_graded_result_has_a_verdict(client):
    assert "verdict" not in client.run("exit 1", "bash")
    assert "accepted" not in batch(client, language="bash", code="", cases=[{}])
    assert client.run("int", "c", expected_output="")["verdict"] == "compile_error"


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"expected_output": "", "compare": "exact", "tolerance": 1}, "tolerance"),
        ({"expected_output": "", "tolerance": -1}, "tolerance"),
        ({"expected_output": "", "expected_output_base64": ""}, "expected_output"),
        ({"checker": {"language": "cobol", "code": ""}}, "checker: language"),
        ({"checker": {"language": "bash", "code": "", "limits": {"memory_mb": 10**6}}}, "checker: limits"),
        ({"checker": {"language": "bash", "code": ""}, "compare": "exact"}, "checker"),
        (
            {"checker": {"language": "bash", "code": "", "files": [{"path": "output.txt", "content": ""}]}},
            "checker.files",
        ),
    ],
)
def test_a_request_that_cannot_be_graded_is_refused_with_the_field(client, fields, named):
    reply = client.post("/v1/run", {"language": "bash", "code": "", **fields})
    assert reply.status == 422 and reply.json()["detail"].startswith(named), reply.body


@pytest.mark.parametrize(
    ("language", "code"),
    [
        (
            "python",
            "import os, sys; sys.stdin.read(); sys.stdin.seek(0); print(os.fstat(0).st_size, input())",
        ),
        ("python", "import mmap; m = mmap.mmap(0, 0, prot=mmap.PROT_READ); print(len(m), m.read().decode())"),
        (
            "javascript",
            "const fs = require('fs'); console.log(fs.fstatSync(0).size, '' + fs.readFileSync(0))",
        ),
        ("javascript", "process.stdin.on('data', (data) => console.log(data.length, '' + data))"),
        ("bash", '[ -f /dev/stdin ] && ! echo 2>/dev/null >&0 && echo "$(wc -c </dev/stdin) $(cat)"'),
    ],
)
def test_a_graded_jobs_stdin_is_a_regular_file(either_client, language, code):
    result = either_client.run(code, language, stdin="six\n", expected_output="4 six")
    assert result["verdict"] == "accepted", result


def test_a_graded_job_starts_warm_and_leaves_no_input_for_the_next(client):
    code = "import sys; print(len(sys.stdin.read()))"
    assert run_warm(client, code, stdin="x" * 3_000_000, expected_output="3000000")["verdict"] == "accepted"
    assert run_warm(client, code, expected_output="0")["verdict"] == "accepted"
    assert output(client.run("[ -p /dev/stdin ] && cat", "bash", stdin="pipe")) == "pipe"


def test_the_job_cannot_find_the_answer_or_the_checker(client):
    given, answer = secrets.token_hex(8), secrets.token_hex(8)
    search = "cat /proc/*/cmdline /proc/*/environ /proc/self/fd/0 $(find /work /tmp /home /dev/shm -type f)"
    checker = {"language": "bash", "code": f"exit 1 # {answer}"}
    result = client.run(search, "bash", stdin=given, expected_output=answer, checker=checker)
    assert given in result["stdout"] and answer not in json.dumps(result)


def test_a_checker_decides_and_says_why(client):
    checker = {"language": "python", "code": FACTORS}
    right, wrong = (client.run(code, stdin="42", checker=checker) for code in ["print(2, 21)", "print(2, 2)"])
    assert (right["verdict"], right["checker"]["exit_code"]) == ("accepted", 0)
    assert (wrong["status"], wrong["verdict"]) == ("ok", "wrong_answer")
    assert wrong["checker"]["output"] == "2 * 2 is not 42\n"


def test_a_checker_has_a_cell_of_its_own(client):
    checker = {"language": "bash", "code": 'ls -A . /tmp; cat "$@"; echo "${MARK-}"'}
    fields = {"stdin": "in ", "expected_output": "answer", "env": {"MARK": "job"}, "checker": checker}
    result = client.run("touch made /tmp/made; printf 'out '", "bash", **fields)
    seen = ".:\nexpected.txt\ninput.txt\nmain.sh\noutput.txt\n\n/tmp:\nin out answer\n"
    assert result["checker"]["output"] == seen


@pytest.mark.parametrize(
    ("checker", "status"),
    [
        ({"language": "bash", "code": "exit 3"}, "error"),
        ({"language": "bash", "code": "sleep 9", "limits": {"timeout_ms": 50}}, "timeout"),
        ({"language": "c", "code": "int"}, "compile_error"),
    ],
)
def test_a_broken_checker_is_not_a_wrong_answer(client, checker, status):
    result = client.run("", "bash", checker=checker)
    assert (result["status"], result["verdict"], result["checker"]["status"]) == (
        "ok",
        "checker_error",
        status,
    )
    assert status in result["message"]


def test_a_checker_is_charged_as_a_part_of_its_job(own_daemon):
    client = own_daemon.client
    checker = {"language": "python", "code": "import time\nwhile time.process_time() < 0.2: pass"}
    assert client.run("", "bash", checker=checker)["checker"]["usage"]["cpu_ms"] >= 150
    wait_for("the charge", lambda: used(client, "cpu_ms_per_day") >= 150)
    assert used(client, "jobs_per_day") == 1


def test_a_batch_counts_the_accepted_and_can_stop_at_a_failure(client):
    answers = ["1", "4", "8", "16"]
    cases = [{"stdin": str(n), "expected_output": answer} for n, answer in enumerate(answers, 1)]
    program = {"language": "bash", "code": "read n; echo $((n * n))", "cases": cases}
    done = batch(client, **program)
    assert verdicts(done) == ["accepted", "accepted", "wrong_answer", "accepted"]
    assert (done["accepted"], done["succeeded"]) == (3, 4)
    done = batch(client, **program, stop_on_failure=True)
    assert verdicts(done) == ["accepted", "accepted", "wrong_answer"]
    assert (done["accepted"], done["total"]) == (2, 4)
    jobs = [{"language": "bash", "code": code} for code in ["true", "false", "true"]]
    assert len(batch(client, jobs=jobs, stop_on_failure=True)["results"]) == 2


def test_a_queued_job_is_graded(client):
    job = {"language": "bash", "code": "cat", "stdin_base64": base64.b64encode(b"6").decode()}
    job_id = client.post("/v1/jobs", {**job, "expected_output": "6"}).json()["id"]
    done = wait_for("its result", lambda: client.get(f"/v1/jobs/{job_id}").json().get("result"))
    assert done["verdict"] == "accepted"


def test_the_manuals_examples_are_accepted(client):
    *runs, _batch = re.findall(r"```json\n(.*?)```", (REPO / "docs/grading.md").read_text(), re.DOTALL)
    assert [client.post("/v1/run", json.loads(run)).json()["verdict"] for run in runs] == ["accepted"] * 2


def test_a_compiled_checker_is_compiled_once(client):
    code = f"// {secrets.token_hex(8)}\n#include <stdio.h>\n"
    code += "int main(int n, char **names) { return fgetc(fopen(names[2], \"r\")) != 'y'; }"
    checker = {"language": "c", "code": code}
    cases = [{"stdin": text} for text in ["yes", "yes", "no"]]
    done = batch(client, language="bash", code="cat", checker=checker, cases=cases, stop_on_failure=True)
    assert verdicts(done) == ["accepted", "accepted", "wrong_answer"]
    assert [result["checker"]["compiled"] for result in done["results"]] == [True, False, False]
