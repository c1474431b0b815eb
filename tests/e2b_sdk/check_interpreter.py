"""The code interpreter, through the Python and JavaScript SDKs."""

import asyncio
import base64
import json
import os
import subprocess
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from e2b import NotFoundException, SandboxException, TimeoutException
from e2b_code_interpreter import AsyncSandbox, Context, Sandbox

from harness.daemon import REPO
from harness.waiting import scaled

SLOW = "print('started', flush=True)\nimport time\ntime.sleep(600)"


@pytest.fixture(scope="module")
def sandbox():
    with Sandbox.create(envs={"WHO": "sandbox"}) as opened:
        yield opened


@pytest.fixture
def send(sandbox, sdk_environment):
    """Posts to the interpreter with no SDK between."""

    def post(path, body, token=sandbox.traffic_access_token):
        headers = {"E2b-Sandbox-Id": sandbox.sandbox_id, "E2b-Sandbox-Port": "49999"}
        headers["E2B-Traffic-Access-Token"] = token
        url = sdk_environment["E2B_SANDBOX_URL"] + path
        return urllib.request.urlopen(urllib.request.Request(url, json.dumps(body).encode(), headers))

    return post


def test_output_and_the_main_result(sandbox):
    ran = sandbox.run_code("import sys\nprint('out')\nprint('err', file=sys.stderr)\ndisplay(1)\n'é😀'")
    assert ("".join(ran.logs.stdout), "".join(ran.logs.stderr), ran.error) == ("out\n", "err\n", None)
    assert [(result.text, result.is_main_result) for result in ran.results] == [("1", False), ("é😀", True)]
    later = sandbox.run_code("x = 1")
    assert (later.results, later.execution_count) == ([], ran.execution_count + 1)


@pytest.mark.parametrize(
    ("language", "define", "show"),
    [
        (None, "import os; n = 7", "print(n, os.getcwd(), os.environ['WHO'])"),
        ("js", "const n = await Promise.resolve(7)", "console.log(`${n}`, process.cwd(), process.env.WHO)"),
        ("ts", "const n: number = 7", "console.log(`${n}`, process.cwd(), process.env.WHO)"),
        ("bash", "n=7", "echo $n $PWD $WHO"),
    ],
)
def test_a_language_keeps_variables_at_home_and_envs_last_one_run(sandbox, language, define, show):
    assert sandbox.run_code(define, language=language).error is None
    for envs, who in ({"WHO": "run"}, "run"), (None, "sandbox"):
        assert (
            "".join(sandbox.run_code(show, language=language, envs=envs).logs.stdout)
            == f"7 /home/user {who}\n"
        )


@pytest.mark.parametrize(
    ("language", "code", "name", "value"),
    [
        ("python", "1 / 0", "ZeroDivisionError", "division by zero"),
        ("javascript", "throw new RangeError('far')", "RangeError", "far"),
        ("bash", "(exit 3)", "ExitCode", "3"),
    ],
)
def test_an_error_is_not_on_stderr(sandbox, language, code, name, value):
    seen = []
    ran = sandbox.run_code(code, language=language, on_error=seen.append)
    assert (ran.error.name, ran.error.value, ran.logs.stderr, seen) == (name, value, [], [ran.error])
    assert name in ran.error.traceback


def test_rich_results(sandbox):
    code = """
        import matplotlib.pyplot as plt, pandas
        display({"text/markdown": "*a*", "application/json": {"a": 1}, "text/x-own": "b"}, raw=True)
        plt.plot([1, 2]); plt.show()
        pandas.DataFrame({"n": [1, 2]})
    """
    raw, figure, table = sandbox.run_code(code).results
    assert (raw.markdown, raw.json, raw.extra) == ("*a*", {"a": 1}, {"text/x-own": "b"})
    assert base64.b64decode(figure.png).startswith(b"\x89PNG")
    assert (figure.is_main_result, figure.chart) == (False, None)
    assert (table.data, table.is_main_result) == ({"n": [1, 2]}, True)
    assert "<table" in table.html


def test_contexts(sandbox):
    defaults = {(context.language, context.cwd) for context in sandbox.list_code_contexts()}
    assert defaults >= {("python", "/home/user"), ("javascript", "/home/user")}
    sandbox.run_code("outside = 1\n%mkdir inner")
    context = sandbox.create_code_context(cwd="inner")
    assert context in sandbox.list_code_contexts()
    assert (
        sandbox.run_code("import os; os.getcwd()", context=context).text == context.cwd == "/home/user/inner"
    )
    assert sandbox.run_code("outside", context=context).error.name == "NameError"
    sandbox.restart_code_context(context)
    ran = sandbox.run_code("'os' in dir()", context=context)
    assert (ran.text, ran.error, ran.execution_count) == ("False", None, 1)
    sandbox.remove_code_context(context.id)
    assert context not in sandbox.list_code_contexts()

    default = sandbox.list_code_contexts()[0]
    assert sandbox.run_code("outside", context=default).text == "1"
    sandbox.restart_code_context(default)
    assert sandbox.run_code("outside").error.name == "NameError"


