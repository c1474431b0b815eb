"""The workspace toolset: its answers, who shares a session, and its three ways in."""

import os
import re

import pytest

from harness.config import client_of, sha256, tenant, to_toml
from harness.daemon import Daemon
from harness.waiting import wait_for
from support.cli import BINARY, cordon
from support.mcp_client import converse, over_http, over_stdio
from support.mcp_messages import NEW, OLD
from support.tools import call as call_default

PNG = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg=="
SAVE_PNG = f"import base64, pathlib\n_ = pathlib.Path('dot.png').write_bytes(base64.b64decode('{PNG}'))"
TENANTS = [
    tenant("user"),
    tenant("other", egress=["pypi.example"]),
    tenant("guest", role="guest"),
    tenant("guarded", guard_tools=True),
    tenant("strict", policies=["strict"]),
    tenant("brief", limits={"timeout_ms": 1000}),
    tenant("small", limits={"memory_mb": 128, "output_bytes": 200_000}),
]


@pytest.fixture(scope="module")
def daemon():
    sections = {"tenant": TENANTS, "workspace": {"limits": {"memory_mb": 512}}}
    with Daemon(BINARY, config=to_toml(sections)) as own:
        yield own


def connect(daemon, name="user", revision=OLD, header=None):
    headers = {"Cordon-Session": header} if header else None
    return converse(over_http(client_of(daemon, name), "/mcp/workspace", headers), revision)


@pytest.fixture(scope="module")
def mcp(daemon):
    with connect(daemon) as conversation:
        yield conversation


def say(mcp, tool, /, is_error=False, **arguments):
    result = mcp.call(tool, **arguments)
    assert bool(result.is_error) == is_error and result.structured_content is None, result
    return result.content[0].text


def images(result):
    return [part.data for part in result.content if part.type == "image"]


def tokens(daemon, text):
    request = {"model": "gpt-4o", "messages": [{"role": "user", "content": text}]}
    return client_of(daemon, "user").post("/v1/tokens/estimate", request).json()["input_tokens"]


def saved_path(text):
    return re.search(r"/\S*cordon-output/\w+\.txt", text)[0]


def test_the_descriptions_say_what_is_installed_and_the_limits(daemon, mcp):
    tools = mcp.tools()
    assert list(tools) == ["python", "shell", "read_file", "write_file", "edit_file", "reset"]
    for tool in tools.values():
        assert tool.output_schema is None and "session" not in tool.input_schema["properties"]
        assert len(tool.description) < 900 and "{" not in tool.description
    assert re.search("matplotlib.*120 s.*512 MiB.*no network", tools["python"].description)
    with connect(daemon, "other") as other:
        assert "pypi.example" in other.tools()["shell"].description


def test_roles_and_policies_apply(daemon):
    with connect(daemon, "guest") as guest:
        assert not guest.tools()
        assert "permission" in say(guest, "python", True, code="1")
    with connect(daemon, "strict") as strict:
        assert "shell" not in strict.tools()
        assert "Tell the user" in say(strict, "shell", True, command="true")
        path = saved_path(say(strict, "python", code="print('a line\\n' * 20000)"))
        assert say(strict, "read_file", path=path, start_line=20000).startswith("a line\n")


def test_answers_are_plain_and_failures_ordinary(mcp):
    assert say(mcp, "python", code="x = 6") == "[No output]"
    assert say(mcp, "python", code="print('a')\nx * 7") == "a\n42"
    assert say(mcp, "python", code="x;") == "[No output]"
    shown = "from IPython.display import HTML\n!echo a\ndisplay(HTML('<b>b</b>'))\nx"
    assert say(mcp, "python", code=shown) == "a\n<b>b</b>\n6"
    failed = say(mcp, "python", code="print('before')\n1 / 0")
    assert failed.startswith("before\n") and failed.count("ZeroDivisionError") == 1
    assert "Exit code" not in failed
    assert say(mcp, "shell", command="echo no >&2; exit 3") == "no\n[Exit code 3]"
    assert say(mcp, "shell", command="touch one") == "[Changed in /work: one]"
    assert say(mcp, "shell", command="touch many{1..50}") == "[50 files changed in /work]"


def test_advice_names_no_setting_and_losses_are_told(daemon):
    with connect(daemon, "brief") as brief:
        said = say(brief, "shell", command="sleep 600")
        assert "1000 ms" in said and "background" in said and "limits." not in said
    with connect(daemon, "small") as small:
        said = say(small, "python", code="big = b'x' * 2**28")
        assert "128 MiB" in said and "variables were lost" in said and "limits." not in said


