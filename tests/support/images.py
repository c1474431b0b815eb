"""Makes OCI images from layers, and writes them as layouts and archives."""

import functools
import gzip
import hashlib
import io
import json
import os
import platform
import re
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

from support.cli import cordon

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib  # pytest depends on it.

ARCHITECTURE = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]
MANIFEST_TYPE = "application/vnd.oci.image.manifest.v1+json"
INDEX_TYPE = "application/vnd.oci.image.index.v1+json"
CONFIG_TYPE = "application/vnd.oci.image.config.v1+json"
LAYER_TYPE = "application/vnd.oci.image.layer.v1.tar"
MTIME = 1_600_000_000
DEFAULT_ENV = ("PATH=/usr/bin:/bin",)


def entry(name, content=b"", **fields):
    """A member for `tar_of`: a regular file, unless `fields` give a type."""
    info = tarfile.TarInfo(name)
    info.size, info.mtime = len(content), MTIME
    for field, value in fields.items():
        setattr(info, field, value)
    return info, content


def directory(name, mode=0o755):
    return entry(name, type=tarfile.DIRTYPE, mode=mode)


def symlink(name, target):
    return entry(name, type=tarfile.SYMTYPE, linkname=str(target))


def hard_link(name, target):
    return entry(name, type=tarfile.LNKTYPE, linkname=str(target))


def tar_of(*entries, tar_format=tarfile.PAX_FORMAT):
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w", format=tar_format) as archive:
        for info, content in entries:
            archive.addfile(info, io.BytesIO(content))
    return output.getvalue()


@functools.cache
def bash_layer():
    """The host's Bash and its libraries, so that an image has one language that works."""
    listed = subprocess.run(["ldd", "/usr/bin/bash"], check=True, capture_output=True, text=True).stdout
    paths = ["/usr/bin/bash", *re.findall(r"(/\S+) \(0x", listed)]
    files = [entry(path[1:], Path(path).read_bytes(), mode=0o755) for path in paths]
    return tar_of(*files, symlink("bin", "usr/bin"), symlink("usr/bin/sh", "bash"))


def digest_of(content):
    return f"sha256:{hashlib.sha256(content).hexdigest()}"


def gzipped(content):
    return gzip.compress(content, compresslevel=1, mtime=0)


@dataclass
class Image:
    """`descriptor` names a manifest or an index, and `blobs` has it and all that it names, by digest."""

    descriptor: dict
    blobs: dict

    @property
    def digest(self):
        return self.descriptor["digest"]

    @property
    def document(self):
        return json.loads(self.blobs[self.digest])


def _add_blob(blobs, media_type, content):
    if not isinstance(content, bytes):
        content = json.dumps(content).encode()
    blobs[digest_of(content)] = content
    return {"mediaType": media_type, "digest": digest_of(content), "size": len(content)}


def image_of(layers, env=DEFAULT_ENV, architecture=ARCHITECTURE, diff_ids=None):
    """Each layer is a tar archive, or a pair of one and its compressed form."""
    pairs = [layer if isinstance(layer, tuple) else (layer, layer) for layer in layers]
    config = {
        "architecture": architecture,
        "os": "linux",
        # Docker writes null for what is not set.
        "config": {"Env": list(env), "Cmd": None, "Volumes": None, "Labels": None},
        "rootfs": {"type": "layers", "diff_ids": diff_ids or [digest_of(plain) for plain, _ in pairs]},
    }
    blobs = {}
    suffixes = {b"\x1f\x8b": "+gzip", b"\x28\xb5": "+zstd"}
    manifest = {
        "schemaVersion": 2,
        "mediaType": MANIFEST_TYPE,
        "config": _add_blob(blobs, CONFIG_TYPE, config),
        "layers": [_add_blob(blobs, LAYER_TYPE + suffixes.get(blob[:2], ""), blob) for _, blob in pairs],
    }
    return Image(_add_blob(blobs, MANIFEST_TYPE, manifest), blobs)


def index_of(*entries):
    """Each entry is an image, and more fields for its descriptor."""
    blobs = {digest: blob for image, _ in entries for digest, blob in image.blobs.items()}
    manifests = [image.descriptor | fields for image, fields in entries]
    index = {"schemaVersion": 2, "mediaType": INDEX_TYPE, "manifests": manifests}
    return Image(_add_blob(blobs, INDEX_TYPE, index), blobs)


def layout_files(images):
    """The files of an OCI layout, by path, for images by tag."""
    index = index_of(
        *(
            (image, {"annotations": {"org.opencontainers.image.ref.name": tag}})
            for tag, image in images.items()
        )
    )
    files = {"oci-layout": b'{"imageLayoutVersion": "1.0.0"}', "index.json": index.blobs.pop(index.digest)}
    return files | {f"blobs/{digest.replace(':', '/')}": blob for digest, blob in index.blobs.items()}


def write_images(folder, images):
    """Writes an OCI layout of images by tag, and gives its name for --image."""
    for name, content in layout_files(images).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return f"oci:{folder}"


def write_layout(folder, layers, env=DEFAULT_ENV):
    """Writes an OCI layout of one image, and gives its name for --image."""
    return write_images(folder, {"latest": image_of(layers, env)})


class ImageStore:
    """Runs `cordon env create` on a store of its own, with none of the host's credentials or proxies."""

    def __init__(self, folder):
        self.folder = folder
        self.packages = folder / "packages"
        self.config = folder / "cordon.toml"
        self.config.write_text(f'[sandbox]\npackages_dir = "{self.packages}"\n')
        self.env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        self.env["DOCKER_CONFIG"] = str(folder / "docker")
        self.build = self.packages / "environments/names/made"
        self.root = self.build / "image/root"

    def arguments(self, source, *flags):
        return ["env", "create", "made", "--config", self.config, "--image", source, *flags]

    def create(self, source, *flags):
        """Gives what it printed on standard error."""
        done = cordon(*self.arguments(source, *flags), env=self.env, umask=0o077)
        assert done.returncode == 0, done.stderr
        return done.stderr

    def refusal(self, source, *flags):
        done = cordon(*self.arguments(source, *flags), env=self.env)
        assert done.returncode == 1, done.stderr
        return done.stderr

    def manifest(self):
        return tomllib.loads((self.build / "manifest.toml").read_text())
