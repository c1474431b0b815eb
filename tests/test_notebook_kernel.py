"""Sessions give what a real ipykernel gives, but for the differences that docs/notebook.md lists."""

import json
import re
import shutil

import pytest

from harness.daemon import Daemon, public_folder
from harness.pools import POOLS_OFF
from support.cli import BINARY
from support.notebook import CASES, CELLS, TABLE, install_kernel, open_session, run_in_kernel, texts

# Their messages name the cell, or are worded by the shell.
OWN_WORDING = ("SyntaxError", "UsageError", "CalledProcessError")
OFFLINE = "from plotly.offline import *\ninit_notebook_mode()\niplot(chart)"


@pytest.fixture(scope="module")
def venv():
    folder = public_folder()
    try:
        install_kernel(folder / "venv")
        yield folder / "venv"
    finally:
        shutil.rmtree(folder)


@pytest.fixture(scope="module")
def expected(venv):
    return run_in_kernel(venv, venv.parent, CELLS)


@pytest.fixture(scope="module")
def with_ipython(venv, expected):
    """After the kernel, which leaves the bytecode that a cell cannot write."""
    with Daemon(BINARY, config=f'[runtime.python]\nprogram = "{venv}"\n{POOLS_OFF}') as daemon:
        yield daemon.client


def steady(text):
    text = re.sub(r"0x[0-9a-fA-F]{8,}", "ADDRESS", text.replace("\r\n", "\n"))
    text = re.sub(r"[\d.e+]+ [nμµm]?s\b", "TIME", text)
    # IPython prints some objects in its own way.
    return re.sub(r"(?: object)? at ADDRESS", "", text)


def comparable_form(mime, form):
    if mime in ("image/png", "image/jpeg"):
        return form[:4]
    return steady(form) if isinstance(form, str) else form


def comparable(result):
    error = result["error"]
    return {
        "stdout": steady(result["stdout"]).split(),
        "outputs": [
            {mime: comparable_form(mime, form) for mime, form in output.items() if mime != TABLE}
            for output in result["outputs"]
        ],
        "value_output": result["value_output"],
        "error": error and (error["name"], None if error["name"] in OWN_WORDING else error["value"]),
    }


@pytest.mark.parametrize("python", ["with_ipython", "client"], ids=["with IPython", "Python alone"])
def test_cells_agree_with_a_real_kernel(request, python, expected):
    assert len(CELLS) == len(expected) >= 60
    with open_session(request.getfixturevalue(python)) as session:
        pairs = [
            (comparable(session.run(cell)), comparable(real))
            for cell, real in zip(CELLS, expected, strict=True)
        ]
    differences = [f"{cell}ours: {a}\nreal: {b}" for cell, (a, b) in zip(CELLS, pairs, strict=True) if a != b]
    assert not differences, "\n\n".join(differences)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(with_ipython, case):
    with open_session(with_ipython) as session:
        for run in case["run"]:
            result, expect = session.run(run["code"]), run["expect"]
            assert result["status"] == "ok", result["stderr"]
            assert expect.get("stdout_has", "") in result["stdout"]
            assert expect.get("outputs_has", "") in json.dumps(result["outputs"])
            assert result["value"] == expect.get("value", result["value"])
            assert len(result["images"]) == expect.get("images", 0)
            assert result["outputs"] or not expect.get("any_output")


def test_charts_come_once_and_are_small(with_ipython):
    with open_session(with_ipython) as session:
        session.run("import plotly.graph_objects as go, plotly.io\nchart = go.Figure(go.Bar(y=[1, 2]))")
        for code in "chart.show()", "chart", "display(chart)", "plotly.io.show(chart.to_dict())", OFFLINE:
            result = session.run(code)
            [output] = result["outputs"]
            assert output["application/vnd.plotly.v1+json"]["data"] == [{"type": "bar", "y": [1, 2]}]
            assert len(output["text/html"]) < 100_000
            assert result["stdout"] + result["stderr"] == ""
        result = session.run("import seaborn\nseaborn.relplot(x=[1, 2], y=[3, 4])")
        assert (len(texts(result)), len(result["images"]), result["value_output"]) == (2, 1, 0)


def test_libraries_find_no_shell_but_code_can_add_a_magic(with_ipython):
    with open_session(with_ipython) as session:
        assert session.value("import sympy\nsympy.init_printing()\nsympy.sqrt(2)") == "sqrt(2)"
        define = "from IPython.core.magic import register_line_magic\n"
        define += "@register_line_magic\ndef twice(line): return line * 2\n"
        assert session.value(f"{define}%twice ab") == "'abab'"
