"""Judge0's protocol: what a submission can ask for, and how its result reads."""

import base64
import dataclasses
import json
import re
from pathlib import Path

import pytest

from harness.config import client_of, key_of, tenant
from harness.offline import run_checks
from support.judge0 import (
    BASH,
    MULTI_FILE,
    PYTHON,
    C,
    b64,
    created,
    finished,
    offer,
    queue,
    refused,
    run,
    show,
    submission,
    with_mode,
    zipped,
)
from support.site import Site

MIB = 1 << 20
DEFAULT_FIELDS = {"token", "status", "stdout", "stderr", "compile_output", "message", "time", "memory"}
SMALL = {"memory_mb": 32, "processes": 8, "output_bytes": 4096, "cpu_ms": 2000}


@pytest.fixture(scope="module")
def daemon():
    with Site() as site:
        small = tenant("small", limits=SMALL, languages=["sh"])
        yield site.start(tenant("acme"), small, tenant("strict", policies=["strict"]))


@pytest.fixture(scope="module")
def client(daemon):
    return client_of(daemon, "acme")


def test_clients():
    run_checks(Path(__file__).with_name("judge0_sdk") / "check_clients.py", "judge0")


def test_a_submission_is_queued_and_polled(client):
    reply = created(offer(client, "print(input())", PYTHON, stdin="é"))
    assert reply.keys() == {"token"}
    assert re.fullmatch(r"[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}", reply["token"])
    whole = finished(client, reply["token"])
    result = show(client, reply["token"], "")
    assert result.keys() == DEFAULT_FIELDS
    assert (result["stdout"], result["status"]) == ("é\n", {"id": 3, "description": "Accepted"})
    assert result["stderr"] is result["compile_output"] is result["message"] is None
    assert re.fullmatch(r"\d+\.\d{3}", result["time"]) and 0 < result["memory"] < 128_000
    assert re.fullmatch(r"[\d-]{10}T[\d:]{8}\.\d{3}Z", whole["finished_at"])
    echoed = {"stdin": "é", "cpu_time_limit": "5.0", "memory_limit": 128_000, "exit_code": 0, "status_id": 3}
    assert echoed.items() <= whole.items() and whole["language"]["name"].startswith("Python (")
    assert show(client, reply["token"], "fields=stdout,language_id") == {
        "stdout": "é\n",
        "language_id": PYTHON,
    }
    reply = client.get(f"/submissions/{reply['token']}?fields=stdout,nope")
    assert (reply.status, reply.json()) == (400, {"error": "invalid fields: [nope]"})


def test_the_key_is_a_header_or_a_parameter_and_is_never_logged(daemon, client):
    stranger, key = dataclasses.replace(client, key=None), key_of("acme")
    assert stranger.request("POST", "/authenticate", headers={"X-Auth-Token": key}).status == 200
    assert created(offer(stranger, query=f"wait=true&X-Auth-Token={key}"))["stdout"] == "1\n"
    assert offer(stranger, query=f"X-Auth-Token={key}0").status == offer(stranger).status == 401
    assert key not in daemon.log() + (daemon.state_dir / "audit.jsonl").read_text()


def test_bodies_are_read_as_loosely_as_rails_reads_them(client):
    loose = submission(language="46", cpu_time_limit="2.5", memory_limit=64000.0, stdin=None, unknown=1)
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    for body, headers in [
        (json.dumps(loose).encode("utf-8-sig"), None),
        (json.dumps(loose).encode(), form),
        (b"source_code=echo+1&language_id=46&redirect_stderr_to_stdout=false", form),
    ]:
        assert created(client.request("POST", "/submissions/?wait=true", body, headers))["stdout"] == "1\n"
    assert client.request("POST", "/submissions", b"{").status == 400


