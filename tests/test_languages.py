"""Ruby, PHP and the other languages of `cases/languages/NAME.toml`, as their users write them.

Each file has cases in the format of `cases/ordinary.toml`. A case expects no stderr and no files unless it
says otherwise, and the first is also run as Windows saves it. `on_dotnet` changes what a case expects of the
.NET SDK. `fetch` is a program that prints the page at its argument.

Only `scripts/test-languages` selects the heavy languages.
"""

import json
import os
import shutil
from pathlib import Path

import pytest

from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.waiting import scaled
from support.cli import BINARY, cordon
from support.ordinary import check_case, tomllib
from support.origin import Origin
from support.results import output, problem
from support.site import Site
from support.workspace import Workspace

HEAVY = {"csharp", "haskell", "kotlin", "ocaml", "r"}
FILES = {
    path.stem: tomllib.loads(path.read_text(encoding="utf-8"))
    for path in sorted((Path(__file__).parent / "cases/languages").glob("*.toml"))
}
# The configuration's `runtime` table, for programs that the daemon would not find by itself.
RUNTIMES = json.loads(os.environ.get("CORDON_TEST_RUNTIMES", "{}"))

GO_TEST = 'package main\nimport "testing"\nfunc TestSum(t *testing.T) { if 1+1 != %d { t.Fatal("wrong") } }'
# SandboxFusion's name, the language, and a program that checks whether 1 + 1 is the number put into it.
FUSION_PROGRAMS = [
    ("ruby", "ruby", "raise 'wrong' unless 1 + 1 == %d"),
    ("perl", "perl", "exit 1 unless 1 + 1 == %d;"),
    ("lua", "lua", "assert(1 + 1 == %d)"),
    ("php", "php", "if (1 + 1 != %d) throw new Exception('wrong');"),
    ("php", "php", "\ufeff\n <?php declare(strict_types=1); if (1 + 1 != %d) exit(1);"),
    ("sql", "sql", "create table t(n check (n = 1 + 1)); insert into t values (%d);"),
    ("go_test", "go", GO_TEST),
    ("R", "r", "stopifnot(1 + 1 == %d)"),
    ("csharp", "csharp", "class P { static void Main() { System.Diagnostics.Debug.Assert(1 + 1 == %d); } }"),
    ("kotlin_script", "kotlin", "fun sum() = 1 + 1\ncheck(sum() == %d)"),
]


def for_language(language, *values, name=None):
    marks = [pytest.mark.heavy_language] if language in HEAVY else []
    return pytest.param(*values, marks=marks, id=f"{language}: {name}" if name else language)


def complete(language, case):
    case, expect = dict(case), dict(case["expect"])
    on_dotnet = case.pop("on_dotnet", {})
    if RUNTIMES.get("csharp", {}).get("program", "").endswith("/dotnet"):
        expect |= on_dotnet
    if "stderr_has" not in expect:
        expect["stderr"] = ""
    if "file" not in expect:
        expect["files"] = []
    return case | {"language": language, "expect": expect}


@pytest.fixture(scope="module")
def web():
    with Origin() as origin:
        yield origin


@pytest.fixture(scope="module")
def client(web):
    with Site() as site:
        yield client_of(site.start(tenant("acme", egress=[web.name, web.address]), runtime=RUNTIMES), "acme")


@pytest.mark.parametrize(
    "language, case",
    [
        for_language(name, name, case, name=case["name"])
        for name, file in FILES.items()
        for case in file["case"]
    ],
)
def test_case(client, language, case):
    check_case(client, complete(language, case))


@pytest.mark.parametrize("language", [for_language(name, name) for name in FILES])
def test_a_bom_and_crlf(client, language):
    case = complete(language, FILES[language]["case"][0])
    check_case(client, case | {"code": "\ufeff" + case["code"].replace("\n", "\r\n")})


@pytest.mark.parametrize("language", [for_language(name, name) for name in FILES if "fetch" in FILES[name]])
def test_a_page_comes_through_the_proxy(client, web, language):
    result = client.run(FILES[language]["fetch"], language, args=[web.url], network={"allow": [web.name]})
    assert (output(result), result["stderr"], result["denied"]) == ("hello", "", [])
    assert [visit["destination"] for visit in result["network"]["reached"]] == [web.name]


@pytest.mark.heavy_language
def test_every_language_is_listed_with_its_version(client):
    versions = {one["language"]: one["version"] for one in client.get("/v1/runtimes").json()["runtimes"]}
    for language in FILES:
        assert versions[language][0].isdigit(), language


@pytest.mark.parametrize(
    "name, code", [for_language(language, name, code, name=name) for name, language, code in FUSION_PROGRAMS]
)
def test_run_code_tells_right_from_wrong(client, name, code):
    for number, status in (2, "Success"), (3, "Failed"):
        timeouts = {"run_timeout": scaled(60), "compile_timeout": scaled(60)}
        request = {"language": name, "code": code % number, "memory_limit_MB": 512, **timeouts}
        reply = client.post("/run_code", request).json()
        assert (reply["status"], reply["run_result"]["status"]) == (status, "Finished"), reply


def test_a_session_runs_them_from_its_shell(client):
    with Workspace(client) as session:
        assert "session" in problem(session.submit("puts 1", language="ruby"), 422)
        assert session.printed("ruby -e 'puts 1'; php -r 'echo ctype_digit(\"1\");'") == "1\n1"


def test_an_interpreter_outside_usr(folder):
    (folder / "bin").mkdir()
    program = shutil.copy(shutil.which("lua5.4"), folder / "bin/lua")
    with Daemon(BINARY, config=to_toml({"runtime": {"lua": {"program": str(folder)}}})) as daemon:
        assert output(daemon.client.run("print(arg[-3])", "lua")) == f"{program}\n"


def test_the_operators_own_languages_keep_their_names_and_endings(folder):
    runtimes = folder / "runtimes"
    runtimes.mkdir()
    claims = {
        "lua": "",
        "truffle": 'aliases = ["Ruby"]',
        "tables": 'aliases = ["sqlite"]',
        "prolog": 'extensions = ["pl"]',
    }
    for name, claim in claims.items():
        (runtimes / f"{name}.toml").write_text(
            f'version = 1\n{claim}\nfind = ["/usr/bin/echo"]\nfile = "main"\nexample = ""\n'
            f'command = ["{{program}}", "{name}"]\n'
        )
    (folder / "facts.pl").write_text("print 'perl'")
    with Daemon(BINARY, config=to_toml({"sandbox": {"runtime_dir": str(runtimes)}})) as daemon:
        for asked, answer in {"lua": "lua", "ruby": "truffle", "sqlite": "tables", "sql": "1"}.items():
            assert output(daemon.client.run("select 1", asked)) == f"{answer}\n"
        assert output(daemon.client.run("print 1", "perl")) == "1"
        assert cordon("run", "--config", daemon.config_path, folder / "facts.pl").stdout == "prolog\n"
