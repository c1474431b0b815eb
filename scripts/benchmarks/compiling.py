"""Compiling and running in cordon, beside the plain toolchain outside, for source that differs each time."""

import os
import random
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import interleave
from benchmarks.settings import Settings
from benchmarks.table import print_table
from harness.client import Client
from harness.config import to_toml
from harness.daemon import Daemon
from harness.waiting import wait_for

CPP = """#include <bits/stdc++.h>
int main() {
    std::vector<long> all{NUMBER, 42};
    std::sort(all.begin(), all.end());
    std::cout << all[0] << "\\n";
}"""
JAVA = """public class Main {
    public static void main(String[] args) { System.out.println(Math.min(NUMBER, 42)); }
}"""
GO = """package main
import "fmt"
var number = NUMBER
func main() { fmt.Println(number/number + 41) }"""


@dataclass(frozen=True)
class Program:
    label: str
    language: str
    file: str
    code: str
    # What compiles and runs it outside.
    commands: list[list[str]]
    target: str

    def fresh_code(self) -> str:
        return self.code.replace("NUMBER", str(random.randrange(100, 2**31)))


def programs(go: Path) -> list[Program]:
    javac = Path(shutil.which("/usr/bin/javac") or shutil.which("javac") or "javac").resolve()
    cpp = [["g++", "-std=gnu++2a", "-O2", "-o", "main", "main.cpp"], ["./main"]]
    java = [[str(javac), "Main.java"], [str(javac.with_name("java")), "Main"]]
    go_build = [[str(go), "build", "-o", "main", "main.go"], ["./main"]]
    return [
        Program("C++ with `bits/stdc++.h`", "cpp", "main.cpp", CPP, cpp, "0.3×"),
        Program("Java", "java", "Main.java", JAVA, java, "0.6×"),
        Program("Go with `fmt`, against a warm build cache", "go", "main.go", GO, go_build, "2×"),
    ]


def measure(client: Client, program: Program, folder: Path, rounds: int) -> list[str]:
    env = os.environ | {"GOCACHE": str(folder / "go-build"), "GOTOOLCHAIN": "local"}

    def outside() -> str:
        (folder / program.file).write_text(program.fresh_code())
        for command in program.commands:
            done = subprocess.run(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True, check=True)
        return done.stdout

    def inside() -> str:
        result = client.run(program.fresh_code(), program.language)
        if result["status"] != "ok" or result["compile"]["reused"]:
            raise RuntimeError(f"a job went wrong: {result}")
        return str(result["stdout"])

    def cache_state() -> str:
        return str(client.get("/v1/status").json()["compiler_caches"].get(program.language))

    inside()
    wait_for("the cache's build to end", lambda: cache_state() != "building", seconds=600)
    if cache_state() != "ready":
        raise RuntimeError(f"the cache for {program.language} was not built")
    times = interleave({"outside": outside, "inside": inside}, "42\n", rounds)
    plain, ours = times["outside"].p50, times["inside"].p50
    return [f"{plain:.0f}", f"{ours:.0f}", f"{ours / plain:.2f}×", program.target]


def run(settings: Settings) -> None:
    rounds = max(3, settings.rounds // 10)
    go = (settings.go or Path(shutil.which("go") or "go")).resolve()
    config = to_toml({"compile": {"shared_caches": True}, "runtime.go": {"program": str(go)}})
    rows = []
    with Daemon(settings.binary, config=config) as daemon, tempfile.TemporaryDirectory() as folder:
        runtimes = daemon.client.get("/v1/runtimes").json()["runtimes"]
        versions = {runtime["language"]: runtime["version"] for runtime in runtimes}
        for program in programs(go):
            figures = measure(daemon.client, program, Path(folder), rounds)
            rows.append([program.label, versions[program.language], *figures])
    print_table(
        f"Compiling and running in ms, median of {rounds} rounds.",
        ["Job", "Toolchain", "Outside", "cordon", "Ratio", "Target"],
        rows,
    )
