"""What `cordon env create --image` makes of layers, and which it refuses."""

import os
import shutil
import stat
import struct
import subprocess
import tarfile
from pathlib import Path

import pytest

from harness.waiting import scaled, wait_for
from support.cli import BINARY
from support.images import (
    MTIME,
    ImageStore,
    bash_layer,
    directory,
    entry,
    gzipped,
    hard_link,
    symlink,
    tar_of,
    write_layout,
)

NOBODY = 65534
MIB = 1 << 20


@pytest.fixture
def store(folder):
    return ImageStore(folder)


def layout(store, *layers):
    return write_layout(store.folder / "layout", [bash_layer(), *layers])


def listing(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


def test_files_have_one_owner_plain_modes_and_their_times(store):
    layer = tar_of(
        directory("./"),
        directory("d", mode=0o3700),
        entry("d/setuid", b"program", mode=0o6710, uid=7, gid=7),
        entry("d/secret", b"text", mode=0, pax_headers={"SCHILY.xattr.user.note": "a\nb"}),
        entry("d/late", mtime=MTIME + 0.75),
        entry("d/device", type=tarfile.CHRTYPE, devmajor=1, devminor=3),
        entry("d/fifo", type=tarfile.FIFOTYPE),
        hard_link("d/same-device", "d/device"),
    )
    store.create(layout(store, layer, tar_of(entry("/d/added"))))
    found = {path.name: path.lstat() for path in [store.root / "d", *(store.root / "d").iterdir()]}
    modes = {name: stat.filemode(one.st_mode) for name, one in found.items()}
    assert modes == {"d": "drwxr-xr-x", "setuid": "-rwxr-xr-x"} | dict.fromkeys(
        ["secret", "late", "added"], "-rw-r--r--"
    )
    assert {one.st_mtime for one in found.values()} == {MTIME}
    assert os.listxattr(store.root / "d/secret") == []
    owners = {(path.lstat().st_uid, path.lstat().st_gid) for path in [store.root, *store.root.rglob("*")]}
    assert owners == {(NOBODY, NOBODY)}
    above = store.root.parent.stat()
    assert (above.st_uid, stat.S_IMODE(above.st_mode)) == (0, 0o700)
    assert sorted(os.listdir(store.build)) == ["image", "manifest.toml"]


def test_later_layers_delete_and_replace(store):
    lower = [
        "gone",
        "gone-folder/a/b",
        "opaque/old",
        "opaque/kept/old",
        "to-file/a",
        "to-folder",
        "again/old",
    ]
    upper = tar_of(
        entry("t/.wh.gone"),
        entry("t/.wh.gone-folder"),
        entry("t/absent/.wh.absent"),
        entry("t/opaque/kept/before"),
        entry("t/opaque/.wh..wh..opq"),
        entry("t/opaque/after"),
        entry("t/to-file", b"file"),
        directory("t/to-folder"),
        entry("t/to-folder/a"),
        entry("t/again/new"),
        entry("t/.wh.again"),
    )
    store.create(layout(store, tar_of(*(entry(f"t/{name}") for name in lower)), upper))
    assert listing(store.root / "t") == [
        *["again", "again/new", "opaque", "opaque/after", "opaque/kept", "opaque/kept/before"],
        *["to-file", "to-folder", "to-folder/a"],
    ]


def test_links_resolve_inside_the_image(store, folder):
    canary = folder / "canary"
    canary.write_text("host")
    lower = tar_of(
        entry("real/one", b"old"),
        hard_link("other/two", "real/one"),
        hard_link("other/three", "/real/one"),
        symlink("absolute", "/real"),
        symlink("other/relative", "../absolute/"),
        symlink("replaced", canary),
        symlink("deleted", folder),
        symlink("dangling", canary),
    )
    upper = tar_of(
        entry("absolute/one", b"new"),
        entry("other/relative/deep/file"),
        entry("replaced", b"image"),
        entry("deleted/.wh.canary"),
        entry(".wh.deleted"),
    )
    store.create(layout(store, lower, upper))
    root = store.root
    assert listing(root / "real") == ["deep", "deep/file", "one"]
    assert [(root / name).read_text() for name in ["real/one", "other/two", "replaced"]] == [
        "new",
        "old",
        "image",
    ]
    assert (root / "other/two").samefile(root / "other/three")
    assert (root / "dangling").readlink() == canary
    assert canary.read_text() == "host"


def zstd_frame(content):
    """A frame with one raw block, which needs no compressor."""
    return b"\x28\xb5\x2f\xfd\x00\x38" + struct.pack("<I", len(content) << 3 | 1)[:3] + content


def test_every_format_of_layer(store, folder):
    long_name = "/".join(["n" * 100] * 3)
    pax, gnu = (
        tar_of(
            entry(f"{name}/{long_name}", b"long"), symlink(f"{name}/link", long_name), tar_format=tar_format
        )
        for name, tar_format in [("pax", tarfile.PAX_FORMAT), ("gnu", tarfile.GNU_FORMAT)]
    )
    framed = tar_of(entry("framed", b"z" * 2000))
    skippable = struct.pack("<II", 0x184D2A50, 3) + b"abc"
    layers = [
        (pax, gzipped(pax[:700]) + gzipped(pax[700:])),
        gnu,
        (framed, zstd_frame(framed[:1000]) + skippable + zstd_frame(framed[1000:]) + skippable),
        tar_of(entry("unpadded", b"end"))[:515],
        b"",
    ]
    sparse = folder / "sparse"
    with sparse.open("wb") as file:
        for offset in range(1, 7):
            file.seek(offset * MIB // 4)
            file.write(b"data")
        file.truncate(2 * MIB)
    versions = {"gnu": ["--format=gnu"]} | {
        version: ["--format=posix", f"--sparse-version={version}"] for version in ["0.0", "0.1", "1.0"]
    }
    for name, flags in versions.items():
        command = ["tar", "-cS", *flags, f"--transform=s/$/-{name}/", "-C", folder, "sparse"]
        layers.append(subprocess.run(command, check=True, capture_output=True).stdout)
    store.create(layout(store, *layers))
    contents = [(store.root / name).read_bytes() for name in ["pax/link", "gnu/link", "framed", "unpadded"]]
    assert contents == [b"long", b"long", b"z" * 2000, b"end"]
    for name in versions:
        assert (store.root / f"sparse-{name}").read_bytes() == sparse.read_bytes(), name


def test_the_root_is_adapted_for_cells(store):
    accounts = (
        b"root:x:0:0::/root:/bin/bash\nnode:x:1000:1000::/home/node:/bin/sh\njob:x:5:5::/:\nwww:x:33:33::/:"
    )
    layer = tar_of(
        entry("usr/etc/accounts", accounts),
        symlink("usr/etc/passwd", "../etc/accounts"),
        entry("usr/etc/hosts/a"),
        symlink("etc", "usr/etc"),
        entry("var/tmp/a"),
        entry("work/project/main.py"),
        directory("tmp/empty"),
    )
    printed = store.create(layout(store, layer))
    etc = store.root / "etc"
    assert not etc.is_symlink()
    users = [line.split(":") for line in (etc / "passwd").read_text().splitlines()]
    assert [(user[0], user[2], user[5]) for user in users] == [
        *[("root", "0", "/root"), ("www", "33", "/"), ("job", "1000", "/home/job"), ("nobody", "65534", "/")]
    ]
    assert "job:x:1000:\n" in (etc / "group").read_text()
    assert "localhost" in (etc / "hosts").read_text()
    links = [str(path.readlink()) for path in [etc / "accounts", etc / "mtab", store.root / "var/tmp"]]
    assert links == ["/usr/etc/accounts", "/proc/self/mounts", "/tmp"]
    assert "has files in /work" in printed
    assert "has files in /tmp" not in printed


def test_layers_that_climb_or_link_out_are_refused(store, folder):
    outside = folder / "outside"
    outside.mkdir()
    outside.chmod(0o777)
    (outside / "canary").write_text("host")
    # From the image's root to `outside`.
    up = "../" * 6 + "outside"
    for name, entries in {
        "../new": [entry(f"{up}/new")],
        "up/new": [symlink("up", up), entry("up/new")],
        "up/.wh.canary": [symlink("up", up), entry("up/.wh.canary")],
        "absolute/new": [symlink("absolute", outside), entry("absolute/new")],
        "relative-link": [hard_link("relative-link", f"{up}/canary")],
        "absolute-link": [hard_link("absolute-link", outside / "canary")],
        "indirect-link": [symlink("absolute", outside), hard_link("indirect-link", "absolute/canary")],
        ".wh...": [entry(".wh...")],
        "loop/new": [symlink("loop", "loop"), entry("loop/new")],
        "the root": [symlink(".", outside)],
        "escape": [entry("../\x1b[2J")],
    }.items():
        message = store.refusal(layout(store, tar_of(*entries)))
        shown = entries[-1][0].name.replace("\x1b", "\\u{1b}")
        assert f'layer 2 of 2: the entry "{shown}"' in message, name
        assert listing(outside) == ["canary"]
        assert (outside / "canary").stat().st_nlink == 1


def header_only(name, size):
    return entry(name, size=size)[0].tobuf()


@pytest.mark.parametrize(
    ("layer", "flags", "cause"),
    [
        (header_only("huge", 1 << 40), [], "limit of 16.00 GiB; if you trust it, raise --max-size"),
        (header_only("zeros", 1 << 30), [], "decompression bomb"),
        (header_only("short", 1000), [], "cannot read its content"),
        (tar_of() + bytes(9 * MIB), ["--max-size", "8M"], "raise --max-size"),
        (tar_of(*(entry(str(n), bytes(MIB)) for n in range(9))), ["--max-size", "8M"], "raise --max-size"),
        (tar_of(*[entry("same")] * 100), ["--max-files", "99"], "raise --max-files"),
        (tar_of(entry("a/" * 100 + "a")), ["--max-files", "99"], "raise --max-files"),
        (tar_of(entry("a/" * 200 + "a")), [], "nested deeper"),
        (tar_of(entry("a", pax_headers={"comment": "x" * 2 * MIB})), [], "headers are larger"),
        (tar_of(entry("a", pax_headers={"GNU.sparse.size": str(1 << 50)})), [], "raise --max-size"),
        (b"not a tar archive" * 100, [], "cannot read it as a tar archive"),
    ],
    ids=lambda value: "layer" if isinstance(value, bytes) else None,
)
def test_bombs_and_damaged_layers_are_refused(store, layer, flags, cause):
    assert cause in store.refusal(layout(store, (layer, gzipped(layer))), *flags)


def test_it_stops_before_the_disk_is_full(store):
    source = layout(store, tar_of(entry("large", b"x" * 9 * MIB)))
    store.packages.mkdir()
    on_small_disk = [
        "unshare",
        "-m",
        "sh",
        "-c",
        'mount -t tmpfs -o size=8m none "$0" && exec "$@"',
        store.packages,
    ]
    command = [*on_small_disk, BINARY, *store.arguments(source)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=scaled(60))
    assert "the disk would be nearly full" in done.stderr


@pytest.mark.parametrize("user", [0, 54321])
def test_the_unpacker_is_confined_before_it_reads(store, folder, user):
    """The archive is a pipe that stays empty, so the unpacker can be looked at."""
    os.mkfifo(folder / "pipe")
    os.chown(folder, user, user)
    binary = shutil.copy(BINARY, folder) if user else BINARY
    command = [binary, *store.arguments(f"oci-archive:{folder}/pipe")]
    with (
        open(folder / "pipe", "r+b", buffering=0),
        subprocess.Popen(
            command, user=user, group=user, stderr=subprocess.PIPE, text=True, cwd="/"
        ) as parent,
    ):
        try:
            while not (line := parent.stderr.readline()).startswith("Reading"):
                assert line
            (child,) = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().split()
            status = dict(
                line.split(":\t", 1) for line in Path(f"/proc/{child}/status").read_text().splitlines()
            )
            assert set(status["Uid"].split()) == set(status["Gid"].split()) == {str(user or NOBODY)}
            assert (int(status["CapPrm"], 16), status["NoNewPrivs"], status["Seccomp"]) == (0, "1", "2")
            assert Path(f"/proc/{child}/environ").read_bytes() == b""
        finally:
            parent.kill()
        wait_for("the unpacker to end with its parent", lambda: has_ended(child))


def has_ended(pid):
    try:
        return "State:\tZ" in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return True
