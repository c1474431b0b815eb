"""Tenants that live one to a file in `server.tenant_dir`."""

import os

import pytest

from harness.config import client_of, key_of, sha256, tenant, to_toml
from harness.daemon import Daemon
from harness.tenant_folder import write_tenants
from support.cli import BINARY, cordon
from support.site import reload

MAIN = '[server]\ntenant_dir = "tenants"\n[plan.starter]\nquota = { jobs_per_day = 5 }\n'
HASH = sha256(key_of("acme"))
ACME = f'key_sha256 = ["{HASH}"]\n'
KEY = f'[[key]]\nname = "ci"\nsha256 = "{sha256("ci")}"\n'

# Name: (the text of beta.toml, which lies beside acme.toml; what the error must say).
MISTAKES = {
    "misspelt key": ("\nsuspend = true\n", ["beta.toml:2:1:", "suspended"]),
    "wrapped": ('[[tenant]]\n[[tenant.rate]]\nrequests = 1\nper = "soon"\n', ["beta.toml:4:7:", "soon"]),
    "plan": ('\nplan = "startr"\n', ["beta.toml:2:8:", 'did you mean "starter"']),
    "language": ('languages = ["cobol"]\n', ["beta.toml:1:14:", "python"]),
    "permission": ('permissions = ["serch"]\n', ["beta.toml:1:16:", 'did you mean "search"']),
    "same name": ('name = "ACME"\n', ["beta.toml:1:8:", "acme.toml:1:1"]),
    "same key": (f"\n{ACME}", ["beta.toml:2:15:", "acme.toml:1:15"]),
    "a key that also never expires": (
        f'key_sha256 = ["{sha256("ci")}"]\n{KEY}',
        ["beta.toml:4:", "beta.toml:1:"],
    ),
    "same key name": (KEY + KEY.replace(sha256("ci"), sha256("cd")), ["beta.toml:5:8:", "its own"]),
    "ambiguous date": (f'{KEY}expires = "01/02/2030"\n', ["beta.toml:4:11:", "year-month-day"]),
    "the key itself": ('key = "hunter2"\n', ["beta.toml:1:", "never the key"]),
    "two tenants": ('[[tenant]]\nname = "b"\n[[tenant]]\nname = "c"\n', ["beta.toml:3:1:", "one tenant"]),
    "a plan": ("[plan.own]\n", ["beta.toml:1:1:", "main configuration"]),
    "cut short": ("# Beta Ltd\n", ["beta.toml:1:1:", "empty"]),
}


@pytest.fixture
def tenants(tmp_path):
    """Only its owner can read it."""
    (tmp_path / "tenants").mkdir(mode=0o700)
    return tmp_path / "tenants"


def check(tenants, main=MAIN):
    (tenants.parent / "cordon.toml").write_text(main)
    return cordon("config", "check", tenants.parent / "cordon.toml")


def served(tenants, **sections):
    return to_toml({"server": {"tenant_dir": str(tenants)}, **sections})


def name_of(client):
    return client.get("/v1/usage").json().get("tenant")


@pytest.mark.parametrize("mistake", MISTAKES)
def test_an_error_names_the_tenants_own_file(tenants, mistake):
    text, expected = MISTAKES[mistake]
    (tenants / "acme.toml").write_text(ACME)
    (tenants / "beta.toml").write_text(text)
    done = check(tenants)
    assert done.returncode == 1 and all(part in done.stderr for part in expected), done.stderr
    assert "hunter2" not in done.stderr


def test_an_error_in_the_main_file_names_that(tenants):
    (tenants / "acme.toml").write_text('plan = "starter"\n')
    assert "cordon.toml:5:14:" in check(tenants, f'{MAIN}languages = ["cobol"]\n').stderr
    assert "cordon.toml:5:1: this tenant has no `name`" in check(tenants, f"{MAIN}[[tenant]]\n").stderr
    twice = check(tenants, f'{MAIN}[[tenant]]\nname = "acme"\n').stderr
    assert "acme.toml:1:1:" in twice and "cordon.toml:6:8" in twice


