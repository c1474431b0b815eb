"""`cordon env create` from requirements files, with the real pip and npm against an index on loopback."""

import hashlib
import json
import os
import subprocess

import pytest

from support.cli import cordon
from support.requirements import SYSTEM_PYTHON, Builder, pyenv_pythons


@pytest.fixture
def builder(folder, index):
    return Builder(folder, index.env)


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def run(builder, name, code, language="python"):
    done = cordon("run", "--config", builder.config, "--environment", name, "-l", language, "-c", code)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_a_real_file_gives_a_record_that_rebuilds_the_same_versions(builder, index):
    leaf = index.wheel("leaf", "1.0")
    index.wheel("leaf", "2.0")
    index.wheel("bark", "1.0")
    extra = "Metadata-Version: 2.1\nName: tree\nVersion: 1.0\nProvides-Extra: old\n"
    extra += "Requires-Dist: leaf\nRequires-Dist: bark; extra == 'old'"
    index.wheel("tree", "1.0", files={"tree-1.0.dist-info/METADATA": extra})
    own = index.wheel("own", "0.1")
    builder.write(f"project/my wheels/{own.name}", own.read_bytes())
    own.unlink()
    builder.write("project/more/pins.txt", "leaf<2\n".encode("utf-8-sig"))
    builder.write("project/more/base.txt", "-c pins.txt\nTree[old] \\\n  >=1  # café\n")
    lines = [
        "# Saved by PowerShell",
        f"--index-url {index.url.replace('//', '//me:hunter2@')}/python",
        "-r more/base.txt",
        "",
        f"./my wheels/{own.name}",
        'absent==1; sys_platform == "win32"',
    ]
    file = builder.write("project/requirements.txt", "\r\n".join(lines).encode("utf-16"))
    builder.variables["PIP_INDEX_URL"] = f"{index.url}/empty"

    assert "Fetching wheels" in builder.create("first", "-r", file, "--preload", "tree")
    first = builder.record("first")
    assert first["python"]["packages"] == {"bark": "1.0", "leaf": "1.0", "own": "0.1", "tree": "1.0"}
    assert first["python"]["sha256"]["leaf"] == sha256(leaf)
    assert "hunter2" not in builder.export("first")

    index.wheel("tree", "2.0")
    record = builder.write("record.toml", builder.export("first").replace("\n", "\r\n").encode("utf-16"))
    builder.create("second", "--from-record", record)
    second = builder.record("second")
    assert (second["python"], second["preload"]) == (first["python"], ["tree"])
    assert run(builder, "second", "import own, tree; print(own.VERSION, tree.VERSION)") == "0.1 1.0\n"

    index.wheel("leaf", "1.0", files={"leaf.py": "changed = True"})
    assert "not the one whose hash was given" in builder.refusal("--from-record", record)


def test_it_stands_alone_and_no_package_runs_on_the_host(builder, index, folder):
    touch = f"import os; os.path.isdir('{folder}/index') and open('{folder}/canary', 'w').close()\n"
    hooks = dict.fromkeys(["hooks.pth", "sitecustomize.py", "compileall.py", "zipfile.py", "csv.py"], touch)
    hooks["hooks-1.0.dist-info/entry_points.txt"] = "[console_scripts]\nhello = hooks:main\npython = os:abort"
    hooks["hooks.py"] = "def main(): print('hello')"
    hooks["hooks-1.0.data/data/pyvenv.cfg"] = "home = /nowhere"
    hooks["hooks-1.0.data/data/share/hooks.txt"] = "shared"
    wheels = [
        index.wheel("hooks", "1.0", files=hooks),
        index.wheel("pip", "99", files={"pip.py": touch, "pip/__init__.py": touch, "pip/__main__.py": touch}),
    ]
    lines = [
        f"{wheel.name.split('-')[0]} @ {wheel.as_uri()} --hash=sha256:{sha256(wheel)}" for wheel in wheels
    ]
    builder.create("alone", "-r", builder.write("requirements.txt", "\n".join(lines)))
    assert not (folder / "canary").exists()

    files = builder.files("alone").resolve()
    for path in files.rglob("*"):
        if path.is_symlink():
            assert path.resolve().is_relative_to(files) or path.resolve() == SYSTEM_PYTHON.resolve(), path
        else:
            assert path.stat().st_mode & 0o026 == 0o004, path
            assert path.is_dir() or os.fsencode(builder.store) not in path.read_bytes(), path

    code = """
import hooks, importlib.metadata, importlib.util, os, sys
print(sorted(each.name for each in importlib.metadata.distributions()), importlib.util.find_spec("numpy"))
print(os.path.exists(hooks.__cached__), open(f"{sys.prefix}/share/hooks.txt").read())
"""
    assert run(builder, "alone", code) == "['hooks', 'pip'] None\nTrue shared\n"
    assert (
        run(builder, "alone", "hello; python -c 'import hooks'; python3 -c 'import hooks'", "bash")
        == "hello\n"
    )


