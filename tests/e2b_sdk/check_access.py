"""What a sandbox's tokens and signed URLs open, at one address and at wildcard host names."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import httpx
import pytest
from e2b import Sandbox
from e2b_code_interpreter import Sandbox as Interpreter

from harness.config import sha256, to_toml
from harness.daemon import REPO, Daemon
from harness.waiting import wait_for
from support.cli import BINARY, cordon
from support.environments import create_bash_image

DOMAIN = "sandbox.test"
# Each runs in a process of its own, since the SDK reads its trusted certificates and /etc/hosts only once.
CREATE = """
from e2b import Sandbox

sandbox = Sandbox.create()
with open("/etc/hosts", "a") as hosts:
    print("127.0.0.1", *(sandbox.get_host(port) for port in (49983, 49999, 8000)), file=hosts)
"""
BY_HOST_NAME = f"""
import httpx, ssl, os
from e2b_code_interpreter import Sandbox
from harness.waiting import wait_for

[found] = Sandbox.list().next_items()
sandbox, other = Sandbox.connect(found.sandbox_id), Sandbox.create()
assert sandbox.get_host(8000) == f"8000-{{sandbox.sandbox_id}}.{DOMAIN}"
assert sandbox.run_code("6 * 7").text == "42"
sandbox.files.write("note", "text")
web = httpx.Client(verify=ssl.create_default_context(cafile=os.environ["SSL_CERT_FILE"]))
assert web.get(sandbox.download_url("note")).text == "text"

sandbox.commands.run("python3 -m http.server 8000", background=True)
def fetch(holder):
    headers = {{"e2b-traffic-access-token": holder.traffic_access_token}} if holder else {{}}
    return web.get(f"https://{{sandbox.get_host(8000)}}/note", headers=headers)