@pytest.mark.parametrize(
    "line", ["f'line {n}'", "hashlib.sha256(bytes(n % 99)).hexdigest()", "chr(0x3400 + n % 6000) * 9"]
)
def test_long_output_keeps_its_ends_and_is_saved(daemon, mcp, line):
    text = f"'first\\n' + ''.join({line} + '\\n' for n in range(20000)) + 'last'"
    code = f"import hashlib\ntext = {text}\nprint(text)"
    said = say(mcp, "python", code=code)
    assert said.startswith("first\n") and said.endswith("last\n") and 6000 < tokens(daemon, said) < 8200
    assert say(mcp, "python", code=f"open({saved_path(said)!r}).read() == text + '\\n'") == "True"
    assert tokens(daemon, say(mcp, "read_file", path=saved_path(said))) < 8200


def test_a_program_is_not_stopped_for_its_output(daemon, mcp):
    command = "head -c 9000000 /dev/zero | tr '\\0' x; echo; echo finished"
    said = say(mcp, "shell", command=command)
    assert said.endswith("finished\n") and "The whole output" in said
    assert say(mcp, "shell", command=f"wc -c <{saved_path(said)}") == "9000010\n"
    with connect(daemon, "small") as small:
        said = say(small, "shell", command=command)
        assert said.endswith("finished\n") and "too long to save whole" in said
        assert "8800010 bytes were dropped" in say(small, "shell", command=f"grep dropped {saved_path(said)}")


def test_a_background_command_has_the_shells_folder_and_variables(mcp):
    say(mcp, "shell", command='cd /tmp; export WORD="it\'s"')
    said = say(mcp, "shell", command="echo \"$WORD\" 'in' $PWD; sleep 600", background=True)
    check, stop = re.findall("`(.*?)`", said)
    wait_for("the command's output", lambda: say(mcp, "shell", command=check) == "it's in /tmp\n")
    say(mcp, "shell", command=f"{stop}; cd /work")
    wait_for("the command's end", lambda: say(mcp, "shell", command=check).endswith("[Exit code 143]\n"))


def test_ranges_of_lines(mcp):
    say(mcp, "write_file", path="/tmp/deep/numbers", content="".join(f"{n}\n" for n in range(1, 50_001)))

    def read(**lines):
        return say(mcp, "read_file", path="/tmp/deep/numbers", **lines)

    assert read(start_line=7, end_line=8) == "7\n8\n[Lines 7 to 8; the file goes on]"
    assert read(start_line=50_001) == "[The file ends at line 50000]"
    before, first, last, after = map(int, re.search(r"(\d+)\n\[.*?(\d+) to (\d+).*\n(\d+)", read()).groups())
    assert (before + 1, last + 1) == (first, after)
    assert "No such file" in say(mcp, "read_file", True, path="absent")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_people_save_them(mcp, encoding):
    say(
        mcp,
        "python",
        code=f"import pathlib\npathlib.Path('t').write_bytes('é\\r\\nb\\r\\n'.encode({encoding!r}))",
    )
    assert say(mcp, "read_file", path="t") == "é\r\nb\r\n"
    said = say(mcp, "edit_file", encoding == "utf-16", path="t", old="é\nb", new="c\nd")
    if encoding == "utf-16":
        assert "not UTF-8" in said
    else:
        assert say(mcp, "python", code="pathlib.Path('t').read_bytes()") == repr(
            "c\r\nd\r\n".encode(encoding)
        )


def test_an_edit_must_be_unambiguous_and_keeps_the_mode(mcp):
    say(mcp, "shell", command="printf 'echo a\\necho a\\n' >run.sh; chmod +x run.sh")
    assert "2 times" in say(mcp, "edit_file", True, path="run.sh", old=" a", new=" b")
    assert "not found" in say(mcp, "edit_file", True, path="run.sh", old="z", new="b")
    say(mcp, "edit_file", path="run.sh", old=" a", new=" b", all=True)
    assert say(mcp, "shell", command="./run.sh") == "b\nb\n"


def test_a_saved_picture_is_an_image(mcp):
    assert images(mcp.call("python", code=SAVE_PNG)) == images(mcp.call("read_file", path="dot.png")) == [PNG]


def test_reset_keeps_only_files(mcp):
    say(mcp, "python", code="kept = open('kept', 'w').write('yes')")
    say(mcp, "reset")
    assert say(mcp, "python", code="'kept' in globals(), open('kept').read()") == "(False, 'yes')"


def test_connections_share_a_session_only_by_the_header(daemon):
    def has_mark(*who, **header):
        with connect(daemon, *who, **header) as conversation:
            return say(conversation, "python", code="was = 'mark' in globals(); mark = 1; was").split("\n")[0]

    client = client_of(daemon, "other")
    assert [has_mark("other"), has_mark("other")] == ["False", "False"]
    assert not client.get("/v1/sessions").json()["sessions"]
    assert [has_mark("other", revision, header="chat") for revision in (OLD, NEW)] == ["False", "True"]
    assert has_mark("other", header="another") == has_mark("user", header="chat") == "False"

    [session] = client.get("/v1/sessions?name=chat").json()["sessions"]
    assert session["network"]["allow"] == ["pypi.example"]
    assert has_mark("other", header=session["id"]) == "True"
    by_id = client.post("/v1/tools/run_code", {"arguments": {"code": "mark", "session": session["id"]}})
    assert by_id.json()["error_code"] == "not_found"
    client.request("DELETE", f"/v1/sessions/{session['id']}")
    with connect(daemon, "other", header="chat") as again:
        assert "were lost" in say(again, "python", code="1")


