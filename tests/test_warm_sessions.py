"""A session that starts from a pool or a template behaves as one that starts cold."""

from ast import literal_eval

import pytest

from harness.waiting import wait_for
from support.sessions import Session

OBSERVATIONS = [
    "import sys; sys.argv, sys.orig_argv, sys.path, sys.flags, sys.dont_write_bytecode, __name__",
    "import sys; sorted(sys.modules)",
    "import os; sorted(os.environ.items()), os.getppid(), os.getuid(), os.getcwd(), os.listdir()",
    "import os; sorted(os.listdir('/proc/self/fd')), os.readlink('/proc/self/fd/0')",
    "import sys; sys.stdin.read(), sys.stdin.seekable(), sys.stdin",
    "input()",
    "open('/proc/self/oom_score_adj').read()",
    "[line for line in open('/proc/self/status') if line.startswith(('Cap', 'NoNew', 'Seccomp', 'Sig'))][1:]",
    "import subprocess; subprocess.run('ls /proc/self/fd', shell=True).returncode",
    "def fail(): raise KeyError(1)\nfail()",
    "import warnings; warnings.warn('old')",
    "open('random.py', 'w').write('own = 1'); import random; random.own",
    "import multiprocessing as m\nwith m.Pool(2) as pool: print(pool.map(abs, [-1, -2]))",
    "import gc; gc.isenabled()",
    "raise SystemExit(3)",
]


def open_warm(client, language="python", **fields):
    def attempt():
        session = Session(client, language, **fields)
        if session.run("")["isolation"]["start"] == "warm":
            return session
        session.delete()

    return wait_for("a warm session", attempt, seconds=30)


def observe(session, code):
    result = session.run(code)
    return {name: result[name] for name in ("status", "exit_code", "stdout", "stderr", "value", "denied")}


def test_python_cannot_tell(own_daemon, cold_client):
    """On a new daemon, since the libraries that a tenant has used leave their built-in modules imported."""
    fields = {"env": {"MARK": "1"}, "files": [{"path": "json.py", "content": "print('never run')"}]}
    with open_warm(own_daemon.client, **fields) as warm, Session(cold_client, **fields) as cold:
        assert cold.run("")["isolation"]["start"] == "cold"
        for code in OBSERVATIONS:
            assert observe(warm, code) == observe(cold, code), code


@pytest.mark.parametrize(
    "language, leave, look",
    [
        (
            "python",
            "import json; json.mark = open('/tmp/mark', 'w')",
            "import json, os; print(hasattr(json, 'mark') or os.path.exists('/tmp/mark'))",
        ),
        ("bash", "mark=1; touch /tmp/mark", "[[ $mark || -e /tmp/mark ]] || echo False"),
    ],
)
def test_nothing_passes_to_the_next_session(warm_client, language, leave, look):
    with open_warm(warm_client, language) as first:
        assert first.run(leave)["status"] == "ok"
        with open_warm(warm_client, language) as second:
            assert second.run(look)["stdout"] == "False\n"


def test_a_start_up_variable_starts_cold(warm_client):
    open_warm(warm_client).delete()
    with Session(warm_client, env={"PYTHONHASHSEED": "0"}) as session:
        result = session.run("import sys; sys.flags.hash_randomization")
        assert (result["isolation"]["start"], result["value"]) == ("cold", "0")


# The template's modules are frozen, so the collector does not list their functions.
WAS_PRELOADED = "import gc; not any(item is pandas.read_csv for item in gc.get_objects())"


def open_with_pandas(client, **fields):
    """A session that has imported nothing yet, from a template that has pandas and matplotlib."""

    def is_preloaded():
        with Session(client) as session:
            code = f"import pandas\nimport matplotlib.pyplot\n{WAS_PRELOADED}"
            return session.run(code)["value"] == "True"

    wait_for("a session's template with pandas", is_preloaded, seconds=90)
    return open_warm(client, **fields)


def test_a_tenants_next_session_has_the_libraries_that_its_last_imported(warm_client, cold_client):
    with open_with_pandas(warm_client) as warm, Session(cold_client) as cold:
        for code in [
            "import sys; [name for name in ('pandas', 'numpy', 'random') if name in sys.modules]",
            "open('calendar.py', 'w').write('own = 1'); import calendar; calendar.own",
            "import os; os.remove('calendar.py'); del sys.modules['calendar']",
            "from importlib.util import find_spec; find_spec('pandas').origin, 'pandas' in sys.modules",
            "import pandas, pickle; pickle.loads(pickle.dumps(pandas.Series([1, 2]))).sum()",
            "print(pandas.DataFrame({f'column_{n}': [n] for n in range(12)}))",
            "pandas.__spec__.loader.__class__, 'numpy' in sys.modules",
        ]:
            assert observe(warm, code) == observe(cold, code), code
        assert warm.run(WAS_PRELOADED)["value"] == "True"
        assert (
            len(warm.run("import matplotlib.pyplot as p; p.plot([1]); p.show(); p.plot([2])")["images"]) == 2
        )


def test_sessions_with_preloads_draw_different_random_numbers(warm_client):
    code = "import numpy, random; random.random(), numpy.random.random()"
    with open_with_pandas(warm_client) as first, open_warm(warm_client) as second:
        one, other = (literal_eval(session.run(code)["value"]) for session in (first, second))
    assert one[0] != other[0] and one[1] != other[1]
