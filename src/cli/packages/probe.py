"""Runs in a cell, and prints what works with the package set. `probe.rs` describes its input and output."""

from __future__ import annotations

import csv
import functools
import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

SET = Path("/run/cordon/packages/python")
CHECK_SECONDS = 120
MAX_OUTPUT_CHARS = 4000
# What wheels have at their top level that is not for importing.
NOT_LIBRARIES = {"bin", "conftest", "doc", "docs", "examples", "include", "setup", "share", "test", "tests"}
STARTUP_HOOKS = {"sitecustomize", "usercustomize"}
# It appears only when the host is busy.
FONT_CACHE_NOTICE = "Matplotlib is building the font cache; this may take a moment.\n"

# Features that load another library only when used, and then check its version. By the module that has them.
FEATURES = {
    "pandas": {
        "pandas.read_excel": "import pandas as p; p.Series([1]).to_excel('a.xlsx'); p.read_excel('a.xlsx')",
        "pandas.DataFrame.style": "import pandas as p; p.DataFrame([1]).style.to_html()",
        "pandas.DataFrame.plot": "import pandas as p; p.DataFrame([1]).plot()",
    },
    "matplotlib": {
        "a 3D plot": "import matplotlib.pyplot as p; p.figure().add_subplot(projection='3d')",
    },
}
# The code of each check that is not named by its code.
PROGRAMS = {name: code for features in FEATURES.values() for name, code in features.items()}
PROGRAMS["python"] = "pass"


@functools.lru_cache(maxsize=None)  # noqa: UP033 (Python 3.8 has no functools.cache)
def run(check: str) -> dict[str, Any]:
    """Each check has a fresh interpreter, as a job has."""
    command = [sys.executable, "-c", PROGRAMS.get(check, check)]
    try:
        done = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, cwd="/tmp", timeout=CHECK_SECONDS
        )
    except subprocess.TimeoutExpired:
        return {"ok": False, "output": f"it did not end within {CHECK_SECONDS} seconds"}
    output = done.stdout.decode(errors="replace").replace(FONT_CACHE_NOTICE, "")
    if done.returncode < 0:
        output += f"\nit was ended by signal {-done.returncode}"
    return {"ok": done.returncode == 0, "output": output[-MAX_OUTPUT_CHARS:]}


def is_namespace(folder: Path) -> bool:
    start = folder / "__init__.py"
    return not start.exists() or re.search(rb"declare_namespace|extend_path", start.read_bytes()) is not None


def module_name(path: Path) -> str | None:
    name = path.name if path.is_dir() else path.name.partition(".")[0]
    is_code = path.is_dir() or path.suffix in {".py", ".so"}
    if is_code and name.isidentifier() and not name.startswith("_") and name not in NOT_LIBRARIES:
        return name
    return None


def modules_in(folder: Path, prefix: str = "") -> Iterator[tuple[str, Path]]:
    """The public modules in a folder. A namespace package stands for its members, since it always imports."""
    for path in sorted(folder.iterdir()) if os.access(folder, os.R_OK | os.X_OK) else []:
        name = module_name(path)
        if name is None or not os.access(path, os.R_OK):
            continue
        if path.is_dir() and is_namespace(path):
            if prefix.count(".") < 2:
                yield from modules_in(path, f"{prefix}{name}.")
        elif path.is_dir() or not prefix:
            yield prefix + name, path


def normalized(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def top_level(module: str) -> str:
    return module.partition(".")[0]


def modules_by_package() -> dict[str, list[str]]:
    """The set's packages, each with the modules that its list of files shows it to have."""
    modules = list(modules_in(SET))
    packages = {}
    for record in SET.glob("*.dist-info/RECORD"):
        rows = csv.reader(record.read_text(errors="replace").splitlines())
        paths = {"/".join(row[0].split("/")[:depth]) for row in rows if row for depth in (1, 2, 3)}
        own = [module for module, path in modules if str(path.relative_to(SET)) in paths]
        packages[normalized(record.parent.name.partition("-")[0])] = own
    return packages


def imports_any(path: Path, names: set[str]) -> bool:
    """Whether the source at `path` imports one of the modules. Metadata leaves out most optional imports."""
    alternatives = "|".join(sorted(names)).encode()
    pattern = re.compile(rb"""(?:import |from |import\w*\(\s*["'])(?:%s)\b""" % alternatives)
    files = [str(path)]
    for folder, children, found in os.walk(path):
        children[:] = [child for child in children if child not in {"__pycache__", "tests"}]
        files += [os.path.join(folder, name) for name in found]
    for file in files:
        if file.endswith(".py") and os.access(file, os.R_OK):
            source = Path(file).read_bytes()
            if any(name.encode() in source for name in names) and pattern.search(source):
                return True
    return False


def import_checks(package: str, modules: list[str]) -> list[str]:
    """The module that has the package's name must import. If there is none, any of its modules will do."""
    namesakes = [module for module in modules if normalized(module) == package]
    return [f"import {module}" for module in namesakes or modules]


def survey(requested: list[str], changed: list[str], preloads: list[str]) -> tuple[set[str], dict[str, Any]]:
    """The checks to run, and the rest of the report."""
    packages = modules_by_package()
    folders = [Path(folder) for folder in sys.path if folder.endswith(("site-packages", "dist-packages"))]
    system = {module: path for folder in folders for module, path in modules_in(folder)}
    taken = set(system) | STARTUP_HOOKS | set(getattr(sys, "stdlib_module_names", ()))
    shadowing = [name for name in changed if taken.intersection(packages.get(name, ()))]
    imports = {name: import_checks(name, packages.get(name, [])) for name in requested}
    owners = {top_level(module): name for name, own in packages.items() for module in own}
    report = {"imports": imports, "owners": owners, "shadowing": shadowing}
    # A set whose new package does not import is of no use, so the slower checks are left out.
    for name in changed:
        if imports.get(name) and not any(run(check)["ok"] for check in imports[name]):
            return set(imports[name]), report

    new_names = {top_level(module) for name in changed for module in packages.get(name, ())}
    if shadowing:
        affected = set(system)
    else:
        affected = {module for module, path in system.items() if new_names and imports_any(path, new_names)}

    modules = affected.union(*packages.values())
    modules |= {module for module in preloads if top_level(module) in modules}
    checks = {"python"} | {f"import {module}" for module in modules}
    if shadowing:
        checks.update(name for module in modules & set(FEATURES) for name in FEATURES[module])

    is_preloaded = not new_names.isdisjoint(map(top_level, preloads))
    return checks, {**report, "affects_templates": bool(shadowing or affected or is_preloaded)}


def main() -> None:
    request = json.load(sys.stdin)
    if "survey" in request["scope"]:
        checks, report = survey(**request["scope"]["survey"], preloads=request["preloads"])
    else:
        repeat = request["scope"]["repeat"]
        checks, report = set(repeat["checks"]), {"affects_templates": repeat["templates"]}
    report["checks"] = {check: run(check) for check in sorted(checks)}
    print("\n" + json.dumps(report))


main()
