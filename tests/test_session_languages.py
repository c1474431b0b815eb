"""Several languages and contexts in one session, and what it installs for itself."""

import pytest

from harness.config import client_of, tenant
from support.index import Index
from support.results import problem
from support.site import Site
from support.workspace import LONG, Workspace

SHOW_INPUT = {
    "python": "import os, sys; print(repr(sys.stdin.read()), os.getenv('A'), os.getenv('B', 'unset'))",
    "bash": """echo "'$(cat)' $A ${B-unset}\"""",
    "javascript": "e = process.env; console.log(`'${require('fs').readFileSync(0)}'`, e.A, e.B ?? 'unset')",
}


def test_three_languages_share_files_and_keep_their_variables(either_client):
    with Workspace(either_client) as session:
        session.value("x = 'py'; open('f', 'w').write('1')")
        session.printed("let x = 'js'; require('fs').appendFileSync('f', '2')", "node")
        assert session.printed("x=sh; cat f") == "12"
        assert (session.value("x"), session.result("x", "javascript")["value"]) == ("'py'", "'js'")
        assert session.printed("echo $x") == "sh\n"
        assert "session" in problem(session.submit("", language="c"), 422)
        problem(session.submit("", language="cobol"), 422)


def test_each_context_has_its_own_variables(client):
    with Workspace(client, "bash") as session:
        for number in range(15):
            session.printed(f"x={number}", context=f"c{number}")
        assert [session.printed("echo $x", context=name) for name in ("c3", None, "c9")] == [
            "3\n",
            "\n",
            "9\n",
        ]
        assert "16" in problem(session.submit("", context="one more"), 422)
        assert session.result("kill -9 $$", context="c3")["state_lost"]
        assert session.printed("echo $x", context="c9") == "9\n"
        assert not session.result("", context="one more")["state_lost"]


@pytest.mark.parametrize("language", SHOW_INPUT)
def test_stdin_and_env_are_for_one_run(either_client, language):
    with Workspace(either_client, language, env={"A": "session"}) as session:
        code = SHOW_INPUT[language]
        assert session.printed(code, language, stdin="é", env={"A": "a=b", "B": ""}) == "'é' a=b \n"
        assert session.printed(code, language) == "'' session unset\n"
        session.printed("", language, stdin="unread" * 50_000)
        assert session.printed(code, language, stdin="next") == "'next' session unset\n"


def test_python_and_node_are_on_the_path(client):
    with Workspace(client) as session:
        code = "python -c 'print(1)'; node -p 2"
        assert session.printed(code) == session.start(code).output() == "1\n2\n"
        assert session.printed(f"import os; os.system({code!r})", "python") == "1\n2\n"
        assert session.start(argv=["python", "-c", "print(1)"]).output() == "1\n"


@pytest.mark.parametrize("storage", ["memory", "disk"])
def test_the_workspace_policy_allows_top_level_folders(client, storage):
    with Workspace(client, policy="workspace", storage=storage) as session:
        session.printed("mkdir -p /workspace /mnt/data; cp /usr/bin/echo /workspace; echo a >/mnt/data/a")
        assert session.file("PUT", "/results/b", b"b\n").status == 204
        assert session.result("touch /usr/bin/x")["status"] == "error"
        assert session.tell("pause", {}).status == 200
        assert (
            session.start("./echo ran; cat /mnt/data/a /results/b", cwd="/workspace").output()
            == "ran\na\nb\n"
        )
    with Workspace(client, policy="workspace") as session:
        assert session.result("ls /workspace")["status"] == "error"
    with Workspace(client) as session:
        assert session.result("mkdir /workspace")["status"] == "error"


@pytest.fixture(scope="module")
def open_online(tmp_path_factory):
    """Opens sessions that can reach a package index."""
    with Index(tmp_path_factory.mktemp("index")) as index, Site() as site:
        script = {"tiny-1.0.dist-info/entry_points.txt": "[console_scripts]\ntiny = os:getcwd"}
        index.wheel("tiny", "1.0", files=script)
        code = "#!/usr/bin/env node\nexports.answer = 42; if (require.main === module) console.log('ran')"
        index.tarball("tiny", "1.0.0", code, bin={"tiny": "index.js"})
        address = index.url.removeprefix("http://")
        client = client_of(site.start(tenant("acme", egress=[address])), "acme")
        env = {name: index.env[name] for name in ("PIP_INDEX_URL", "npm_config_registry")}
        yield lambda: Workspace(client, network={"allow": [address]}, env=env, limits=LONG)


def test_pip_installs_into_the_session_alone(open_online):
    with open_online() as session, open_online() as other:
        assert "ModuleNotFoundError" in session.result("import tiny", "python")["stderr"]
        assert session.printed("pip install -q tiny && command -v tiny") == "/home/job/.local/bin/tiny\n"
        assert session.value("import tiny; tiny.VERSION") == "'1.0'"
        assert session.start("python -c 'import tiny'").output() == ""
        assert "ModuleNotFoundError" in other.result("import tiny", "python")["stderr"]


def test_npm_installs_into_the_session_alone(open_online):
    with open_online() as session, open_online() as other:
        for code in "require('tiny')", "await import('tiny')":
            assert "Cannot find" in session.result(code, "javascript")["stderr"]
        assert session.start("npm install -g --no-audit tiny >&2 && tiny").output() == "ran\n"
        for code in "require('tiny').answer", "import { answer } from 'tiny'; answer":
            result = session.result(code, "javascript")
            assert result["value"] == "42", result
        assert "Cannot find" in other.result("require('tiny')", "javascript")["stderr"]
