"""Compilers' shared caches, and the reuse of a tenant's compiled programs."""

import secrets
import shutil

import pytest

from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.waiting import scaled_ms
from support.cli import BINARY
from support.results import output
from support.sessions import Session
from support.site import reload
from support.toy_compiler import ToyCompiler, cache_states, wait_for_cache

SHOW_TABLE = 'if [ "$cache" ]; then cat $cache/table; else echo none; fi'


@pytest.fixture
def toy(folder):
    return ToyCompiler(folder)


def toy_daemon(toy, *tenants, **settings):
    sections = toy.sections(**{"shared_caches": True, **settings})
    return Daemon(BINARY, config=to_toml(sections | {"tenant": list(tenants)}))


def compile_anew(client, code=SHOW_TABLE, **fields):
    return output(client.run(f"{code} # {secrets.token_hex()}", "toy", **fields))


def build_cache(client):
    assert compile_anew(client) == "none\n"
    return wait_for_cache(client, "toy")


def caches_of(daemon):
    return list((daemon.state_dir / "compiler-caches").iterdir())


def test_a_cache_is_built_when_first_wanted_from_nothing_of_the_jobs(toy):
    toy.install("{ ls -A; env; } > /tmp/seen; cp /tmp/seen table")
    with toy_daemon(toy) as daemon:
        assert (cache_states(daemon.client), caches_of(daemon)) == ({}, [])
        canaries = {
            "env": {"CANARY": "canary"},
            "files": [{"path": "canary", "content": ""}],
            "compiler_args": ["canary"],
        }
        assert compile_anew(daemon.client, **canaries) == "none\n"
        assert wait_for_cache(daemon.client, "toy") == "ready"
        seen = compile_anew(daemon.client)
        assert seen.startswith(
            tuple(f"{name}=" for name in ("HOME", "LANG", "LOGNAME", "PATH", "PWD", "USER"))
        )
        assert "canary" not in seen


def test_a_job_cannot_change_a_cache(toy):
    with toy_daemon(toy) as daemon:
        build_cache(daemon.client)
        tries = "for path in table new ../new; do touch $cache/$path; done 2>&1 | grep -c 'cannot touch'"
        assert compile_anew(daemon.client, tries) == "3\n"
        assert "Read-only" in compile_anew(daemon.client, "touch $cache/new 2>&1; true")


def test_a_cache_outlasts_a_reload_and_a_restart(toy):
    toy.install("od -N16 /dev/urandom > table")
    with toy_daemon(toy) as daemon:
        build_cache(daemon.client)
        table = compile_anew(daemon.client)
        assert reload(daemon, daemon.config_path.read_text())
        assert compile_anew(daemon.client) == table
        daemon.stop()
        daemon.start()
        assert compile_anew(daemon.client) == table


def test_a_changed_toolchain_gets_a_new_cache_without_a_reload(toy):
    with toy_daemon(toy) as daemon:
        build_cache(daemon.client)
        (daemon.state_dir / "compiler-caches/toy.v0-old").mkdir()
        toy.install("echo second > table")
        assert build_cache(daemon.client) == "ready"
        assert compile_anew(daemon.client) == "second\n"
        assert len(caches_of(daemon)) == 1


@pytest.mark.parametrize("damage", [lambda cache: (cache / "table").write_text("wrong\n"), shutil.rmtree])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_damaged_cache_is_not_used_and_is_built_again(toy, damage, restarts):
    toy.install("echo first > table; mkdir more; echo > more/file")
    with toy_daemon(toy) as daemon:
        build_cache(daemon.client)
        [cache] = caches_of(daemon)
        # A file's time of change is coarse, so this waits for a job to come between.
        assert compile_anew(daemon.client, "sleep 0.05; " + SHOW_TABLE) == "first\n"
        damage(cache)
        if restarts:
            daemon.stop()
            daemon.start()
        assert build_cache(daemon.client) == "ready"
        assert compile_anew(daemon.client) == "first\n"


def test_a_build_that_fails_or_never_ends_costs_only_time(toy):
    toy.install("echo out of ink >&2; exit 1")
    with toy_daemon(toy) as daemon:
        assert build_cache(daemon.client) == "failed"
        assert compile_anew(daemon.client) == "none\n"
        assert cache_states(daemon.client) == {"toy": "failed"}
        toy.install("sleep 1000")
        assert [compile_anew(daemon.client) for _ in range(2)] == ["none\n"] * 2
        assert cache_states(daemon.client) == {"toy": "building"}
        assert daemon.stop() == 0
        assert "out of ink" in daemon.log()


def test_caches_can_be_turned_off(toy):
    with toy_daemon(toy, shared_caches=False) as daemon:
        assert compile_anew(daemon.client) == "none\n"
        assert cache_states(daemon.client) == {}


