"""Where `cordon env create --image` gets an image: layouts, archives and a registry on loopback."""

import json
import select
import socket
import socketserver
import ssl
import subprocess
import threading

import pytest

from support.certificates import EC
from support.images import (
    ARCHITECTURE,
    ImageStore,
    bash_layer,
    digest_of,
    entry,
    gzipped,
    image_of,
    index_of,
    layout_files,
    symlink,
    tar_of,
    write_images,
)
from support.registry import TOKEN, Registry, basic

LOGIN = "ada:secret"


@pytest.fixture
def store(folder):
    return ImageStore(folder)


def marked(mark, **options):
    """An image whose file /mark tells it from others."""
    layer = tar_of(entry("mark", mark.encode()))
    return image_of([bash_layer(), (layer, gzipped(layer))], **options)


def mark_of(store, source):
    store.create(source)
    return (store.root / "mark").read_text()


def platform(architecture=ARCHITECTURE, os="linux", **more):
    return {"platform": {"os": os, "architecture": architecture, **more}}


def archive_of(files, *more):
    return tar_of(*(entry(name, content) for name, content in files.items()), *more)


def write_docker_config(store, config, encoding="utf-8"):
    (store.folder / "docker").mkdir(exist_ok=True)
    text = json.dumps(config, indent=1).replace("\n", "\r\n")
    (store.folder / "docker/config.json").write_text(text, encoding=encoding)


def test_a_layout_gives_the_tagged_image_with_its_env_and_digest(store, folder):
    two = marked("two", env=["PATH=/usr/bin", "A=b=c", "UNSET"])
    source = write_images(folder / "with:colon", {"one": marked("one"), "app:2": two})
    assert 'add :TAG; it has "app:2", "one"' in store.refusal(source)
    assert 'no tag "three"' in store.refusal(f"{source}:three")
    assert mark_of(store, f"{source}:app:2") == "two"
    manifest = store.manifest()
    assert manifest["env"] == {"PATH": "/usr/bin", "A": "b=c"}
    assert (manifest["image"]["source"], manifest["image"]["digest"]) == (f"{source}:app:2", two.digest)
    assert mark_of(store, f"{source}:one@{two.digest}") == "two"


def test_an_oci_archive_and_mistaken_forms(store, folder):
    path = folder / "image.tar"
    path.write_bytes(
        archive_of({f"./{name}": blob for name, blob in layout_files({"1": marked("a")}).items()})
    )
    assert mark_of(store, f"oci-archive:{path}:1") == "a"
    assert "give oci-archive:FILE" in store.refusal(f"docker-archive:{path}")
    assert "give oci-archive:FILE" in store.refusal(f"oci:{path}")
    assert "give oci:FOLDER" in store.refusal(f"oci-archive:{folder}")
    assert "no such file" in store.refusal(f"oci:{folder}/absent:tag")


def test_both_layouts_of_docker_save(store, folder):
    layer = tar_of(entry("mark", b"old"))
    image = image_of([bash_layer(), layer, layer])
    image_id = image.document["config"]["digest"]
    config = f"{image_id[7:]}.json"
    saved = [{"Config": config, "RepoTags": ["app:1"], "Layers": [f"{n}/layer.tar" for n in "abc"]}]
    files = {config: image.blobs[image_id], "a/layer.tar": bash_layer(), "b/layer.tar": layer}
    files["manifest.json"] = json.dumps(saved).encode()
    repeated = symlink("c/layer.tar", "../b/layer.tar")
    path = folder / "saved"
    path.write_bytes(gzipped(archive_of(files, repeated)))
    assert mark_of(store, f"docker-archive:{path}@{image_id}") == "old"
    assert store.manifest()["image"]["digest"] == image_id
    path.write_bytes(archive_of(files | {"b/layer.tar": tar_of()}, repeated))
    assert "diff_id" in store.refusal(f"docker-archive:{path}")

    images = {"app:1": marked("first"), "app:2": marked("second")}
    saved = []
    for tag, image in images.items():
        blobs = [image.document["config"], *image.document["layers"]]
        config, *layers = (f"blobs/sha256/{blob['digest'][7:]}" for blob in blobs)
        saved.append({"Config": config, "RepoTags": [tag], "Layers": layers})
    path.write_bytes(archive_of(layout_files(images) | {"manifest.json": json.dumps(saved).encode()}))
    assert "several images" in store.refusal(f"docker-archive:{path}")
    assert mark_of(store, f"docker-archive:{path}:docker.io/library/app:2") == "second"


def test_an_index_gives_this_hosts_image_and_its_digest_pulls_it_again(store):
    right = marked("right")
    attestation = platform() | {"annotations": {"vnd.docker.reference.type": "attestation-manifest"}}
    index = index_of(
        (marked("attestation"), attestation),
        (marked("foreign"), platform("s390x")),
        (marked("windows"), platform(os="windows")),
        (marked("newer processor"), platform(variant="v9")),
        (right, platform()),
    )
    with Registry() as registry:
        name = registry.push(index)
        registry.break_off.add(right.document["layers"][0]["digest"])
        assert mark_of(store, name) == "right"
        assert store.manifest()["image"]["digest"] == right.digest
        registry.push(marked("moved"))
        assert mark_of(store, f"{name}@{right.digest}") == "right"
        for foreign in [marked("a", architecture="s390x"), index_of((right, platform("s390x")))]:
            assert (
                f'is for "linux/s390x", and this host\'s architecture is linux/{ARCHITECTURE}'
                in store.refusal(registry.push(foreign))
            )
        message = store.refusal(f"{registry.address}/team/app:absent")
        assert "check the image's name and tag" in message
        assert "\x1b" not in message


