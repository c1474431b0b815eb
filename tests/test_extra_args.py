"""`compiler_args` and `runtime_args` reach the right program, word for word."""

import json

import pytest

from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.pools import run_warm
from harness.waiting import scaled_ms
from support.cli import BINARY
from support.results import output, problem
from support.traffic import fetch

PRINT_TEXT = "int puts(const char *); int main(void) { puts(TEXT); }"
PRINT_DEBUG = "import sys; print(__debug__, sys.argv[1:])"


def defining(text):
    return {"language": "c", "code": PRINT_TEXT, "compiler_args": [f'-DTEXT="{text}"']}


def test_no_shell_reads_an_argument_and_no_placeholder_is_filled_in(client):
    text = "$(id); `id` {file} {program} *"
    assert output(client.run(**defining(text))) == f"{text}\n"


def test_an_option_that_can_be_given_only_once_replaces_cordons(client):
    output(client.run("fn main() { let async = 1; }", "rust", compiler_args=["--edition", "2015"]))


def test_a_job_with_runtime_args_starts_cold_and_gets_them(client):
    run_warm(client, PRINT_DEBUG)
    result = client.run(PRINT_DEBUG, runtime_args=["-O"], args=["own"])
    assert (output(result), result["isolation"]["start"]) == ("False ['own']\n", "cold")
    flags = ["--stack-size=2000"]
    assert output(client.run("console.log(process.execArgv[0])", "js", runtime_args=flags)) == f"{flags[0]}\n"
    assert client.run("false; true", "bash", runtime_args=["-e"])["exit_code"] == 1


def test_only_a_tenant_with_the_compilers_policy_gives_it_arguments(site):
    daemon = site.start(tenant("free"), tenant("confined", policies=["strict"]))
    request = defining("hello") | {"policy": "strict"}
    assert output(client_of(daemon, "free").run(**request)) == "hello\n"
    assert "compiler_args" in problem(client_of(daemon, "confined").post("/v1/run", request), 403)


def test_a_queued_job_keeps_them(client):
    for request, printed in [
        (defining("queued"), "queued\n"),
        ({"language": "python", "code": PRINT_DEBUG, "runtime_args": ["-O"]}, "False []\n"),
    ]:
        reply = client.post("/v1/jobs", request)
        assert reply.status == 202, reply.body
        done = fetch(client, f"{reply.headers['Location']}?wait_ms={scaled_ms(40_000)}")
        assert output(done["result"]) == printed


def test_a_batchs_cases_share_one_compilation_and_its_jobs_do_not(client):
    cases = client.post("/v1/batch", defining("shared") | {"cases": [{}, {"args": ["x"]}]}).json()["results"]
    assert [output(case) for case in cases] == ["shared\n"] * 2
    assert sorted(case["compile"]["reused"] for case in cases) == [False, True]
    jobs = client.post("/v1/batch", {"jobs": [defining("one"), defining("two")]}).json()["results"]
    assert [output(job) for job in jobs] == ["one\n", "two\n"]


@pytest.mark.parametrize(
    "fields, status, words",
    [
        ({"language": "python", "compiler_args": ["-O"]}, 422, "python has no compiler"),
        ({"language": "c", "runtime_args": ["-O"]}, 422, "c has no interpreter"),
        ({"language": "c", "compiler_args": ["a\0"]}, 422, "compiler_args[0]: holds a NUL"),
        ({"language": "python", "runtime_args": ["-O", "x" * (128 << 10)]}, 413, "runtime_args[1]"),
        ({"language": "python", "runtime_args": ["-O"], "policy": "compute"}, 422, "starts cold"),
    ],
)
def test_arguments_that_cannot_be_honoured_are_refused(client, fields, status, words):
    assert words in problem(client.post("/v1/run", {"code": "", **fields}), status)


def test_a_runtime_file_needs_no_placeholder(folder):
    commands = {"plain": ["{program}", "{file}"], "wrapped": ["/bin/sh", "-c", "exec {program} {file}"]}
    for name, command in commands.items():
        (folder / f"{name}.toml").write_text(
            'version = 1\nfind = ["/usr/bin/bash"]\nfile = "main.sh"\nversion_args = ["--version"]\n'
            f'example = "echo 42"\ncommand = {json.dumps(command)}\n'
        )
    with Daemon(BINARY, config=to_toml({"sandbox": {"runtime_dir": str(folder)}})) as daemon:
        assert daemon.client.run("false; true", "plain", runtime_args=["-e"])["exit_code"] == 1
        assert output(daemon.client.run("echo 1", "wrapped")) == "1\n"
        # Before the script, an argument would itself be run by the shell.
        refused = daemon.client.post("/v1/run", {"language": "wrapped", "code": "", "runtime_args": ["id"]})
        assert "{runtime_args}" in problem(refused, 422)
