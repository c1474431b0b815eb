"""The ways of reaching Redis: TLS, passwords, Sentinel, a Unix socket and a host name."""

import contextlib
import subprocess

import pytest

from harness.config import to_toml
from harness.daemon import Daemon
from harness.redis import Redis, Sentinel, spare_port
from harness.waiting import wait_for
from support.certificates import EC
from support.cli import BINARY, cordon
from support.queued import enqueue, result
from support.site import reload
from support.traffic import is_replay, keyed, submit


def daemon_on(env=None, wrapper=(), **store):
    return Daemon(BINARY, config=to_toml({"store": store}), env=env, wrapper=wrapper)


@contextlib.contextmanager
def unready(daemon):
    """Runs a daemon that will not become ready."""
    try:
        daemon.launch()
        wait_for("the daemon to listen", lambda: "listening" in daemon.log(), seconds=30)
        assert not daemon.unix_client.is_ready()
        yield daemon
    finally:
        daemon.__exit__()


def secret_file(folder, text):
    path = folder / "password"
    path.write_text(f"{text}\n")
    path.chmod(0o600)
    return str(path)


def certificate(folder, name, *options):
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = ["openssl", "req", "-x509", "-nodes", "-days", "1", "-newkey", *EC, "-subj", f"/CN={name}"]
    subprocess.run([*command, *options, "-out", cert, "-keyout", key], check=True, capture_output=True)
    return cert, key


def test_tls_checks_the_certificates_issuer_and_name(tmp_path):
    (ca, ca_key), (stranger, _) = certificate(tmp_path, "ca"), certificate(tmp_path, "stranger")
    extensions = ["-addext", "subjectAltName=DNS:localhost", "-addext", "basicConstraints=CA:FALSE"]
    cert, key = certificate(tmp_path, "redis", "-CA", ca, "-CAkey", ca_key, *extensions)
    port = spare_port()
    tls = ["--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-auth-clients", "no"]
    with Redis(*tls) as redis:
        with daemon_on(redis=f"rediss://localhost:{port}", ca_file=str(ca)) as daemon:
            assert result(daemon.client, enqueue(daemon.client, "echo 1"))["stdout"] == "1\n"
            wait_for("the subscription", lambda: redis.info("pubsub_channels") == "1")
        for name, trusted in [("localhost", stranger), ("127.0.0.1", ca)]:
            with unready(daemon_on(redis=f"rediss://{name}:{port}", ca_file=str(trusted))) as daemon:
                assert "TLS failed: invalid peer certificate" in daemon.log()


def test_a_password_comes_from_a_file_and_a_reload_replaces_it(tmp_path):
    with Redis("--requirepass", "right-canary") as redis:
        store = {"redis": redis.url, "password_file": secret_file(tmp_path, "wrong-canary")}
        with unready(daemon_on(**store)) as daemon:
            assert "check the user and the password" in daemon.log()
            secret_file(tmp_path, "right-canary")
            assert reload(daemon, to_toml({"store": store}))
            wait_for("the daemon to log in", daemon.unix_client.is_ready)
            assert submit(daemon.unix_client).status == 200
            assert "canary" not in daemon.log()


@pytest.mark.parametrize("rights", ["&cordon:* +@all -@dangerous +info +role", "+@all -@dangerous"])
def test_an_acl_user_with_a_password_from_a_variable(rights):
    with Redis() as redis:
        redis.command("ACL", "SETUSER", "cordon", "on", ">p@ss/word", "~cordon:*", *rights.split())
        url = f"redis://cordon@127.0.0.1:{redis.port}/3"
        with daemon_on({"REDIS_PASSWORD": "p@ss/word"}, redis=url, password_env="REDIS_PASSWORD") as daemon:
            assert result(daemon.client, enqueue(daemon.client, "echo 1"))["stdout"] == "1\n"
            assert "user=cordon" in redis.command("CLIENT", "LIST") and redis.info("db3")
            if "&cordon:*" not in rights:
                wait_for("a warning", lambda: "add &cordon:*" in daemon.log())


def test_sentinel_is_followed_through_a_failover(tmp_path):
    with (
        Redis("--repl-diskless-sync-delay", 0) as master,
        Redis("--replicaof", "127.0.0.1", master.port) as replica,
    ):
        wait_for("the replica to catch up", lambda: replica.info("master_link_status") == "up")
        with Sentinel("Main", master, "requirepass watch") as sentinel, Redis() as gone:
            gone.stop()
            sentinels = [f"127.0.0.1:{server.port}" for server in (gone, sentinel)]
            password = secret_file(tmp_path, "watch")
            with daemon_on(
                redis="redis://Main", sentinels=sentinels, sentinel_password_file=password
            ) as daemon:
                first = submit(daemon.client, keyed("k"))
                failover = ["-a", "watch", "SENTINEL", "FAILOVER", "Main"]
                wait_for("the failover to start", lambda: sentinel.command(*failover) == "OK\n")
                wait_for("the daemon to move", lambda: replica.info("pubsub_channels") == "1", seconds=15)
                again = submit(daemon.client, keyed("k"))
                assert is_replay(again) and again.body == first.body
                assert submit(daemon.client).status == 200


