"""`run_code`, the file tools, and tools in the shapes of the model APIs."""

import base64
import json
import secrets
from concurrent.futures import ThreadPoolExecutor

import pytest
from anthropic.types import ToolParam, ToolResultBlockParam, ToolUseBlock
from openai.types.chat import (
    ChatCompletionFunctionTool,
    ChatCompletionMessageFunctionToolCall,
    ChatCompletionToolMessageParam,
)
from openai.types.responses import FunctionTool, ResponseFunctionToolCall
from openai.types.responses.response_input_param import FunctionCallOutput
from pydantic import TypeAdapter

from support.results import problem
from support.sessions import Session
from support.tools import call, failure, listed, post, result

MOST_BYTES = 10 << 20
ALWAYS = {"run_code", "calculate", "symbolic_math", "http_request", "graphql"}
ALWAYS |= {"read_file", "write_file", "append_file", "list_files"}


@pytest.fixture
def session(client):
    with Session(client) as opened:
        yield opened.path.rsplit("/", 1)[1]


def assert_fits(kind, value):
    """The type accepts the value, and knows each of its members."""
    adapter = TypeAdapter(kind)
    assert adapter.dump_python(adapter.validate_python(value, strict=True), exclude_unset=True) == value


def test_search_is_not_listed_without_its_upstreams(client):
    assert listed(client) == ALWAYS
    problem(post(client, "web_search", query="x"), 404)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("openai", ChatCompletionFunctionTool), ("openai_responses", FunctionTool), ("Anthropic", ToolParam)],
)
def test_lists_fit_the_model_apis(client, name, kind):
    tools = client.get(f"/v1/tools?format={name}").json()["tools"]
    assert len(tools) == len(ALWAYS)
    for tool in tools:
        assert_fits(kind, tool)


def chat_call(arguments):
    function = {"name": "run_code", "arguments": json.dumps(arguments)}
    return ChatCompletionMessageFunctionToolCall(id="c1", type="function", function=function)


def responses_call(arguments):
    text = json.dumps(arguments)
    return ResponseFunctionToolCall(type="function_call", call_id="c1", name="run_code", arguments=text)


def anthropic_call(arguments):
    return ToolUseBlock(type="tool_use", id="c1", name="run_code", input=arguments)


@pytest.mark.parametrize(
    ("make", "kind", "id_field", "text_field"),
    [
        (chat_call, ChatCompletionToolMessageParam, "tool_call_id", "content"),
        (responses_call, FunctionCallOutput, "call_id", "output"),
        (anthropic_call, ToolResultBlockParam, "tool_use_id", "content"),
    ],
    ids=["chat", "responses", "anthropic"],
)
def test_a_models_call_goes_in_and_its_reply_comes_out(client, make, kind, id_field, text_field):
    good = client.post("/v1/tools", make({"code": "print(6 * 7)"}).model_dump()).json()["reply"]
    bad = client.post("/v1/tools/run_code", make({}).model_dump()).json()["reply"]
    for reply in (good, bad):
        assert_fits(kind, reply)
        assert reply[id_field] == "c1"
    assert json.loads(good[text_field])["stdout"] == "42\n"
    assert json.loads(bad[text_field])["error_code"] == "invalid_arguments"
    assert (good.get("is_error", False), bad.get("is_error", True)) == (False, True)


def test_a_call_that_is_not_well_formed_is_refused(client):
    assert "run_code" in problem(post(client, "run_cod"), 404)
    assert "arguments" in problem(client.post("/v1/tools/run_code", {"argument": {}}), 422)
    assert "name" in problem(client.post("/v1/tools", {"arguments": {}}), 422)
    assert "name" in problem(client.post("/v1/tools/calculate", chat_call({}).model_dump()), 422)
    assert "format" in problem(client.get("/v1/tools?format=other"), 400, 422)


def test_run_code_keeps_every_character(client):
    code = 'a=1; echo "$a" | tr 1 2; echo `echo 3` && cat'
    assert call(client, "run_code", language="bash", code=code, stdin="$;|")["stdout"] == "2\n3\n$;|"


def test_run_code_says_how_code_failed(client):
    assert "ZeroDivision" in failure(post(client, "run_code", code="1/0"), "code_failed")["result"]["stderr"]
    failure(post(client, "run_code", language="bash", code="sleep 20", timeout_ms="50"), "timeout")
    assert (
        "cobol"
        in failure(post(client, "run_code", language="cobol", code=""), "invalid_arguments")["message"]
    )


