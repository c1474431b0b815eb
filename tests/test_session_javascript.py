"""JavaScript and TypeScript sessions: callbacks, displayed values and errors."""

import pytest

from support.workspace import LONG, Workspace


@pytest.fixture(scope="module")
def session(client):
    with Workspace(client, "javascript", limits=LONG) as opened:
        yield opened


def typescript(session, code):
    return session.result(code, "typescript")


@pytest.mark.parametrize(
    "start",
    [
        "require('child_process').exec('sleep 0.1; echo late', (e, out) => console.log(out.trim()))",
        "setTimeout(() => setTimeout(console.log, 20, 'late'), 20)",
        "require('fs').promises.readdir('.').then(() => console.log('late'))",
        "require('crypto').pbkdf2('a', 'b', 9999, 8, 'sha1', () => console.log('late'))",
        "require('zlib').gzip(Buffer.alloc(1 << 20), () => console.log('late'))",
        "(async () => { await require('timers/promises').setTimeout(20); console.log('late') })()",
    ],
)
def test_a_run_waits_for_its_callbacks(session, start):
    assert session.printed(f"{start};\nconsole.log('early');", "javascript") == "early\nlate\n"


def test_a_run_waits_for_a_request_on_a_kept_connection(session):
    session.value("""
        const http = require('http'), agent = new http.Agent({keepAlive: true});
        const server = http.createServer((_, reply) => setTimeout(() => reply.end('hi'), 20));
        await new Promise((listening) => server.listen(0, '127.0.0.1', listening));
        const target = {agent, host: '127.0.0.1', port: server.address().port};
    """)
    code = "http.get(target, (reply) => reply.on('data', (data) => setTimeout(console.log, 20, `${data}`)))"
    assert [session.printed(code, "javascript") for _ in range(2)] == ["hi\n", "hi\n"]


def test_a_run_does_not_wait_for_background_work(client):
    # This timer keeps no run waiting, and fires only in a run that waits for something else.
    probe = "globalThis.probe = setTimeout(console.log, 2500, 'waited').unref();"
    with Workspace(client, "javascript") as own:
        # A run that fails leaves its work behind at once.
        left = (
            "require('child_process').spawn('sleep', ['100']); (function again() { setTimeout(again, 20) })()"
        )
        assert own.run(f"{left}; throw 1")["status"] == "error"
        background = """
            require('net').createServer().listen(0);
            setInterval(() => setTimeout(() => {}, 100), 10);
            setTimeout(() => {}, 60_000);
        """
        assert own.printed(probe + background, "javascript") == ""


def test_the_wait_ends_before_the_timeout(client):
    with Workspace(client, "javascript") as own:
        result = own.run("child = require('child_process').spawn('sleep', ['100']); 1", timeout_ms=2000)
        assert (result["status"], result["value"]) == ("ok", "1")
        assert own.value("[child.signalCode, process.env.CORDON_RUN_DEADLINE]") == "[ null, undefined ]"


def test_outputs_hold_displayed_values_and_then_the_last_expression(session):
    result = session.run("display({a: 1}, '\\ud800'.length); 6 * 7")
    assert result["outputs"] == [{"text/plain": text} for text in ("{ a: 1 }", "1", "42")]
    flood = session.run("for (let i = 0; i < 5000; i++) display(i)")["outputs"]
    assert len(flood) == 1001 and "left out" in flood[-1]["text/plain"]


@pytest.mark.parametrize(
    "code, name, value",
    [
        ("class Mine extends Error {}; throw new Mine('why')", "Mine", "why"),
        ("setTimeout(() => { throw new RangeError('late') }, 10)", "RangeError", "late"),
        ("throw 'half \\ud800'", "Uncaught", "half \ufffd"),
    ],
)
def test_an_exception_is_described(session, code, name, value):
    result = session.run(code)
    assert result["error"] == {"name": name, "value": value, "traceback": result["stderr"]}


def test_typescript_keeps_its_declarations(session):
    session.file("PUT", "twice.ts", b"export const twice = (n: number): number => 2 * n")
    code = """
        import * as path from 'path';
        import { twice } from './twice';
        enum Colour { Red, Green }
        export class Point { constructor(public x: number) {} }
        const unchecked: string = await Promise.resolve(21);
    """
    assert typescript(session, code)["status"] == "ok"
    result = typescript(session, "[path.sep, Colour.Green, new Point(twice(unchecked)).x] as unknown[]")
    assert result["value"] == "[ '/', 1, 42 ]"


def test_typescript_errors_name_the_lines_of_the_source(session):
    error = typescript(session, "interface A {\n  a: 1\n}\n\n(null as any).a")["error"]
    assert error["name"] == "TypeError" and ":5\n(null as any).a\n" in error["traceback"]
    error = typescript(session, "type B = 1\nlet b: = 1")["error"]
    assert error["name"] == "SyntaxError" and ":2\nlet b: = 1\n" in error["traceback"]