wait_for("the server", lambda: fetch(sandbox).text == "text", 30)
assert (fetch(None).status_code, fetch(other).status_code) == (401, 401)
"""


@pytest.fixture(scope="module")
def pair():
    with Sandbox.create() as one, Sandbox.create() as other:
        yield one, other


@pytest.mark.parametrize(
    ("port", "method", "path"),
    [
        (49983, "GET", "/files?path=note"),
        (49983, "POST", "/process.Process/List"),
        (49983, "POST", "/filesystem.Filesystem/ListDir"),
        (49999, "GET", "/contexts"),
        (49999, "POST", "/execute"),
        (8000, "GET", "/"),
    ],
)
def test_a_token_opens_its_own_sandbox_alone(pair, sdk_environment, port, method, path):
    one, other = pair
    target = {"E2b-Sandbox-Id": one.sandbox_id, "E2b-Sandbox-Port": str(port)}
    others = {
        "X-Access-Token": other._envd_access_token,
        "E2b-Traffic-Access-Token": other.traffic_access_token,
    }
    for proof in {}, others, {"X-API-Key": sdk_environment["E2B_API_KEY"]}:
        reply = httpx.request(method, sdk_environment["E2B_API_URL"] + path, headers=target | proof, json={})
        assert (reply.status_code, reply.json()["code"]) == (401, 401)


def test_a_token_is_no_key(pair, sdk_environment):
    one, _ = pair
    url = sdk_environment["E2B_API_URL"]
    assert httpx.get(f"{url}/v2/sandboxes", headers={"X-API-Key": one._envd_access_token}).status_code == 401
    own = {"E2b-Sandbox-Id": one.sandbox_id, "X-Access-Token": one._envd_access_token}
    assert httpx.get(f"{url}/v1/sessions", headers=own).status_code == 404


def test_a_signed_url_opens_one_file_one_way_until_it_expires(pair):
    one, other = pair
    upload, download = one.upload_url("a b.html"), one.download_url("a b.html", use_signature_expiration=600)
    assert httpx.post(upload, files={"file": ("elsewhere", b"<p>mine")}).status_code == 200
    assert not one.files.exists("elsewhere") and not other.files.exists("a b.html")
    reply = httpx.get(download)
    assert (reply.text, reply.headers["content-security-policy"]) == ("<p>mine", "sandbox")
    later = re.sub(r"(expiration=)(\d+)", lambda found: f"{found[1]}{int(found[2]) + 1}", download)
    expired = one.download_url("a b.html", use_signature_expiration=-5)
    for url in upload, download.replace("a%20b", "note"), later, expired:
        assert httpx.get(url).status_code == 401
    assert httpx.post(download, content=b"").status_code == 401


def test_traffic_wakes_a_paused_sandbox_only_if_it_was_made_to_resume():
    with (
        Sandbox.create() as plain,
        Sandbox.create(lifecycle={"on_timeout": "pause", "auto_resume": True}) as waking,
    ):
        for sandbox in plain, waking:
            sandbox.files.write("note", "kept")
            sandbox.pause()
        assert not plain.is_running()
        assert waking.files.read("note") == "kept"
        assert (plain.get_info().state, waking.get_info().state) == ("paused", "running")


def test_a_run_that_waits_for_its_turn_does_not_undo_a_pause():
    with Interpreter.create() as sandbox, ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(sandbox.run_code, "open('began', 'w'); import time; time.sleep(20)")]
        wait_for("the first run", lambda: sandbox.files.exists("began"), 30)
        runs.append(pool.submit(sandbox.run_code, "1"))
        sandbox.files.exists("began")
        sandbox.pause()
        wait(runs)
        assert sandbox.get_info().state == "paused"


def test_output_larger_than_a_chunk_arrives_whole():
    with Interpreter.create() as sandbox:
        execution = sandbox.run_code("print('é' * 1_000_000); 42")
    assert ("".join(execution.logs.stdout), execution.text) == ("é" * 1_000_000 + "\n", "42")


def test_an_endless_allow_list_is_refused():
    with pytest.raises(Exception, match="at most 256"):
        Sandbox.create(network={"allow_out": ["0.0.0.0/0"] * 257})


def test_a_template_is_an_environment(daemon):
    create_bash_image(daemon, "box", "first")
    with Sandbox.create("box") as sandbox:
        assert (
            sandbox.commands.run('echo "$(</edition)" $PWD ~user $USER').stdout
            == "first /home/user /home/user user\n"
        )
        assert sandbox.get_info().template_id == "box"


def test_the_git_helpers_work(pair):
    sandbox, _ = pair
    sandbox.git.init("project")
    sandbox.files.write("project/file", "text")
    sandbox.git.add("project")
    sandbox.git.commit("project", "First", author_name="Tester", author_email="tester@example.com")
    assert sandbox.git.status("project").is_clean


def test_the_readmes_lines_run(sdk_environment):
    [code] = re.findall(r"```python\n(from e2b.*?)```", (REPO / "README.md").read_text(), re.DOTALL)
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "42\n"


def certificates(folder):
    """An authority, and its certificate for every name in the domain."""
    new = ["openssl", "req", "-x509", "-nodes", "-days", "1", "-newkey", "rsa:2048"]
    authority = [
        "-subj",
        "/CN=authority",
        "-addext",
        "keyUsage=keyCertSign",
        "-out",
        "ca.pem",
        "-keyout",
        "ca.key",
    ]
    own = [
        "-subj",
        f"/CN={DOMAIN}",
        "-CA",
        "ca.pem",
        "-CAkey",
        "ca.key",
        "-out",
        "cert.pem",
        "-keyout",
        "key.pem",
    ]
    own += ["-addext", f"subjectAltName=DNS:*.{DOMAIN}", "-addext", "basicConstraints=CA:FALSE"]
    for arguments in authority, own:
        subprocess.run([*new, *arguments], cwd=folder, check=True, capture_output=True)
    return {"cert": str(folder / "cert.pem"), "key": str(folder / "key.pem")}


def test_the_default_form_with_host_names_and_tls(tmp_path, monkeypatch):
    key = json.loads(cordon("key", "new", "--e2b", "--json").stdout)["key"]
    assert re.fullmatch("e2b_[0-9a-f]+", key)
    sections = {"tls": certificates(tmp_path), "sessions": {"preview_domain": DOMAIN}}
    config = to_toml(sections | {"tenant": [{"name": "acme", "key_sha256": [sha256(key)]}]})
    (tmp_path / "hosts").write_text(f"127.0.0.1 localhost api.{DOMAIN}\n")
    for name in ("E2B_API_URL", "E2B_SANDBOX_URL"):
        monkeypatch.delenv(name)
    for name, value in {
        "E2B_DOMAIN": DOMAIN,
        "E2B_API_KEY": key,
        "SSL_CERT_FILE": tmp_path / "ca.pem",
    }.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setenv("PYTHONPATH", f"{REPO}/.venv/e2b:{REPO}/scripts")
    assert Path("/proc/self/ns/mnt").readlink() != Path(f"/proc/{os.getppid()}/ns/mnt").readlink()
    with Daemon(BINARY, config=config, listen="127.0.0.1:443"):
        subprocess.run(["mount", "--bind", tmp_path / "hosts", "/etc/hosts"], check=True)
        try:
            for script in CREATE, BY_HOST_NAME:
                done = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
                assert done.returncode == 0, done.stderr
        finally:
            subprocess.run(["umount", "/etc/hosts"], check=True)
