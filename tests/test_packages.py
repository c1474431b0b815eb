"""`cordon packages`, with the real pip and npm against an index on loopback."""

import json
import os
import pty
import subprocess
from contextlib import suppress

import pytest

from harness.daemon import Daemon
from harness.pools import run_warm
from harness.waiting import wait_for
from support.cli import BINARY, cordon
from support.metrics import Metrics
from support.packages import Packages, SmallSystem
from support.results import output
from support.traffic import fetch
from support.workspace import Workspace


@pytest.fixture
def packages(folder, index):
    return SmallSystem(folder, index.env)


def test_python_packages_come_and_go_with_what_they_need(packages, index):
    index.wheel("leaf", "1.0")
    index.wheel("tree", "1.0", ["leaf"])
    assert packages.change("add", "Tree").stdout == "+ leaf 1.0\n+ tree 1.0\n"
    index.wheel("tree", "2.0")
    own = index.wheel("own", "0.1")
    packages.change("add", own)
    own.unlink()
    assert packages.versions() == {"leaf": "1.0", "own": "0.1", "tree": "1.0"}

    done = packages.run("import leaf, own, tree, os; print(tree.VERSION); os.chmod(tree.__file__, 0o666)")
    assert (done.stdout, "Read-only file system" in done.stderr) == ("1.0\n", True), done.stderr

    assert "another package needs it" in packages.refusal("remove", "leaf")
    assert packages.change("remove", "tree").stdout == "- leaf 1.0\n- tree 1.0\n"
    assert "No module named 'leaf'" in packages.run("import own, leaf").stderr
    assert len(list(packages.sets.glob("set-*"))) == 2


def test_npm_packages_can_be_required_and_imported_beside_pythons(packages, index):
    index.tarball("leaf", "1.0.0", "module.exports = 42")
    index.tarball("tree", "1.0.0", "module.exports = require('leaf')", dependencies={"leaf": "^1"})
    packages.change("add", "--npm", "tree")
    packages.change("add", index.wheel("own", "0.1"))
    assert packages.run("console.log(require('tree'))", "js").stdout == "42\n"
    assert packages.run("import tree from 'tree'; console.log(tree)", "js").stdout == "42\n"

    packages.change("remove", "--npm", "tree")
    assert packages.versions() == {"own": "0.1"}
    assert packages.run("import own").returncode == 0


def test_no_python_install_code_runs(packages, index, folder):
    touch = f"import pathlib; pathlib.Path('{folder}/canary').touch()"
    source = index.source_archive("built", touch)
    assert "no wheel" in packages.refusal("add", "built")
    assert "runs their code" in packages.refusal("add", source)
    indirect = index.wheel("indirect", "1.0", [f"built @ {index.url}/python/built/{source.name}"])
    assert "unconfined" in packages.refusal("add", indirect)
    hooks = index.wheel("hooks", "1.0", files={"hooks.pth": touch, "sitecustomize.py": touch})
    packages.change("add", "--force", hooks)
    assert not (folder / "canary").exists()


def test_no_npm_install_code_runs(packages, index, folder):
    scripts = dict.fromkeys(["preinstall", "install", "postinstall", "prepare"], f"touch {folder}/canary")
    done = packages.change("add", "--npm", index.tarball("scripted", "1.0.0", scripts=scripts))
    assert "was not run" in done.stderr

    (folder / "source").mkdir()
    (folder / "source/package.json").write_text(
        json.dumps({"name": "source", "version": "1.0.0", "scripts": scripts})
    )
    assert "runs their code" in packages.refusal("add", "--npm", folder / "source")
    index.tarball("indirect", "1.0.0", dependencies={"source": f"file:{folder}/source"})
    assert "Nothing was changed" in packages.refusal("add", "--npm", "indirect")
    assert not (folder / "canary").exists()


def test_a_daemon_switches_sets_while_a_running_job_keeps_its_own(packages, index):
    packages.change("add", index.wheel("tool", "1.0"))
    code = "print(flush=True); input(); import tool; print(tool.VERSION)"
    command = [BINARY, "run", "--config", packages.config, "--timeout", "5m", "-c", code]
    with (
        Daemon(BINARY, config=packages.config.read_text()) as daemon,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as running,
    ):
        running.stdout.readline()
        show = "import tool; print(tool.VERSION)"
        assert output(run_warm(daemon.client, show)) == "1.0\n"
        packages.change("add", index.wheel("tool", "2.0"))
        wait_for("the new set", lambda: output(daemon.client.run(show)) == "2.0\n")
        packages.change("remove", "tool")
        wait_for("the empty set", lambda: "No module named" in daemon.client.run(show)["stderr"])
        assert running.communicate("\n")[0] == "1.0\n"


def test_bash_jobs_and_a_sessions_processes_see_the_packages_and_their_commands(folder, index):
    packages = Packages(folder, index.env)
    files = {
        "greeter.py": "def main(): print('greetings')",
        "greeter-1.0.dist-info/entry_points.txt": "[console_scripts]\ngreet = greeter:main",
    }
    packages.change("add", index.wheel("greeter", "1.0", files=files))
    index.tarball("waver", "1.0.0", "#!/usr/bin/env node\nconsole.log('waves')", bin={"wave": "index.js"})
    packages.change("add", "--npm", "waver")
    script = """greet; wave; python3 -c 'import greeter; greeter.main()'; node -e 'require("waver")' | cat"""
    expected = "greetings\nwaves\n" * 2
    assert packages.run(script, "bash").stdout == expected
    with Daemon(BINARY, config=packages.config.read_text()) as daemon, Workspace(daemon.client) as session:
        assert output(daemon.client.run(script, language="bash")) == expected
        assert session.printed(script) == expected
        assert session.start(script).ended()["stdout"] == expected


