"""Gives a folder of packages a pip if it has none, and compiles its modules, since jobs cannot write to it.

The arguments are the folder, its path in a cell, and the folder or wheel that holds the host's pip.
"""

import compileall
import re
import shutil
import sys
import zipfile
from pathlib import Path
from py_compile import PycInvalidationMode


def copy_pip(source: Path, packages: Path) -> None:
    if source.is_file():
        with zipfile.ZipFile(source) as wheel:
            wheel.extractall(packages)
        return
    # The copies keep their times, so pip's compiled files stay valid.
    for folder in source / "pip", *source.glob("pip-*-info"):
        shutil.copytree(folder, packages / folder.name)


def main(packages: Path, path_in_cell: Path, pip: Path) -> None:
    if not any(packages.glob("pip-*.dist-info")):
        copy_pip(pip, packages)
    # Failures are ignored, as by pip: some `.py` files are templates, or code for other releases.
    compileall.compile_dir(
        str(packages),
        ddir=str(path_in_cell),
        # Libraries' own test suites are half of their files, and jobs do not import them.
        rx=re.compile(re.escape(str(packages)) + "/.*/tests/"),
        quiet=2,
        workers=0,
        # The sources never change, so an import need not check them.
        invalidation_mode=PycInvalidationMode.UNCHECKED_HASH,
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