def test_base64_carries_any_bytes(client):
    data = bytes(range(256))
    wrapped = base64.encodebytes(data).decode()
    query = "base64_encoded=true&fields=*"
    result = run(client, b64(b"cat; printf '\xe9' >&2"), stdin=wrapped, expected_output=wrapped, query=query)
    assert (result["status_id"], base64.b64decode(result["stderr"])) == (3, b"\xe9")
    assert base64.b64decode(result["stdout"]) == data and result["stdin"] == result["stdout"]
    assert len(result["stdout"].splitlines()[0]) == 60 and result["stdout"].endswith("\n")
    assert client.get(f"/submissions/{result['token']}").status == 400
    assert run(client, r"printf '\xff'").keys() == {"token", "error"}
    assert "base64" in refused(client, "echo !", query=query)["source_code"]


def test_each_wrong_field_is_named(client):
    assert client.post("/submissions", {}).json() == {
        "language_id": ["can't be blank"],
        "source_code": ["can't be blank"],
    }
    assert refused(client, "1", 77) == {"language_id": "language with id 77 doesn't exist"}
    wrong = {
        "cpu_time_limit": "soon",
        "wall_time_limit": -1,
        "memory_limit": 100,
        "number_of_runs": 21,
        "stdin": [],
        "compiler_options": "-O2",
        "command_line_arguments": "'open",
        "enable_network": True,
        "additional_files": b64("no zip"),
    }
    assert refused(client, **wrong).keys() == wrong.keys()
    assert refused(client, command_line_arguments="a\0b").keys() == {"command_line_arguments"}


def test_a_tenant_sees_and_gets_its_own_languages_and_ceilings(daemon):
    small = client_of(daemon, "small")
    assert {language["id"] for language in small.get("/languages").json()} == {BASH, MULTI_FILE}
    assert small.get(f"/languages/{PYTHON}").status == 404
    assert refused(small, "1", PYTHON).keys() == {"language_id"}
    config, result = small.get("/config_info").json(), run(small)
    lowered = {
        "memory_limit": 32768,
        "max_processes_and_or_threads": 8,
        "max_file_size": 4,
        "cpu_time_limit": 2,
    }
    for name, most in lowered.items():
        assert config[name] == config[f"max_{name}"] == float(result[name]) == most
        assert refused(small, **{name: most + 1}) == {name: f"must be less than or equal to {most}"}
    assert result["status_id"] == 3 and not config["enable_callbacks"] and not config["allow_enable_network"]
    assert offer(client_of(daemon, "strict")).status == 403


@pytest.mark.parametrize("merged", [False, True])
def test_options_are_split_into_words_and_never_expanded(client, merged):
    words = r"""a 'b c' "d\"e" $HOME `id` ; * >f '$(id)'"""
    result = run(
        client, 'printf "%s\\n" "$@"', command_line_arguments=words, redirect_stderr_to_stdout=merged
    )
    assert result["stdout"].splitlines() == ["a", "b c", 'd"e', "$HOME", "`id`", ";", "*", ">f", "$(id)"]


def test_a_compiler_gets_its_options_and_files_and_its_warnings_are_kept(client):
    code = "int two(void);\nint main(void) { int unused; return two() + EXTRA; }"
    files = zipped({"two.c": "int two(void) { return 2; }", "main.c": "not the source"})
    result = run(client, code, C, compiler_options="-Wall '-DEXTRA=2 + 1' two.c", additional_files=files)
    assert (result["status_id"], result["exit_code"], result["message"]) == (
        11,
        5,
        "Exited with error status 5",
    )
    assert "unused" in result["compile_output"]


def test_stderr_joins_stdout_in_order(client):
    code = "for n in 1 3 5; do echo $n; echo $((n + 1)) >&2; done; kill -SEGV $$"
    result = run(client, code, redirect_stderr_to_stdout=True)
    assert (result["stdout"].split(), result["stderr"], result["status_id"]) == (list("123456"), None, 7)


def test_limits_end_a_program_with_their_own_name(client):
    memory = run(client, "bytearray(1 << 28).replace(b'\\0', b'1')", PYTHON, memory_limit=32768)
    assert (memory["status_id"], memory["exit_signal"]) == (12, 9) and "memory_limit" in memory["message"]
    output = run(client, "yes", max_file_size=1)
    assert (output["status_id"], len(output["stdout"])) == (8, 1024) and "max_file_size" in output["message"]
    assert run(client, "ulimit -s", stack_limit=16384)["stdout"] == "16384\n"