def test_a_unix_socket_is_reached_also_after_redis_restarts(folder):
    path = folder / "redis.sock"
    with (
        Redis("--unixsocket", path, "--unixsocketperm", "666") as redis,
        daemon_on(redis=f"redis+unix://{path}") as daemon,
    ):
        assert submit(daemon.client).status == 200
        redis.stop()
        redis.start()
        wait_for("a job to be taken", lambda: submit(daemon.client).status == 200)


# Runs its arguments in a network namespace that has only loopback, with a name server and a Redis there, and
# with /etc/resolv.conf a link to the folder that is its first argument.
LINKED_RESOLVER = """
set -e
folder=$1; shift
mkdir "$folder/upper" "$folder/work" "$folder/wsl"
echo 'nameserver 127.0.0.1' > "$folder/wsl/resolv.conf"
mount -t overlay overlay -o "lowerdir=/etc,upperdir=$folder/upper,workdir=$folder/work" /etc
ln -sfn "$folder/wsl/resolv.conf" /etc/resolv.conf
echo 'hosts: dns' > /etc/nsswitch.conf
echo 'search cordon.test' >> "$folder/wsl/resolv.conf"
exec python3 "$folder/servers.py" "$@"
"""
SERVERS = """
import fcntl, os, socket, struct, subprocess, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS, IFF_UP
dns = socket.socket(type=socket.SOCK_DGRAM)
dns.bind(("127.0.0.1", 53))
ANSWER = '''
import socket
dns = socket.socket(fileno=0)
while True:
    query, peer = dns.recvfrom(512)
    question = query[12 : query.index(0, 12) + 5]
    known = b"cordon" in question and question[-3] == 1
    record = bytes.fromhex("c00c 0001 0001 00000001 0004 7f000001") if known else b""
    dns.sendto(query[:2] + bytes([0x81, 0x80, 0, 1, 0, known, 0, 0, 0, 0]) + question + record, peer)
'''
WITH_PARENT = ["setpriv", "--pdeathsig", "KILL"]
subprocess.Popen([*WITH_PARENT, sys.executable, "-c", ANSWER], stdin=dns)
redis = ["redis-server", "--bind", "127.0.0.1", "--save", ""]
subprocess.Popen([*WITH_PARENT, *redis], stdout=subprocess.DEVNULL)
os.execv(sys.argv[1], sys.argv[1:])
"""


def test_names_resolve_when_resolv_conf_is_a_link(folder):
    (folder / "servers.py").write_text(SERVERS)
    wrapper = ["unshare", "--mount", "--net", "sh", "-c", LINKED_RESOLVER, "sh", str(folder)]
    # The short name resolves only with the `search` line of that file.
    daemon = daemon_on(wrapper=wrapper, redis="redis://store")
    try:
        daemon.launch()
        wait_for("the daemon to find Redis", daemon.unix_client.is_ready, seconds=15)
        assert submit(daemon.unix_client).status == 200
    finally:
        daemon.__exit__()


@pytest.mark.parametrize(
    "store, words",
    [
        ({"password_env": "HOME"}, "but no `redis`"),
        ({"redis": "redis://a", "password_env": "NOT_SET"}, "NOT_SET is not set"),
        ({"redis": "redis://a", "password_env": "A", "password_file": "b"}, "not both"),
        ({"redis": "redis://:canary@a", "password_env": "PATH"}, "has a password too"),
        ({"redis": "redis://a", "ca_file": "cordon.toml"}, "start it with rediss://"),
        ({"redis": "rediss://a", "ca_file": "cordon.toml"}, "holds no PEM certificate"),
        ({"redis": "rediss://:canary@a/#insecure"}, "always checked"),
        ({"redis": "redis://a", "sentinels": ["a"]}, "write each like"),
        ({"redis": "redis://a", "sentinel_password_env": "PATH"}, "but no `sentinels`"),
    ],
)
def test_a_slip_in_the_settings_is_named(tmp_path, store, words):
    (tmp_path / "cordon.toml").write_text(to_toml({"store": store}))
    done = cordon("config", "check", tmp_path / "cordon.toml")
    assert done.returncode != 0 and words in done.stderr and "canary" not in done.stderr