@pytest.mark.parametrize("place", ["layout", "registry"])
def test_every_digest_is_verified(store, folder, place):
    with Registry() as registry:

        def refusal(image):
            source = registry.push(image) if place == "registry" else write_images(folder / "l", {"1": image})
            return store.refusal(source)

        image = marked("a")
        parts = [image.document["config"], image.document["layers"][1], image.descriptor]
        for digest in [*(part["digest"] for part in parts), None]:
            index = index_of((image, platform()))
            digest = digest or index.digest
            index.blobs[digest] = index.blobs[digest][:-1] + b"!"
            assert f"should be {digest}" in refusal(index)
        index = index_of((image, platform()))
        index.blobs[parts[1]["digest"]] += b"more"
        assert "its size is not" in refusal(index)
        assert "its size is not" in refusal(index_of((image, {"size": 1})))
        assert "diff_id" in refusal(image_of([tar_of()], diff_ids=[digest_of(b"other")]))
        assert "larger than the limit" in refusal(index_of((image, {"annotations": {"a": "x" * (5 << 20)}})))


def test_an_image_that_is_too_large_is_not_downloaded(store):
    with Registry() as registry:
        image = marked("a")
        assert "--max-size" in store.refusal(registry.push(image), "--max-size", "100K")
        assert not any(image.document["layers"][0]["digest"] in path for path, _ in registry.requests)


@pytest.mark.parametrize(("scheme", "encoding"), [("Basic", "utf-8-sig"), ("Bearer", "utf-16")])
def test_credentials_come_from_dockers_file(store, scheme, encoding):
    with Registry(scheme, LOGIN) as registry:
        name = registry.push(marked("private"))
        write_docker_config(store, {"auths": {"another.invalid": {"auth": basic(LOGIN)}}})
        assert f"docker login {registry.address}" in store.refusal(name)
        write_docker_config(store, {"auths": {registry.address: {"auth": basic("ada:mistaken")}}})
        assert "401 Unauthorized" in store.refusal(name)
        (store.folder / "docker/config.json").write_text("{\n,}")
        assert "config.json is not JSON" in store.refusal(name)
        write_docker_config(store, {"auths": {registry.address: {"auth": basic(LOGIN)}}}, encoding)
        assert mark_of(store, name) == "private"


def test_a_credential_helper_gives_an_identity_token(store, folder):
    helper = folder / "docker-credential-test"
    helper.write_text("""#!/bin/sh\ncat >"$0.asked"; echo '{"Username": "<token>", "Secret": "secret"}'\n""")
    helper.chmod(0o755)
    store.env["PATH"] += f":{folder}"
    with Registry("Bearer", LOGIN) as registry:
        write_docker_config(store, {"credHelpers": {registry.address: "test"}})
        assert mark_of(store, registry.push(marked("private"))) == "private"
    assert (folder / "docker-credential-test.asked").read_text() == registry.address


def test_a_public_image_needs_no_helper_and_its_token_follows_no_redirect(store):
    write_docker_config(store, {"credsStore": "that-is-not-installed"})
    with Registry("Bearer") as registry, Registry() as storage:
        image = marked("public")
        storage.push(image)
        registry.blob_server = storage
        assert "credential helper" in store.create(registry.push(image))
        assert registry.requests[-1][1] == f"Bearer {TOKEN}"

        write_docker_config(store, {"auths": {registry.address: {"auth": basic(LOGIN)}}})
        storage.scheme = "Bearer"
        assert "401 Unauthorized" in store.refusal(registry.push(image))
        assert {authorization for _, authorization in storage.requests} == {None}


class Tunnel(socketserver.StreamRequestHandler):
    """A proxy that joins every CONNECT to one server on loopback."""

    def handle(self):
        self.server.heads.append(b"".join(iter(self.rfile.readline, b"\r\n")).decode())
        with socket.create_connection(self.server.target) as target:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {target: self.connection, self.connection: target}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(1 << 16):
                other[ready].sendall(data)


def test_tls_directly_and_through_a_proxy(store, folder):
    cert, key = folder / "cert.pem", folder / "key.pem"
    command = ["openssl", "req", "-x509", "-nodes", "-days", "1", "-newkey", *EC, "-subj", "/CN=registry"]
    command += ["-addext", "subjectAltName=DNS:registry.invalid,IP:127.0.0.1"]
    command += ["-addext", "basicConstraints=critical,CA:FALSE", "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(cert, key)
    with Registry(tls=tls) as registry, socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as proxy:
        proxy.target, proxy.heads = registry.server.server_address, []
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        try:
            store.env["HTTPS_PROXY"] = f"http://{LOGIN}@127.0.0.1:{proxy.server_address[1]}"
            name = registry.push(marked("secure"))
            assert "SSL_CERT_FILE" in store.refusal(name)
            assert proxy.heads == []
            store.env["SSL_CERT_FILE"] = str(cert)
            assert mark_of(store, name) == "secure"
            assert mark_of(store, "registry.invalid/team/app") == "secure"
        finally:
            proxy.shutdown()
    assert proxy.heads[0].startswith("CONNECT registry.invalid:443 ")
    assert basic(LOGIN) in proxy.heads[0]