def test_refusals(sandbox, send):
    unknown = Context("unknown", "python", "/")
    for call in (
        sandbox.restart_code_context,
        sandbox.remove_code_context,
        lambda context: sandbox.run_code("1", context=context),
    ):
        with pytest.raises(NotFoundException, match="no such context"):
            call(unknown)
    for language in "r", "java":
        with pytest.raises(SandboxException, match=r"400.*use one of: python, javascript, typescript, bash$"):
            sandbox.run_code("1", language=language)
        with pytest.raises(SandboxException, match=r"400.*use one of: python, javascript, typescript, bash$"):
            sandbox.create_code_context(language=language)
    with pytest.raises(SandboxException, match="is no folder"):
        sandbox.create_code_context(cwd="/missing")
    with pytest.raises(urllib.error.HTTPError, match="400"):
        send("/execute", {"code": "1", "language": "python", "context_id": "default:python"})
    for path in "/execute", "/contexts":
        with pytest.raises(urllib.error.HTTPError, match="401"):
            send(path, {"code": "1"}, token="wrong")


def test_lines_are_ascii(send):
    with send("/execute", {"code": "print('é😀')"}) as reply:
        lines = [json.loads(line.decode("ascii")) for line in reply]
    assert "".join(line.get("text", "") for line in lines) == "é😀\n"
    assert lines[-1] == {"type": "end_of_execution"}


def test_a_silent_run_is_kept_alive_and_a_hang_up_interrupts_it(sandbox, send):
    with send("/execute", {"code": f"kept = 5\n{SLOW}"}) as reply:
        types = (json.loads(line)["type"] for line in reply)
        assert "stdout" in types
        assert "keepalive" in types
    ran = sandbox.run_code("kept", timeout=scaled(30))
    assert (ran.text, ran.error) == ("5", None)


def test_the_clients_timeout(sandbox):
    with pytest.raises(TimeoutException):
        sandbox.run_code(SLOW, timeout=0.3)
    assert sandbox.run_code("1 + 1", timeout=scaled(30)).text == "2"


def test_a_limit_and_a_lost_interpreter_are_errors(sandbox):
    flooded = sandbox.run_code("while True: print('x' * 65536)")
    assert flooded.error.name == "OutputLimit"
    assert "output" in flooded.error.value
    crashed = sandbox.run_code("import os; os._exit(0)")
    assert crashed.error.name == "StateLost"
    assert "variables were lost" in crashed.error.value
    fresh = sandbox.run_code("1")
    assert (fresh.error, fresh.execution_count) == (None, 1)


def test_a_pause_is_an_error_only_where_it_cost_variables(client):
    with Sandbox.create() as paused:
        for error in None, "StateLost":
            for action in "pause", "resume":
                assert client.request("POST", f"/v1/sessions/{paused.sandbox_id}/{action}").status == 200
            ran = paused.run_code("1")
            assert (ran.text, ran.error and ran.error.name) == ("1", error)


def test_a_sandbox_that_is_killed_during_a_run():
    doomed = Sandbox.create()
    with pytest.raises(TimeoutException, match="killed"):
        doomed.run_code(SLOW, on_stdout=lambda _: doomed.kill())
    with pytest.raises(TimeoutException, match="not found"):
        doomed.run_code("1")


def test_async():
    async def use():
        seen = []

        async def note(message):
            seen.append(message)

        async with await AsyncSandbox.create() as sandbox:
            context = await sandbox.create_code_context(language="python")
            assert context in await sandbox.list_code_contexts()
            await sandbox.run_code("x = 2; print(x); x", context=context, on_stdout=note, on_result=note)
            assert (seen[0].line.strip(), seen[-1].text) == ("2", "2")
            await sandbox.restart_code_context(context)
            assert (await sandbox.run_code("x", context=context)).error.name == "NameError"
            await sandbox.remove_code_context(context)
            with pytest.raises(NotFoundException):
                await sandbox.run_code("x", context=context)

    asyncio.run(use())


def test_javascript():
    env = {**os.environ, "NODE_PATH": str(REPO / ".venv/e2b-js/node_modules")}
    script = Path(__file__).with_name("interpreter.cjs")
    done = subprocess.run(["node", script], env=env, capture_output=True, text=True, timeout=scaled(120))
    assert (done.returncode, done.stdout) == (0, "passed\n"), done.stderr