def test_a_missing_folder_or_a_pipe_is_an_error(tenants):
    os.mkfifo(tenants / "pipe.toml")
    assert "pipe.toml is not a file" in check(tenants).stderr
    assert "tenant_dir: cannot read" in check(tenants, MAIN.replace('"tenants"', '"absent"')).stderr


def test_only_a_file_that_looks_meant_gets_a_warning(tenants):
    meant = ["beta.toml.txt", "beta.yaml", "beta"]
    backups = [
        "acme.toml~",
        "#acme.toml#",
        ".acme.toml.swp",
        "acme.toml.bak",
        "acme.toml.dpkg-old",
        "README.md",
    ]
    for name in ("acme.toml", *meant, *backups):
        (tenants / name).write_text(ACME)
    (tenants / ".#acme.toml").symlink_to("an editor's lock")
    (tenants / "europe").mkdir()
    done = check(tenants)
    assert done.returncode == 0 and done.stdout.endswith("tenants: acme\n"), done.stderr
    warned = [line.split()[1] for line in done.stderr.splitlines() if "is not read" in line]
    assert warned == [str(tenants / name) for name in sorted([*meant, "europe"])]


def test_every_form_of_file_is_served(tenants):
    def key(name):
        return f'[[tenant.key]]\nsha256 = "{sha256(key_of(name))}"\n'

    files = {
        "bare.toml": key("bare").replace("tenant.", "").encode(),
        "pasted.toml": f'version = 1\nrole = "user"\n{key("pasted")}'.encode(),
        "Windows.TOML": key("Windows").replace("\n", "\r\n").encode("utf-16"),
        "other.toml": f'[[tenant]]  # Wrapped Ltd\nname = "wrapped"\n{key("wrapped")}'.encode(),
    }
    # As Kubernetes mounts a ConfigMap.
    (tenants / "..2030_01_31").mkdir()
    (tenants / "..data").symlink_to("..2030_01_31")
    for name, content in files.items():
        (tenants / "..data" / name).write_bytes(content)
        (tenants / name).symlink_to(f"..data/{name}")
    with Daemon(BINARY, config=served(tenants, tenant=[tenant("main")])) as daemon:
        for name in ("bare", "pasted", "Windows", "wrapped", "main"):
            assert name_of(client_of(daemon, name)) == name
        assert "is not read" not in daemon.log()


def test_reloads_follow_the_folder_and_never_bring_back_the_admin_key(tenants):
    config = served(tenants)
    with Daemon(BINARY, config=config) as daemon:
        assert daemon.client.get("/v1/usage").status == 401
        assert "has no tenants, so no key works" in daemon.log()
        assert not reload(daemon, "version = 1\n")

        boss, hashes = client_of(daemon, "boss"), set()
        for jobs in (1, 2):
            write_tenants(tenants, [tenant("boss", role="admin", quota={"jobs_per_day": jobs})])
            assert reload(daemon, config)
            assert boss.get("/v1/usage").json()["quota"]["jobs_per_day"]["limit"] == jobs
            hashes.add(boss.get("/v1/status").json()["config"]["sha256"])
        assert len(hashes) == 2

        (tenants / "boss.toml").unlink()
        assert not reload(daemon, config)
        assert (name_of(boss), daemon.client.get("/v1/usage").status) == ("boss", 401)


def test_a_thousand_tenants_load(tenants):
    expired = [{"sha256": sha256(f"old {number}"), "expires": "2020-01-01"} for number in range(1000)]
    write_tenants(tenants, [tenant(f"t{number:03}", key=[key]) for number, key in enumerate(expired)])
    done = check(tenants)
    assert done.returncode == 0 and "1000 tenants" in done.stdout and "980 more keys" in done.stderr
    assert len(done.stdout) < 500 and len(done.stderr.splitlines()) < 30
    with Daemon(BINARY, config=served(tenants)) as daemon:
        assert name_of(client_of(daemon, "t999")) == "t999"
