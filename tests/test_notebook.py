"""Notebook behaviour that no kernel can vouch for: limits, tracebacks, and what stays as in Python."""

import base64

import pytest

from harness.daemon import Daemon
from harness.pools import POOLS_OFF
from harness.waiting import scaled_ms
from support.cli import BINARY
from support.index import Index
from support.notebook import TABLE, open_session, texts


@pytest.fixture(scope="module")
def session(client):
    with open_session(client) as opened:
        yield opened


def rich(method, expression):
    return (
        f"class Rich:\n    def {method}(self, **_): return {expression}\n    def __repr__(self): return 'R'\n"
    )


def test_a_semicolon_hides_the_value_from_outputs_alone(session):
    result = session.run(rich("_repr_png_", "b'png'") + "Rich();")
    assert (result["value"], result["outputs"], result["value_output"]) == ("R", [], None)
    assert len(result["images"]) == 1


@pytest.mark.parametrize(
    "code, line",
    [
        ("!true \\\n  again\n%env A=1\n1 / 0", 4),
        ("\n%%time\nx = 1\n1 / 0", 4),
        ("%%capture\n%%time\n1 / 0", 3),
        ("%%timeit -n 1\nx = 1\n1 / 0", 3),
        ("    x = 1\n    1 / 0", 2),
        ("\ufeff!true\r\n\r\n1 / 0\r\n", 3),
    ],
)
def test_an_error_has_the_cells_own_line(session, code, line):
    result = session.run(code)
    error = result["error"]
    assert (error["name"], error["value"]) == ("ZeroDivisionError", "division by zero")
    assert error["traceback"] == result["stderr"]
    assert f"line {line}, in " in error["traceback"] and "    1 / 0\n" in error["traceback"]
    assert "/run/cordon" not in error["traceback"]


def test_an_exit_is_an_error_only_if_it_fails(session):
    assert session.run("raise SystemExit")["error"] is None
    assert session.run("raise SystemExit(3)")["error"] == {
        "name": "SystemExit",
        "value": "3",
        "traceback": "",
    }


def test_an_unknown_magic_names_those_that_work(session):
    error = session.run("%conda install x")["error"]
    assert error["name"] == "UsageError"
    assert all(name in error["value"] for name in ("%conda", "%pip", "%%bash"))
    assert "first line" in session.run("x = 1\n%%time\nx")["error"]["value"]


def test_strings_are_not_rewritten(session):
    assert session.value("  text = '''\n  !a\n  %b'''\n  !true\n  text") == repr("\n  !a\n  %b")


@pytest.mark.parametrize(
    "method, expression, forms",
    [
        ("_repr_html_", "1 / 0", {}),
        ("_repr_html_", "5", {}),
        ("_repr_json_", "eval('[' * 150 + ']' * 150)", {}),
        ("_repr_html_", "'x' * (17 << 20)", {}),
        ("_repr_html_", "'\\ud800'", {"text/html": "?"}),
        ("_repr_json_", "[float('nan'), 10**400]", {"application/json": [None, str(10**400)]}),
        ("_repr_mimebundle_", "{'a/b+json': {(1,): {2}}}", {"a/b+json": {"(1,)": [2]}}),
    ],
    ids=["raises", "wrong type", "deep", "large", "surrogate", "numbers", "other types"],
)
def test_a_bad_form_costs_only_itself(session, method, expression, forms):
    result = session.run(rich(method, expression) + "Rich()")
    assert (result["status"], result["outputs"]) == ("ok", [{"text/plain": "R", **forms}])
    assert ("left out" in result["stderr"]) == (not forms)


def test_many_outputs_are_cut_but_the_value_is_kept(session):
    result = session.run("for n in range(1500): display(n)\n'last'")
    assert texts(result) == [*map(str, range(1000)), "'last'"]
    assert result["value_output"] == 1000
    assert result["stderr"].count("at most 1000") == 1


def test_the_largest_reply_does_not_end_the_session(session):
    result = session.run(
        rich("_repr_png_", "bytes(5 << 20)") + "display(*[Rich()] * 4)\nraise OSError('\\1' * 200_000)"
    )
    assert (result["state_lost"], result["error"]["name"], len(result["images"])) == (False, "OSError", 3)
    assert texts(result) == ["R"] * 4
    assert "left out" in result["stderr"]


