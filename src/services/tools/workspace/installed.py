"""Prints which of the packages and programs that models often want are installed. It imports none of them."""

import json
import shutil
import sys
from importlib.machinery import PathFinder

PACKAGES = """
numpy pandas polars pyarrow duckdb scipy statsmodels sklearn:scikit-learn sympy matplotlib seaborn plotly
altair PIL:pillow cv2:opencv networkx torch openpyxl docx:python-docx pypdf requests httpx
bs4:beautifulsoup4 lxml yaml:pyyaml pytest
"""
PROGRAMS = "python pip git curl jq rg sqlite3 node npm gcc g++ make go cargo java ffmpeg pandoc"

# An entry is a module's name, followed by its package's where that differs.
entries = [entry.split(":") for entry in PACKAGES.split()]
found = {
    "version": f"{sys.version_info.major}.{sys.version_info.minor}",
    "packages": [names[-1] for names in entries if PathFinder.find_spec(names[0])],
    "programs": [name for name in PROGRAMS.split() if shutil.which(name)],
}
print(json.dumps(found))