@pytest.mark.parametrize("name", ["user", "guarded"])
def test_without_a_session_the_first_call_gives_a_handle(daemon, name):
    with connect(daemon, name, NEW) as mcp:
        assert "session" in mcp.tools()["python"].input_schema["properties"]
        handle = re.search(r"ws-[0-9a-f]{32}", say(mcp, "python", code="mark = 'here'"))[0]
        assert "'here'" in say(mcp, "python", code="mark", session=handle)
        assert "NameError" in say(mcp, "python", code="mark")
        assert "No workspace" in say(mcp, "python", True, code="mark", session="main")


def test_a_guarded_tenant_stays_guarded(daemon):
    secret = "ghp_" + sha256("a token")[:36]
    with connect(daemon, "guarded") as mcp:
        result = mcp.call("python", code=f"print({secret!r})\n{SAVE_PNG}")
    said = result.content[0].text
    assert said.startswith("<tool_output") and secret not in said and images(result) == [PNG]


def test_the_model_apis_formats(daemon):
    client = client_of(daemon, "user")

    def reply(body):
        return client.post("/v1/tools?toolset=workspace", body, {"Cordon-Session": "formats"}).json()["reply"]

    listed = client.get("/v1/tools?toolset=workspace&format=anthropic").json()["tools"]
    assert listed[0]["name"] == "python" and listed[0]["input_schema"]["required"] == ["code"]
    used = reply({"type": "tool_use", "id": "1", "name": "python", "input": {"code": f"{SAVE_PNG}\n1 / 0"}})
    assert not used["is_error"] and used["content"][1]["source"]["data"] == PNG
    read = {"name": "read_file", "arguments": '{"path": "dot.png"}'}
    image = reply({"type": "function_call", "call_id": "1", **read})["output"][1]
    assert image == {"type": "input_image", "image_url": f"data:image/png;base64,{PNG}"}
    assert "cannot be attached" in reply({"type": "function", "id": "1", "function": read})["content"]


def test_a_repeat_is_replayed_only_in_its_own_conversation(daemon):
    def count(conversation):
        headers = {"Cordon-Session": conversation, "Idempotency-Derive": "sticky"}
        body = {"arguments": {"code": "n = globals().get('n', 0) + 1\nn"}}
        reply = client_of(daemon, "user").post("/v1/tools/python?toolset=workspace", body, headers)
        return reply.json()["result"]["text"], "idempotent-replayed" in reply.headers

    assert [count(name) for name in "aab"] == [("1", False), ("1", True), ("1", False)]


def test_the_header_scopes_the_default_tools_names(daemon):
    def run(header):
        body = {"arguments": {"code": "1", "session": "main"}}
        return client_of(daemon, "user").post("/v1/tools/run_code", body, {"Cordon-Session": header})

    assert [run(header).json()["result"]["new_session"] for header in "aab"] == [True, False, True]
    assert run("").status == 400


@pytest.mark.parametrize(
    ("code", "hint"),
    [
        ("6 * 7", "value"),
        ("class plt:\n    show = int\nplt.show()", "plot"),
        ("print(6 * 7)", None),
        ("x = max(6, 7)", None),
    ],
)
def test_run_code_says_what_a_session_would_have_shown(daemon, code, hint):
    result = call_default(client_of(daemon, "user"), "run_code", code=code)
    assert hint in result["hint"] if hint else "hint" not in result


def test_over_stdio_a_project_is_the_working_folder_and_files_outlast_the_process(folder):
    project = folder / "project"
    project.mkdir()
    (project / "mine.py").write_text("WORD = 'found'")
    flags = ["--toolset", "workspace", "--project", project, "--state-dir", folder / "state"]
    if os.geteuid() == 0:
        refused = cordon("mcp", *flags, stdin="")
        assert refused.returncode == 1 and "chown" in refused.stderr and project.stat().st_uid == 0
        os.chown(project, 4321, 4321)
    (folder / "cordon.toml").write_text("workspace.limits = { disk_mb = 64, memory_mb = 256 }")
    flags += ["--config", folder / "cordon.toml"]

    with converse(over_stdio(*flags), NEW) as mcp:
        assert say(mcp, "python", code="import mine\nmine.WORD") == "'found'"
        say(mcp, "write_file", path="made", content="one")
        say(mcp, "shell", command="cp made /work/kept")
    assert (project / "made").stat().st_uid == project.stat().st_uid
    with converse(over_stdio(*flags), OLD) as mcp:
        said = say(mcp, "python", code="open('/work/kept').read() + open('made').read()")
        assert said.startswith("'oneone'") and "variables were lost" in said
