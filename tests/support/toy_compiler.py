"""A compiled language, `toy`, whose compiler and cache are shell scripts that take no time."""

from harness.waiting import wait_for

RUNTIME = """
version = 1
find = ["{folder}/bin/toycc"]
prefix_paths = ["bin", "lib"]
file = "main.toy"
command = ["./main"]
example = "echo 42"

[compile]
command = ["{{program}}", "{{file}}"]
toolchain_files = ["{{bin}}/../lib"]

[compile.cache]
build = ["/bin/sh", "{{bin}}/../lib/make_cache.sh"]
compiler_args = ["--cache={{cache}}"]
"""
# The program is the code as a shell script, in which $cache is the folder that the compiler was given.
COMPILER = """#!/bin/sh
case $1 in --cache=*) cache=${1#*=} ;; esac
printf '#!/bin/sh\\ncache=%s\\n' "$cache" | cat - main.toy > main
chmod +x main
"""


class ToyCompiler:
    def __init__(self, folder):
        self.folder = folder
        for name in ("bin", "lib", "runtimes"):
            (folder / name).mkdir()
        (folder / "bin/toycc").write_text(COMPILER)
        (folder / "bin/toycc").chmod(0o755)
        (folder / "runtimes/toy.toml").write_text(RUNTIME.format(folder=folder))
        self.install("echo first > table")

    def install(self, make_cache):
        """Changes the toolchain to one whose cache this script builds."""
        (self.folder / "lib/make_cache.sh").write_text(make_cache)

    def sections(self, **compile_settings):
        return {"sandbox": {"runtime_dir": str(self.folder / "runtimes")}, "compile": compile_settings}


def cache_states(client):
    return client.get("/v1/status").json()["compiler_caches"]


def wait_for_cache(client, language):
    """Returns `ready` or `failed`."""
    wait_for("a build to end", lambda: cache_states(client).get(language) in ("ready", "failed"), seconds=300)
    return cache_states(client)[language]