def test_a_link_in_place_of_the_folder_of_caches_is_not_followed(toy):
    with toy_daemon(toy) as daemon:
        daemon.stop()
        (daemon.state_dir / "compiler-caches").rmdir()
        (daemon.state_dir / "compiler-caches").symlink_to(toy.folder / "runtimes")
        daemon.start()
        assert "toy.toml" not in compile_anew(daemon.client, "ls -R /run/cordon/runtimes")
        assert cache_states(daemon.client) == {}


def is_reused(client, code="true", **fields):
    result = client.run(code, "toy", **fields)
    assert result["status"] == "ok", result
    return result["compile"]["reused"]


def test_a_program_is_reused_only_for_the_same_tenant_and_inputs(toy):
    with toy_daemon(toy, tenant("acme"), tenant("other"), shared_caches=False) as daemon:
        acme = client_of(daemon, "acme")
        variants = [
            {},
            {"code": "true "},
            {"compiler_args": ["-x"]},
            {"files": [{"path": "a", "content": "1"}]},
            {"files": [{"path": "a", "content": "2"}]},
            {"files": [{"path": "b", "content": "2"}]},
        ]
        assert [is_reused(acme, **fields) for fields in variants] == [False] * len(variants)
        assert [is_reused(acme, **fields) for fields in variants] == [True] * len(variants)
        assert is_reused(acme, stdin="other", args=["other"], env={"A": "other"})
        assert not is_reused(client_of(daemon, "other"))
        toy.install("echo another toolchain")
        assert not is_reused(acme)


def test_a_tenant_that_fills_its_share_loses_only_its_own_programs(toy):
    with toy_daemon(toy, tenant("acme"), tenant("other"), shared_caches=False, reuse_mb=1) as daemon:
        acme, other = client_of(daemon, "acme"), client_of(daemon, "other")
        large = [f"true # {number} {'x' * 100_000}" for number in range(12)]
        assert not is_reused(other)
        assert not any(is_reused(acme, code) for code in large)
        assert [is_reused(acme, large[-1]), is_reused(acme, large[0]), is_reused(other)] == [
            True,
            False,
            True,
        ]


@pytest.fixture(scope="module")
def caching():
    with Daemon(BINARY, config="[compile]\nshared_caches = true\n") as daemon:
        yield daemon.client


def test_cpp_uses_the_precompiled_header_where_it_fits(caching):
    include = "#include <bits/stdc++.h>\n"
    # The cache is wanted as soon as the header is named, and a comment is quicker to compile.
    assert output(caching.run(f"// {include}int main() {{}}", "cpp")) == ""
    assert wait_for_cache(caching, "cpp") == "ready"
    crashes = include * 2 + 'int main() { printf("before\\n"); abort(); }'
    for standard in ([], ["-std=c++17"]):
        result = caching.run(crashes, "cpp", compiler_args=["-H", *standard])
        assert (result["signal"], result["stdout"]) == ("SIGABRT", "before\n"), result
        assert "! /run/cordon/runtimes/caches/cpp." in result["compile"]["stderr"]
    checked = "#define _GLIBCXX_ASSERTIONS\n" + include + "int main() { return std::vector<int>(1)[1]; }"
    assert caching.run(checked, "cpp")["signal"] == "SIGABRT"


def test_javac_uses_the_archive(caching):
    code = 'class A { public static void main(String[] a) { System.out.println("ran"); } }'
    assert output(caching.run(code, "java", runtime_args=["-Xmx16m"])) == "ran\n"
    assert wait_for_cache(caching, "java") == "ready"
    result = caching.run(code, "java", compiler_args=["-J-Xlog:class+load"])
    assert output(result) == "ran\n"
    assert "com.sun.tools.javac.Main source: shared objects file" in result["compile"]["stderr"]


def test_go_uses_the_build_cache_in_jobs_and_sessions(caching):
    test = 'package main\nimport "testing"\nfunc TestNothing(t *testing.T) {}'
    files = [{"path": "go.mod", "content": "module demo\n"}, {"path": "a_test.go", "content": test}]
    script = "go test | grep PASS; find ~/.cache/go-build -type l -print -quit | wc -l"
    limits = {"timeout_ms": scaled_ms(120_000)}
    with Session(caching, "bash") as session:
        output(session.run("go version"))
        assert wait_for_cache(caching, "go") == "ready"
        for file in files:
            assert session.file("PUT", file["path"], file["content"].encode()).status < 300
        assert output(session.run(script, **limits)) == "PASS\n1\n"
    assert output(caching.run(script, "bash", files=files, limits=limits)) == "PASS\n1\n"
    assert output(caching.run(test, "go")) == "PASS\n"