def test_a_handle_starts_one_session_for_each_user(client):
    handle = secrets.token_hex(4)
    code = "n = globals().get('n', 0) + 1\nn"
    with ThreadPoolExecutor(3) as threads:
        ran = list(threads.map(lambda _: call(client, "run_code", session=handle, code=code), range(3)))
    assert sorted(run["value"] for run in ran) == ["1", "2", "3"]
    assert sum(run["new_session"] for run in ran) == 1
    failure(post(client, "list_files", session=handle, user="other"), "not_found")
    assert call(client, "run_code", session=handle, language="bash", code="echo $n")["stdout"] == "\n"
    failure(post(client, "run_code", session=secrets.token_hex(16), code="1"), "not_found")


def test_files_are_shared_with_code(client, session):
    assert call(client, "write_file", session=session, path="d/é $x.txt", content="a;\r\n")["size"] == 4
    assert call(client, "append_file", session=session, path="/work/d/é $x.txt", content="b")["size"] == 5
    call(client, "append_file", session=session, path="raw", content="/wA=", encoding="base64")
    code = "open('d/é $x.txt', 'a').write(open('raw', 'rb').read().hex())"
    call(client, "run_code", session=session, code=code)
    assert call(client, "read_file", session=session, path="d/é $x.txt")["content"] == "a;\r\nbff00"
    raw = call(client, "read_file", session=session, path="raw")
    assert (raw["encoding"], base64.b64decode(raw["content"])) == ("base64", b"\xff\0")
    sizes = {file["path"]: file["size"] for file in call(client, "list_files", session=session)["files"]}
    assert sizes == {"d/é $x.txt": 9, "raw": 2}
    assert len(call(client, "list_files", session=session, path="d/")["files"]) == 1
    failure(post(client, "read_file", session=session, path="absent"), "not_found")


def test_files_stay_in_the_sessions_folder(client, session, canaries):
    code = f"""
import os
open('/tmp/outside', 'w').write('canary')
os.symlink('/tmp/outside', 'link'); os.symlink('../tmp', 'folder'); os.symlink({str(canaries.file)!r}, 'host')
os.mkfifo('pipe')
"""
    call(client, "run_code", session=session, code=code)
    paths = ["../tmp/outside", "a/../../tmp/outside", "/tmp/outside", "/work/../tmp/outside", "/workx/a"]
    for path in [*paths, "link", "folder/outside", "host", "pipe"]:
        for tool, more in [
            ("read_file", {}),
            ("append_file", {"content": "x"}),
            ("write_file", {"content": "x"}),
        ]:
            answer = post(client, tool, session=session, path=path, **more).json()
            # Writing may replace a link itself.
            replaces = tool != "read_file" and path in ("link", "host", "pipe")
            assert replaces or answer["error_code"] in ("invalid_arguments", "not_found"), (
                tool,
                path,
                answer,
            )
    assert call(client, "list_files", session=session, path="folder")["files"] == []
    assert (
        call(client, "run_code", session=session, code="open('/tmp/outside').read()")["value"] == "'canary'"
    )
    assert canaries.file.read_text() == "canary"


def test_a_file_is_at_most_10_mb(client, session):
    code = f"open('full', 'w').truncate({MOST_BYTES - 1}); open('over', 'w').truncate({MOST_BYTES + 1})"
    call(client, "run_code", session=session, code=code)
    assert call(client, "append_file", session=session, path="full", content="x")["size"] == MOST_BYTES
    failure(post(client, "append_file", session=session, path="full", content="x"), "too_large")
    failure(post(client, "read_file", session=session, path="over"), "too_large")
    failure(
        post(client, "write_file", session=session, path="a", content="x" * (MOST_BYTES + 1)), "too_large"
    )


def test_a_write_is_replayed_and_a_read_is_not(client, session):
    for _ in range(2):
        assert (
            call(client, "append_file", key=f"w{session}", session=session, path="a", content="x")["size"]
            == 1
        )
    assert call(client, "read_file", key=f"r{session}", session=session, path="a")["content"] == "x"
    call(client, "append_file", session=session, path="a", content="y")
    assert result(post(client, "read_file", key=f"r{session}", session=session, path="a"))["content"] == "xy"
