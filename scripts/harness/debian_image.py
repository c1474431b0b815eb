"""Makes a Debian image from the packages that this host has installed, with no download."""

import hashlib
import json
import platform
import re
import shutil
import subprocess
import tarfile
from collections.abc import Iterable, Mapping
from pathlib import Path

BASE = ("base-files", "base-passwd", "bash", "coreutils", "dash", "diffutils", "findutils", "grep", "gzip")
TOOLS = ("libc-bin", "libstdc++6", "mawk", "python3", "sed", "tar", "tzdata", "util-linux")
# Others depend on these, but need them only to be installed, or for what no test does.
LEFT_OUT = {"debconf", "dpkg", "perl", "python3-fonttools", "python3-pil.imagetk", "python3-tk"}
UNUSED = re.compile(r"^/usr/share/(doc|info|locale|man)/|/(pandas|numpy|sympy)/(.*/)?tests/")
ENV = ("PATH=/usr/local/bin:/usr/bin:/bin",)


def _query(*arguments: str) -> str:
    return subprocess.run(["dpkg-query", *arguments], check=True, capture_output=True, text=True).stdout


def _with_dependencies(wanted: Iterable[str]) -> set[str]:
    fields = "${db:Status-Status}\t${Package}\t${Provides}\t${Pre-Depends}, ${Depends}\n"
    depends: dict[str, str] = {}
    providers: dict[str, str] = {}
    for line in _query("--show", "--showformat", fields).splitlines():
        status, name, provides, needs = line.split("\t")
        if status == "installed":
            depends[name] = needs
            providers |= {virtual.split()[0]: name for virtual in provides.split(",") if virtual}
    providers |= {name: name for name in depends}
    found: set[str] = set()
    waiting = list(wanted)
    while waiting:
        name = waiting.pop()
        if name in found or name in LEFT_OUT:
            continue
        found.add(name)
        for choices in depends[name].split(","):
            names = re.findall(r"(?:^|\|)\s*([\w.+-]+)", choices)
            waiting += [providers[choice] for choice in names if choice in providers][:1]
    return found


def _paths(packages: Iterable[str]) -> set[Path]:
    """Without links on the way to them, and with what the packages' install scripts made."""
    listed = [Path(line) for line in _query("--listfiles", *packages).splitlines() if line.startswith("/")]
    paths = {path.parent.resolve() / path.name for path in listed if not UNUSED.search(str(path))}
    paths |= {
        path for path in Path("/").iterdir() if path.is_symlink() and path.name.startswith(("lib", "bin"))
    }
    for cache in [folder / "__pycache__" for folder in paths if "python3" in str(folder)]:
        paths |= set(cache.glob("*.pyc"))
    for folder in ("/usr/bin", f"/usr/lib/{platform.machine()}-linux-gnu"):
        for link in Path(folder).iterdir():
            is_alternative = link.is_symlink() and link.readlink().is_relative_to("/etc/alternatives")
            if is_alternative and link.resolve() in paths:
                paths |= {link, link.readlink()}
    paths.add(Path("/etc/ld.so.cache"))
    return {path for path in paths if path != Path("/") and (path.is_symlink() or path.exists())}


def _store(layout: Path, source: Path, media_type: str) -> dict[str, object]:
    digest = hashlib.sha256(source.read_bytes()).hexdigest()
    blob = source.rename(layout / "blobs/sha256" / digest)
    kind = f"application/vnd.oci.image.{media_type}"
    return {"mediaType": kind, "digest": f"sha256:{digest}", "size": blob.stat().st_size}


def _store_json(layout: Path, document: object, media_type: str) -> dict[str, object]:
    (layout / "new").write_text(json.dumps(document))
    return _store(layout, layout / "new", media_type)


def write_debian_image(
    layout: Path,
    packages: Iterable[str] = (),
    extra: Mapping[str, Path] | None = None,
    env: Iterable[str] = ENV,
) -> str:
    """Writes an OCI layout, and gives its name for --image. `extra` has more files, by path."""
    (layout / "blobs/sha256").mkdir(parents=True)
    with tarfile.open(layout / "new", "w") as archive:
        for path in sorted(_paths(_with_dependencies([*BASE, *TOOLS, *packages]))):
            archive.add(path, recursive=False)
        for name, path in (extra or {}).items():
            archive.add(path.resolve(), name)
    layer = _store(layout, layout / "new", "layer.v1.tar")
    config = {
        "architecture": {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()],
        "os": "linux",
        "config": {"Env": list(env)},
        "rootfs": {"type": "layers", "diff_ids": [layer["digest"]]},
    }
    manifest = {
        "schemaVersion": 2,
        "config": _store_json(layout, config, "config.v1+json"),
        "layers": [layer],
    }
    index = {"schemaVersion": 2, "manifests": [_store_json(layout, manifest, "manifest.v1+json")]}
    (layout / "index.json").write_text(json.dumps(index))
    (layout / "oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')
    return f"oci:{layout}"


def node_parts() -> tuple[list[str], dict[str, Path]]:
    """The packages and the extra files that give an image the host's Node, which need not be Debian's."""
    node = Path(shutil.which("node") or "/usr/bin/node")
    is_debians = b"libnode" in subprocess.run(["ldd", node], check=True, capture_output=True).stdout
    return (["nodejs"], {}) if is_debians else ([], {"usr/local/bin/node": node})