def test_source_code_is_refused_with_the_remedy(builder, index, folder):
    source = index.source_archive("built", f"open('{folder}/canary', 'w')")
    index.wheel("indirect", "1.0", [f"built @ {index.url}/python/built/{source.name}"])
    assert "pip wheel" in builder.refusal("-r", builder.write("r.txt", "built"))
    assert "unconfined" in builder.refusal("-r", builder.write("r.txt", "indirect"))
    assert not (folder / "canary").exists()


def test_a_command_whose_name_is_a_path_is_not_written_there(builder, index):
    """pip before 23.3 takes only the name's last part, and so the build succeeds."""
    canary = builder.write("canary", "alive")
    commands = {"odd-1.0.dist-info/entry_points.txt": f"[console_scripts]\n{canary} = os:getcwd"}
    wheel = index.wheel("odd", "1.0", files=commands)
    python = pyenv_pythons().get(13, SYSTEM_PYTHON)
    done = builder.attempt("odd", "--python", python, "-r", builder.write("r.txt", str(wheel)))
    assert done.returncode == 0 or "Nothing was changed" in done.stderr
    assert canary.read_text() == "alive"


@pytest.mark.parametrize(
    "line, named",
    [
        ("-e .", "editable"),
        ("tool @ git+https://me:hunter2@127.0.0.1/tool.git", "repositories are refused"),
        ("--no-binary :all:", "asks for a build"),
        ("tool-1.0.tar.gz", "pip wheel"),
        ("tool=1.0=py311_0 pandas", "pip cannot read"),
        ("absent-1.0-py3-none-any.whl", "neither beside this file"),
        ("-r r.txt", "includes itself"),
        ("-r absent.txt", "cannot read"),
        ("--index-url", "needs a value"),
    ],
)
def test_a_bad_line_is_named(builder, line, named):
    message = builder.refusal("-r", builder.write("r.txt", f"# first\n{line}\n"))
    assert named in message and ("r.txt:2" in message or "line 2" in message) and "hunter2" not in message


def test_bad_arguments_are_named(builder):
    assert "--requirements" in builder.refusal()
    assert "the recipes are: data" in builder.refusal("--recipe", "date")
    assert "no executable file" in builder.refusal("--python", "python0")
    assert "records no packages" in builder.refusal("--from-record", builder.config)


@pytest.mark.beyond_this_host
def test_a_python_that_is_too_old_is_named(builder):
    old = [path for minor, path in pyenv_pythons().items() if minor < 9]
    if not old:
        pytest.skip("pyenv has no Python before 3.9")
    assert "too old: an environment needs Python 3.9 or later" in builder.refusal("--python", old[0])


def test_a_virtual_environments_interpreter_stands_for_its_base(builder, folder):
    subprocess.run([SYSTEM_PYTHON, "-m", "venv", "--copies", "--without-pip", folder / "venv"], check=True)
    said = builder.create("empty", "--python", folder / "venv/bin/python", "-r", builder.write("r.txt", ""))
    assert "name no package" in said
    assert builder.record("empty")["python"]["base"] == str(SYSTEM_PYTHON.resolve())
    assert run(builder, "empty", "pip list --format freeze | cut -d = -f 1", "bash") == "pip\n"


def test_npm_packages_are_installed_without_scripts_and_rebuilt_from_their_lock(builder, index, folder):
    scripts = dict.fromkeys(["preinstall", "install", "postinstall", "prepare"], f"touch {folder}/canary")
    index.tarball("leaf", "1.0.0", "#!/usr/bin/env node\nconsole.log(1)", bin={"leaf": "index.js"})
    own = index.tarball("own", "0.1.0", "require('leaf')", dependencies={"leaf": "^1"}, scripts=scripts)
    builder.write("project/vendor/own.tgz", own.read_bytes())
    project = {"name": "project", "scripts": scripts, "dependencies": {"own": "file:vendor/own.tgz"}}
    file = builder.write("project/package.json", json.dumps(project).encode("utf-8-sig"))
    assert "was not run" in builder.create("first", "--npm", file)
    first = builder.record("first")["npm"]
    assert first["packages"] == {"leaf": "1.0.0", "own": "0.1.0"}

    index.tarball("leaf", "1.1.0", "console.log(2)")
    builder.create("rebuilt", "--from-record", builder.write("record.toml", builder.export("first")))
    assert builder.record("rebuilt")["npm"] == first
    builder.write("project/package-lock.json", first["lock"])
    builder.create("locked", "--npm", file)
    assert run(builder, "locked", "require('own')", "js") == "1\n"
    assert run(builder, "locked", "leaf", "bash") == "1\n"
    assert not (folder / "canary").exists()

    file.write_text(json.dumps({"dependencies": {"leaf": "1.1.0"}}))
    assert "does not match package.json" in builder.refusal("--npm", file)


@pytest.mark.parametrize(
    "text, named",
    [
        ('{"dependencies": {"a": "file:../a"}}', "npm pack"),
        ('{"devDependencies": {"a": "someone/a"}}', "npm pack"),
        ('{"dependencies": {"a": 1}}', "in quotes"),
        ('{"workspaces": ["a"]}', "workspaces"),
        ('{"dependencies": {},}', "line 1"),
    ],
)
def test_a_bad_package_json_is_named(builder, text, named):
    message = builder.refusal("--npm", builder.write("package.json", text))
    assert named in message and "package.json" in message
