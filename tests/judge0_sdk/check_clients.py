"""Judge0's official Python client, and `judge0-client`, against a real daemon."""

import asyncio
import json

import judge0
import judge0_client
import pytest
from judge0 import File, Filesystem, Status, Submission

from harness.config import client_of, key_of, tenant
from harness.waiting import scaled, wait_for
from support.held_job import Marker
from support.judge0 import PATIENT
from support.site import Site


@pytest.fixture(scope="module")
def daemon():
    with Site() as site:
        yield site.start(tenant("acme"), tenant("single", quota={"concurrent": 1}))


def url_of(daemon):
    return "http://{}:{}".format(*daemon.client.address)


def connect(daemon, name):
    client = judge0.Client(endpoint=url_of(daemon), headers={"X-Auth-Token": key_of(name)})
    client.client.timeout = scaled(60)
    return client


@pytest.fixture(scope="module")
def sdk(daemon):
    return connect(daemon, "acme")


def bash(code, **fields):
    return Submission(source_code=code, language=judge0.BASH, **PATIENT | fields)


def c(code):
    return Submission(source_code=code, language=judge0.C, **PATIENT)


def test_every_status_of_a_finished_program(sdk):
    cases = [
        (Status.ACCEPTED, bash("cat", stdin="é \n\n", expected_output="é")),
        (Status.WRONG_ANSWER, bash("echo ' 1'", expected_output="1")),
        (Status.TIME_LIMIT_EXCEEDED, bash("while :; do :; done", cpu_time_limit=0.1, cpu_extra_time=0)),
        (Status.TIME_LIMIT_EXCEEDED, bash("sleep 60", wall_time_limit=0.2)),
        (Status.COMPILATION_ERROR, c("int main(void) { return missing; }")),
        (Status.RUNTIME_ERROR_SIGSEGV, c("int main(void) { return *(volatile int *)0; }")),
        (Status.RUNTIME_ERROR_SIGXFSZ, bash("yes", max_file_size=1)),
        (Status.RUNTIME_ERROR_SIGFPE, bash("kill -FPE $$")),
        (Status.RUNTIME_ERROR_SIGABRT, bash("kill -ABRT $$")),
        (Status.RUNTIME_ERROR_NZEC, bash("exit 3")),
        (Status.RUNTIME_ERROR_OTHER, bash("kill -TERM $$")),
    ]
    results = judge0.run(client=sdk, submissions=[submission for _, submission in cases])
    assert [result.status for result in results] == [status for status, _ in cases]
    assert results[0].stdout == "é \n\n" and results[0].created_at <= results[0].finished_at
    assert "missing" in results[4].compile_output
    assert (results[5].exit_signal, results[9].exit_code) == (11, 3)


def test_the_statuses_of_a_waiting_a_running_and_a_cancelled_submission(daemon):
    sdk, marker = connect(daemon, "single"), Marker()
    first = sdk.create_submission(bash(" ".join(marker.argv)))
    marker.wait()
    second = sdk.create_submission(bash("echo 1"))
    assert [one.status for one in sdk.get_submissions([first, second])] == [
        Status.PROCESSING,
        Status.IN_QUEUE,
    ]
    for submission in second, first:
        assert client_of(daemon, "single").request("DELETE", f"/v1/jobs/{submission.token}").status == 200
        wait_for("its end", lambda own=submission: sdk.get_submission(own).is_done())
        assert submission.status == Status.INTERNAL_ERROR


def test_test_cases_and_files_in_the_default_language_with_only_variables_set(daemon, monkeypatch):
    for flavor, more in ("CE", {}), ("EXTRA_CE", {"X-Judge0-Flavor": "extra"}):
        monkeypatch.setenv(f"JUDGE0_{flavor}_ENDPOINT", url_of(daemon))
        monkeypatch.setenv(
            f"JUDGE0_{flavor}_AUTH_HEADERS", json.dumps({"X-Auth-Token": key_of("acme"), **more})
        )
    for flavor in judge0.Flavor:
        judge0.get_client(flavor).client.timeout = scaled(60)
    files = Filesystem(content=[File(name="lib/greet.py", content="WORD = 'Hello'")])
    code = "from lib.greet import WORD\nprint(WORD, input())"
    cases = [("Ada", "Hello Ada"), ("Bob", "Bye Bob")]
    results = judge0.run(source_code=code, additional_files=files, test_cases=cases, **PATIENT)
    assert [result.status for result in results] == [Status.ACCEPTED, Status.WRONG_ANSWER]


def test_what_the_client_asks_of_the_server(sdk):
    assert sdk.get_language(71).name.startswith("Python (3.")
    assert [status["id"] for status in sdk.get_statuses()] == [status.value for status in Status]
    assert sdk.config.max_submission_batch_size == 20
    assert not sdk.is_language_supported(judge0.COBOL)


def test_a_wrong_key_is_refused(daemon):
    with pytest.raises(RuntimeError, match="Authentication failed"):
        connect(daemon, "nobody")


def test_judge0_client(daemon):
    async def use():
        own = judge0_client.Judge0Client(url_of(daemon), timeout=scaled(60), auth_token=key_of("acme"))
        async with own as client:
            assert (await client.get_about()).version == "1.13.1"
            assert (await client.get_workers())[0].available > 0
            files = {"compile": "echo 'echo built' > made", "run": "bash made"}
            request = judge0_client.MultiFileSubmission(additional_files=files, **PATIENT)
            token = (await client.create_submission(request)).token
            while (result := await client.get_submission(token)).status.id < 3:
                await asyncio.sleep(0.02)
            return result

    result = asyncio.run(asyncio.wait_for(use(), scaled(120)))
    assert (result.status.id, result.stdout) == (3, "built\n")