def test_a_frame_offers_its_data(session):
    columns = "{'n': [1.5, None], 'day': pd.to_datetime(['2020-01-02', None]), 3: pd.array([1, None])}"
    [output] = session.run(f"import pandas as pd\npd.DataFrame({columns})")["outputs"]
    assert output[TABLE] == {"n": [1.5, None], "day": ["2020-01-02T00:00:00", None], "3": [1, None]}
    [output] = session.run("pd.DataFrame([[1, 2]], columns=['a', 'a'])")["outputs"]
    assert output[TABLE] == {"a": [1], "a.1": [2]}
    for too_large in "range(1001)", "['x' * 1_000_001]":
        [output] = session.run(f"pd.DataFrame({too_large})")["outputs"]
        assert set(output) == {"text/plain", "text/html"}


@pytest.mark.parametrize(
    "ending, count",
    [
        ("figure", 1),
        ("display(figure)", 1),
        ("display(figure); plt.show()", 1),
        ("figure;", 1),
        ("display(figure); figure", 1),
        ("display(figure); plt.title('changed');", 2),
    ],
)
def test_a_figure_comes_once_unless_it_changes(session, ending, count):
    start = "import matplotlib.pyplot as plt\nfigure = plt.figure(figsize=(1, 1)); plt.plot([1])\n"
    result = session.run(start + ending)
    pictures = [output["image/png"] for output in result["outputs"]]
    assert pictures == [image["content_base64"] for image in result["images"]]
    assert len(pictures) == count


def test_a_package_from_pip_can_be_imported_at_once(client, tmp_path):
    with Index(tmp_path) as index:
        wheel = index.wheel("fresh", "1.0")
    file = {"path": wheel.name, "content_base64": base64.b64encode(wheel.read_bytes()).decode()}
    with open_session(client, files=[file]) as session:
        code = "%pip install -q --no-index --find-links . fresh>=1\nimport fresh\nfresh.VERSION"
        assert session.value(code) == "'1.0'"


def test_a_run_reads_its_stdin(session):
    result = session.submit("name = input('Who? ')\n!echo {name}", stdin="Ada\n").json()
    assert result["stdout"] == "Who? Ada\n"


def test_a_command_that_times_out_keeps_the_variables(session):
    session.run("kept = 1\n!true")
    result = session.run("!sleep 100", timeout_ms=scaled_ms(300))
    assert (result["status"], session.value("kept")) == ("timeout", "1")


def test_the_machinery_is_neither_seen_nor_shadowed(either_client):
    names = ["session", "display", "outputs", "magics", "notebook", "subprocess", "time", "json", "re"]
    files = [{"path": f"{name}.py", "content": "print('shadowed')"} for name in names]
    with open_session(either_client, files=files) as session:
        session.run("import sys; before = set(sys.modules)")
        result = session.run("from IPython.display import HTML\n!echo hi\n%timeit -q -n1 1\nHTML('<p>')")
        assert (result["stdout"], result["outputs"][0]["text/html"]) == ("hi\n", "<p>")
        assert session.value("set(sys.modules) - before - set(sys.builtin_module_names)") == "set()"
        assert session.run("import IPython")["error"]["name"] == "ModuleNotFoundError"


def test_magics_and_display_work_under_the_strict_policy(client):
    with open_session(client, policy="strict") as session:
        result = session.run("%%time\ndisplay(1)\n2")
        assert (texts(result), result["denied"]) == (["1", "2"], [])


def test_allowed_imports_hold_for_a_magics_code_but_not_for_the_magic():
    config = f'[runtime.python]\nallowed_imports = ["math"]\n{POOLS_OFF}'
    with Daemon(BINARY, config=config) as daemon, open_session(daemon.client) as session:
        assert texts(session.run("%time import math\ndisplay(1)")) == ["1"]
        for code in "%time import socket", "%%capture\nimport socket", "%timeit import socket":
            assert "not allowed" in session.run(code)["error"]["value"]
