"""TypeScript's compilers, with and without Node's types."""

import os
import shutil
import subprocess

import pytest

from harness.config import to_toml
from harness.daemon import Daemon, public_folder
from harness.waiting import scaled
from support.cli import BINARY
from support.results import output
from support.workspace import LONG, Workspace

# The host's own compiler is tested too. To try others: CORDON_TEST_TYPESCRIPT="4 5 6 7".
VERSIONS = os.environ.get("CORDON_TEST_TYPESCRIPT", "7.1.2").split()
NODE_TYPES = "@types/node@18.19.0"
VALID = """
import * as readline from "readline";
import type { RequestOptions } from "node:http";
import { twice } from "./twice";
let lines: readline.Interface, options: RequestOptions, error: NodeJS.ErrnoException;
setTimeout(() => {}, 60_000).unref();
const last: number = await Promise.resolve([21, 0].findLast((n) => n > 0));
console.log(twice(last), __dirname, require("path").sep);
"""
FILES = [
    {"path": "twice.ts", "content": "export const twice = (n: number) => 2 * n;"},
    {"path": "tsconfig.json", "content": "{}"},
]


@pytest.fixture(scope="module", params=VERSIONS)
def in_prefix(request):
    """A client of a daemon whose compiler is outside /usr, with Node's types beside it."""
    prefix = public_folder()
    install = [
        "npm",
        "install",
        "--global",
        "--no-audit",
        "--prefix",
        prefix,
        f"typescript@{request.param}",
        NODE_TYPES,
    ]
    subprocess.run(install, check=True, timeout=scaled(300), umask=0o022)
    config = to_toml({"runtime.typescript": {"program": str(prefix / "bin/tsc")}})
    with Daemon(BINARY, config=config) as daemon:
        yield daemon.client
    shutil.rmtree(prefix)


def test_the_hosts_compiler_runs_a_valid_program(client):
    assert output(client.run(VALID, "typescript", files=FILES)) == "42 /work /\n"


def test_a_type_error_beside_nodes_types_is_the_only_one_reported(client):
    code = (
        'import { Server } from "http";\nlet server: Server;\nconst n: number = await Promise.resolve("a");'
    )
    result = client.run(code, "typescript")
    assert result["status"] == "compile_error"
    assert [line.split(": ")[:2] for line in result["stderr"].splitlines()] == [
        ["main.ts(3,7)", "error TS2322"]
    ]


def test_a_compiler_in_a_prefix_runs_a_valid_program(in_prefix):
    assert output(in_prefix.run(VALID, "typescript", files=FILES)) == "42 /work /\n"


def test_nodes_types_beside_the_compiler_are_checked(in_prefix):
    result = in_prefix.run('import * as os from "os"; os.nowhere();', "typescript")
    assert (result["status"], "nowhere" in result["stderr"]) == ("compile_error", True)


def test_a_session_uses_a_compiler_in_a_prefix_or_says_what_it_needs(in_prefix):
    can_load_modules = output(in_prefix.run("console.log(process.features.require_module)", "javascript"))
    with Workspace(in_prefix, "typescript", limits=LONG) as session:
        result = session.result(
            "enum Colour { Red, Green }; console.log(Colour.Green as number)", "typescript"
        )
        if can_load_modules == "true\n" or result["status"] == "ok":
            assert output(result) == "1\n"
            assert result["denied"] == []
            assert "run-2:2" in session.result("type A = 1\nlet b: = 1", "typescript")["error"]["traceback"]
        else:
            assert "Node 20.19" in result["stderr"]