def test_a_program_that_ends_in_its_extra_time_is_too_slow(client):
    code = "import time\nwhile time.process_time() < 0.2: pass\nprint('ended')"
    result = run(client, code, PYTHON, cpu_time_limit=0.05, cpu_extra_time=5)
    assert (result["status_id"], result["stdout"]) == (5, "ended\n") and float(result["time"]) > 0.05


def test_additional_files_keep_their_folders_and_modes(client):
    tool = with_mode("bin/tool", 0o100755)
    files = zipped(
        {"data/": "", "data\\é.txt": "text", tool: "#!/bin/sh\necho tool", "script.sh": "echo other"}
    )
    assert run(client, "cat data/é.txt; bin/tool", additional_files=files)["stdout"] == "texttool\n"
    files = zipped({"main.py": "NAME = 'mine'"})
    assert run(client, "import main; print(main.NAME)", PYTHON, additional_files=files)["stdout"] == "mine\n"


@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ({"../out": ""}, "`..`"),
        ({"a\\..\\..\\out": ""}, "`..`"),
        ({"/tmp/out": ""}, "absolute"),
        ({with_mode("link", 0o120777): "/tmp"}, "symbolic link"),
        ({"a": "", "a/b": ""}, "both a file and a folder"),
        ({"large": bytes(10 * MIB + 1)}, "larger than 10 MiB"),
        (dict.fromkeys("abcd", bytes(9 * MIB)), "more than 32 MiB"),
        (dict.fromkeys(map(str, range(10_001)), ""), "more than 10000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_zip_is_bounded_and_stays_in_the_work_folder(client, files, reason):
    assert reason in refused(client, additional_files=zipped(files))["additional_files"]


def test_a_damaged_zip_is_refused(client):
    good = base64.b64decode(zipped({with_mode("a", 0o100644): "content"}))
    for damaged in good.replace(b"content", b"changed"), good[:-10], good[10:]:
        assert refused(client, additional_files=b64(damaged)).keys() == {"additional_files"}


def test_a_multi_file_program_has_its_own_scripts(client):
    def program(files):
        return run(client, None, MULTI_FILE, additional_files=zipped(files), stdin="in")

    scripts = {"compile": "echo building\r\ngcc a.c\r\n", "run": "./a.out\r\ncat\r\n"}
    result = program(scripts | {"a.c": '#include <stdio.h>\nint main(void) { puts("built"); }'})
    assert (result["stdout"], result["compile_output"]) == ("built\nin", "building\n")
    result = program({"compile": "echo broken >&2; exit 1", "run": "echo ran"})
    assert (result["status_id"], result["compile_output"], result["stdout"]) == (6, "broken\n", None)
    assert program({"run.sh": "echo alone"})["stdout"] == "alone\n"
    assert refused(client, "echo 1", MULTI_FILE).keys() == {"source_code", "additional_files"}


def test_a_batch_answers_for_each_submission_in_order(client):
    items = [submission("echo a"), submission(language=0), submission("echo b"), 7]
    first, wrong, second, _ = created(client.post("/submissions/batch", {"submissions": items}))
    assert wrong.keys() == {"language_id"}
    tokens = [finished(client, one["token"])["token"] for one in (second, first)]
    shown = client.get(f"/submissions/batch?fields=stdout&tokens={tokens[0]},unknown,{tokens[1]}").json()
    assert shown == {"submissions": [{"stdout": "b\n"}, None, {"stdout": "a\n"}]}
    reply = client.post("/submissions/batch", {"submissions": items[1:2]})
    assert (reply.status, reply.json()) == (422, [wrong])
    for count in 0, 21:
        assert client.post("/submissions/batch", {"submissions": items[:1] * count}).status == 400
        assert client.get(f"/submissions/batch?tokens={'a,' * count}").status == 400


def test_a_native_job_is_no_submission(client):
    job = client.post("/v1/jobs", {"language": "bash", "code": "true"}).json()["id"]
    assert client.get(f"/submissions/{job}").status == 404
    assert client.get(f"/v1/jobs/{queue(client)}").status == 200
