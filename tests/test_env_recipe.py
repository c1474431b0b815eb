"""The recipe `data`, from the host's package index. Jobs have the default limits, but for more time."""

import os
import shutil

import pytest

from harness.daemon import Daemon, public_folder
from harness.waiting import wait_for
from support.cli import BINARY
from support.requirements import Builder
from support.results import output
from support.sessions import Session
from support.workspace import LONG

# By the module that their template has imported.
PROGRAMS = {
    "numpy": ("import numpy; print(numpy.arange(4).sum())", "6"),
    "scipy.stats": ("from scipy import stats; print(stats.norm.cdf(0))", "0.5"),
    "matplotlib.pyplot": (
        "import matplotlib.pyplot as plt\n"
        "axes = plt.figure().add_subplot(projection='3d'); axes.plot([1, 2], [1, 2], [1, 2])\n"
        "plt.savefig('plot.png'); print(axes.name)",
        "3d",
    ),
    "seaborn": ("import seaborn; print(len(seaborn.lineplot(x=[1, 2], y=[3, 4]).lines))", "1"),
    "plotly.express": (
        "import plotly.express as px; print(px.bar(x=[1], y=[2]).to_dict()['data'][0]['type'])",
        "bar",
    ),
    "sklearn": (
        "from sklearn.cluster import KMeans; print(len(set(KMeans(2).fit([[0], [1], [9]]).labels_)))",
        "2",
    ),
    "pyarrow": ("import pyarrow; print(pyarrow.table({'n': [1, 2]}).num_rows)", "2"),
    "openpyxl": ("import openpyxl; print(openpyxl.Workbook().active.title)", "Sheet"),
    "pandas": (
        "import pandas as pd\n"
        "pd.DataFrame({'n': [1, 2]}).to_excel('a.xlsx'); pd.read_excel('a.xlsx').to_parquet('a.parquet')\n"
        "print(pd.read_parquet('a.parquet').n.sum())",
        "3",
    ),
    "PIL.Image": ("from PIL import Image; print(Image.new('L', (2, 3)).height)", "3"),
    "sympy": ("import sympy; print(sympy.diff('x**2'))", "2*x"),
    "IPython": ("from IPython.display import display; display(7)", "7"),
}


@pytest.fixture(scope="module")
def client():
    """CORDON_TEST_PYTHON names another Python to try the recipe on."""
    folder = public_folder()
    try:
        builder = Builder(folder)
        builder.create(
            "data", "--recipe", "data", "--python", os.environ.get("CORDON_TEST_PYTHON", "/usr/bin/python3")
        )
        with Daemon(BINARY, config=builder.config.read_text()) as daemon:
            yield daemon.client
    finally:
        shutil.rmtree(folder)


@pytest.mark.parametrize("module", PROGRAMS)
def test_a_library_works_quietly_and_starts_warm(client, module):
    code, printed = PROGRAMS[module]
    code = f"import sys\nif {module!r} not in sys.modules: sys.exit(9)\n{code}"

    def preloaded_run():
        result = client.run(code, environment="data", limits=LONG)
        return result if result["exit_code"] != 9 else None

    result = wait_for("the template", preloaded_run, seconds=120)
    assert (output(result), result["stderr"], result["isolation"]["start"]) == (f"{printed}\n", "", "warm")


def test_all_import_together_in_a_cold_start(client):
    code = "import numpy, pandas, scipy, matplotlib, seaborn, plotly, sklearn, pyarrow, openpyxl, PIL, sympy"
    code += ", IPython"
    result = client.run(code, environment="data", env={"PYTHONHASHSEED": "1"}, limits=LONG)
    assert (result["status"], result["stderr"], result["isolation"]["start"]) == ("ok", "", "cold")


def test_a_session_returns_a_seaborn_plot(client):
    with Session(client, environment="data") as session:
        result = session.run("import seaborn; seaborn.histplot([1, 2, 2])", **LONG)
    assert (result["status"], result["stderr"], len(result["images"])) == ("ok", "", 1)


def test_a_session_displays_through_a_preloaded_ipython(client):
    code = "import gc, IPython.display as shown\nshown.display(shown.HTML('<p>'))\n"
    # The template's modules are frozen, so the collector does not list their classes.
    code += "any(item is shown.HTML for item in gc.get_objects())"

    def preloaded_run():
        with Session(client, environment="data") as session:
            result = session.run(code, **LONG)
        return result if result["value"] != "True" else None

    result = wait_for("a session's template with IPython", preloaded_run, seconds=120)
    assert (result["stderr"], result["outputs"][0]["text/html"]) == ("", "<p>")