REQUIREMENTS = """\
# Tools
Leaf >=1, \\
    <2  # the second breaks us

absent ; python_version < "3"
-r more/more.txt
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_requirements_file_is_read_as_pip_reads_it(packages, index, folder, encoding):
    for name, version in ("leaf", "1.0"), ("leaf", "2.0"), ("tree", "1.0"):
        index.wheel(name, version)
    (folder / "more").mkdir()
    (folder / "more/more.txt").write_text("leaf\ntree; sys_platform == 'linux'")
    (folder / "requirements.txt").write_text(REQUIREMENTS, encoding, newline="\r\n")
    assert packages.change("add", "-r", folder / "requirements.txt").stdout == "+ leaf 1.0\n+ tree 1.0\n"


@pytest.mark.parametrize(
    "line, named",
    [
        ("-e .", "not supported"),
        ("leaf==1 --hash=sha256:00", "--hash"),
        ("leaf @ file:///leaf", "neither a name"),
        ("leaf; python_version", "no environment marker"),
        ("-r requirements.txt", "without end"),
    ],
)
def test_an_unsupported_line_is_refused_by_its_number(packages, folder, line, named):
    (folder / "requirements.txt").write_text(f"# Tools\n\n{line}\n")
    refusal = packages.refusal("add", "-r", folder / "requirements.txt")
    assert "requirements.txt, line 3" in refusal and named in refusal


def test_a_terminal_gets_a_progress_display(packages, index):
    ours, theirs = pty.openpty()
    command = [BINARY, "packages", "add", "--config", packages.config, index.wheel("tool", "1.0")]
    shown = b""
    with subprocess.Popen(command, stderr=theirs, env={**index.env, "TERM": "xterm"}) as adding:
        os.close(theirs)
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):
            while chunk := terminal.read(4096):
                shown += chunk
    assert adding.returncode == 0
    assert b"Fetching wheels [" in shown


@pytest.mark.parametrize(
    "args, named",
    [
        (["add", "--", "--index-url=x"], "neither a name"),
        (["add", "absent.whl"], "is no file"),
        (["add", "a", "A"], "named twice"),
        (["add", "--npm", "absent"], "no such package"),
        (["remove", "absent"], "was not added"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(packages, args, named):
    assert named in packages.refusal(*args)
    assert packages.versions() == {}


THREAD = "import threading, time; threading.Thread(target=time.sleep, args=[60], daemon=True).start()"


@pytest.mark.parametrize("code, cause", [(THREAD, "threads"), ("print('hello')", "hello")])
def test_a_library_that_costs_the_warm_start_is_named(packages, index, code, cause):
    forced = packages.change("add", "--force", index.wheel("sympy", "99", files={"sympy.py": code}))
    assert "failed its trial" in forced.stderr and "warm template [common, sympy] worked" in forced.stderr
    with Daemon(BINARY, config=packages.config.read_text()) as daemon:
        assert daemon.client.run("import sympy")["status"] == "ok"
        (unused,) = wait_for("the cause", lambda: fetch(daemon.client, "/v1/status")["unused_templates"])
        assert unused["preloads"] == ["common", "sympy"] and cause in unused["cause"]
        assert Metrics(daemon.client)("template_unused", runtime="python", preloads="common,sympy") == 1
    report = json.loads(cordon("doctor", "--json", "--config", packages.config).stdout)
    (check,) = [check for check in report["checks"] if check["name"] == "templates"]
    assert report["ok"] and not check["ok"]
    assert "python [common, sympy]" in check["detail"] and cause in check["detail"]


WARNS = """
import warnings
warnings.warn("here")
warnings.warn("in the importer", DeprecationWarning, stacklevel=2)
warnings.warn("never shown", DeprecationWarning)
"""


def test_a_library_that_warns_on_import_starts_warm_and_warns_each_job_as_it_would_cold(packages, index):
    packages.change("add", index.wheel("sympy", "99", files={"sympy.py": WARNS}))
    programs = [
        "import sys; print('first', file=sys.stderr)\nimport sympy\nimport sympy",
        "import warnings; warnings.simplefilter('ignore')\nimport sympy",
        "import warnings; warnings.filterwarnings('ignore', module='sympy')\nimport sympy",
        "if False:\n    import sympy",
    ]
    with Daemon(BINARY, config=packages.config.read_text()) as daemon:
        warm = [run_warm(daemon.client, code)["stderr"] for code in programs]
        cold = [daemon.client.run(code, env={"PYTHONHASHSEED": "1"})["stderr"] for code in programs]
    assert warm == cold
    assert "UserWarning: here" in warm[0] and "main.py:2: DeprecationWarning: in the importer" in warm[0]


def test_a_template_turns_off_the_thread_of_arrows_allocator_and_no_job_sees_that(packages, index):
    allocator = f"import os\nif os.getenv('JE_ARROW_MALLOC_CONF') != 'background_thread:false': {THREAD}"
    packages.change("add", index.wheel("sympy", "99", files={"sympy.py": allocator}))
    with Daemon(BINARY, config=packages.config.read_text()) as daemon:
        code = "import sympy, subprocess; subprocess.run('env | grep -c ARROW', shell=True)"
        assert output(run_warm(daemon.client, code)) == "0\n"
