"""The units, the shipped configuration and the .deb, none of them installed. The guest installs them."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness.daemon import REPO
from support.cli import BINARY, cordon
from support.service import run

UNITS = [REPO / "systemd/cordon.service", REPO / "systemd/cordon.socket"]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """The package's files, with its control files in DEBIAN."""
    # CI's checkout may have no identity, and root may not own it.
    settings = {"user.name": "test", "user.email": "test@example.invalid"}
    env = {
        "CORDON_BIN": str(BINARY),
        "SOURCE_DATE_EPOCH": "1700000000",
        "DPKG_DEB_COMPRESSOR_LEVEL": "1",
        "GIT_CONFIG_COUNT": str(len(settings)),
    }
    for index, (key, value) in enumerate(settings.items()):
        env |= {f"GIT_CONFIG_KEY_{index}": key, f"GIT_CONFIG_VALUE_{index}": value}
    root = tmp_path_factory.mktemp("package")
    env["CARGO_TARGET_DIR"] = str(tmp_path_factory.mktemp("target"))
    built = subprocess.run(
        [REPO / "scripts/package"], env=os.environ | env, stdout=subprocess.PIPE, check=True
    )
    run("dpkg-deb", "--raw-extract", built.stdout.strip(), root)
    return root


def test_exposure_is_under_five():
    report = run("systemd-analyze", "security", "--offline=true", UNITS[0])
    assert float(re.search(r"Overall exposure level for cordon.service: ([\d.]+)", report)[1]) < 5


def test_systemd_finds_no_fault_in_the_units(tmp_path):
    for unit in UNITS:
        (tmp_path / unit.name).write_text(unit.read_text().replace("/usr/bin/cordon", str(BINARY)))
    command = ["systemd-analyze", "verify", "--man=no", *tmp_path.iterdir()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "cordon" not in done.stderr


def test_the_shipped_configuration_passes_and_so_do_its_examples(unpacked, tmp_path):
    path = Path(shutil.copytree(unpacked / "etc/cordon", tmp_path / "cordon")) / "cordon.toml"
    shipped = path.read_text()
    # The certificate is the operator's to supply.
    examples = re.sub(r"^#(?! |\[tls|cert|key =)", "", shipped, flags=re.MULTILINE)
    for text in (shipped, examples):
        path.write_text(text)
        done = cordon("config", "check", path)
        assert (done.returncode, done.stderr) == (0, "")


def test_the_package_has_every_part(unpacked):
    parts = """
        usr/bin/cordon lib/systemd/system/cordon.service lib/systemd/system/cordon.socket
        usr/lib/sysusers.d/cordon.conf usr/share/cordon/apparmor/cordon usr/share/cordon/policies/default.toml
        usr/share/cordon/policies/internal/gateway.toml usr/share/doc/cordon/docs/operating.md
        usr/share/man/man1/cordon.1.gz usr/share/man/man1/cordon-run.1.gz
        usr/share/bash-completion/completions/cordon usr/share/zsh/vendor-completions/_cordon
        usr/share/fish/vendor_completions.d/cordon.fish
    """
    for part in parts.split():
        assert (unpacked / part).stat().st_size > 0, part
    run("bash", "-n", unpacked / "usr/share/bash-completion/completions/cordon")
    assert not (unpacked / "etc/apparmor.d").exists(), "only postinst can tell whether the host can read it"


def test_the_manuals_links_lead_somewhere_in_the_package(unpacked):
    manual = unpacked / "usr/share/doc/cordon"
    for target in (
        "SECURITY.md",
        "LICENSE",
        "policies/default.toml",
        "guard",
        "systemd",
        "packaging/cordon.toml",
    ):
        assert (manual / target).exists(), target


def test_the_package_lists_the_crates_that_are_linked(unpacked):
    text = (unpacked / "usr/share/doc/cordon/sbom.cdx.json").read_text()
    assert text == subprocess.check_output([REPO / "scripts/sbom"], text=True), "it must be reproducible"
    assert not re.search(r'://|"/', text), "it must name no host and no path"
    bill = json.loads(text)
    application, components = bill["metadata"]["component"], bill["components"]
    assert (bill["bomFormat"], application["name"]) == ("CycloneDX", "cordon")

    names = {component["name"] for component in components}
    assert {"tokio", "seccompiler", "libsqlite3-sys", "cordon-privileged"} <= names
    # A test's, a macro, a build script's, and another platform's.
    assert not names & {"proptest", "serde_derive", "cc", "windows-sys"}
    locked = (REPO / "Cargo.lock").read_text()
    for component in components:
        assert component["purl"].startswith(f"pkg:cargo/{component['name']}@")
        assert component["licenses"][0]["expression"]
        if not component["name"].startswith("cordon-"):
            entry = locked.split(f'name = "{component["name"]}"\nversion = "{component["version"]}"\n')[1]
            assert f'checksum = "{component["hashes"][0]["content"]}"' == entry.splitlines()[1]
    needed = {reference for entry in bill["dependencies"] for reference in entry["dependsOn"]}
    assert needed == {component["bom-ref"] for component in components}


def test_the_control_file_is_filled_in(unpacked):
    control = (unpacked / "DEBIAN/control").read_text()
    assert "$" not in control
    assert f"Version: {cordon('--version').stdout.split()[1]}-1\n" in control
    assert re.search(r"^Depends: libc6 \(>= ", control, re.MULTILINE)
