"""The supervisor never waits, and neither it nor the factory that cells are copied from holds a secret."""

import contextlib
import fcntl
import os
import secrets
import signal
import socket
import subprocess

import pytest

from harness.client import Client
from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.pools import POOLS_OFF, run_warm
from harness.waiting import scaled, scaled_ms, wait_for
from support import host
from support.cli import BINARY
from support.held_job import HeldJob
from support.results import output
from support.traffic import pools


def times_out(client):
    return client.run("sleep 30", "bash", limits={"timeout_ms": scaled_ms(200)})["status"] == "timeout"


def fill(descriptor):
    os.set_blocking(descriptor, False)
    for chunk in (bytes(4096), b"\n"):
        with contextlib.suppress(BlockingIOError):
            while True:
                os.write(descriptor, chunk)
    os.set_blocking(descriptor, True)


@pytest.mark.parametrize("kind", ["pipe", "socket"])
def test_an_unread_stderr_holds_up_no_job_reload_or_stop(folder, kind):
    reader, writer = os.pipe() if kind == "pipe" else (end.detach() for end in socket.socketpair())
    state, key = folder / "state", secrets.token_hex(16)
    command = [BINARY, "serve", "--socket", folder / "cordon.sock", "--state-dir", state]
    daemon = subprocess.Popen(command, stderr=writer, env={**os.environ, "CORDON_API_KEY": key})
    try:
        client = Client(folder / "cordon.sock", key)
        wait_for("the daemon", client.is_ready, seconds=30)
        fill(writer)
        # The supervisor logs this death itself.
        (factory,) = host.factories_of(daemon.pid)
        os.kill(factory, signal.SIGKILL)
        wait_for("the factory to go", lambda: not host.factories_of(daemon.pid))
        assert times_out(client)
        assert subprocess.run([BINARY, "reload", "--state-dir", state], timeout=scaled(60)).returncode == 0
        assert not fcntl.fcntl(writer, fcntl.F_GETFL) & os.O_NONBLOCK, "others share that flag"
        daemon.terminate()
        assert daemon.wait(scaled(30)) == 0
    finally:
        daemon.kill()
        daemon.wait()
        os.close(reader)
        os.close(writer)


def test_a_service_manager_that_reads_nothing_holds_up_no_job(folder):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, contextlib.ExitStack() as stack:
        manager.bind(str(folder / "notify"))
        with contextlib.suppress(BlockingIOError):
            for _ in range(100):
                sender = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
                for _ in range(100):
                    sender.sendto(b"x", socket.MSG_DONTWAIT, str(folder / "notify"))
        with Daemon(BINARY, env={"NOTIFY_SOCKET": str(folder / "notify")}) as daemon:
            assert times_out(daemon.client)
            manager.settimeout(scaled(10))
            while (message := manager.recv(100)) == b"x":
                pass
            assert message == b"READY=1\n", "it is told once it reads again"


def test_a_job_is_killed_on_time_while_its_pid_1_is_stopped(client):
    with HeldJob(client, limits={"timeout_ms": scaled_ms(1500)}) as held:
        (init,) = (pid for pid in held.cell.processes if host.status(pid)["NSpid"].split()[-1] == "1")
        main = int(host.status(held.pid)["PPid"])
        os.kill(init, signal.SIGSTOP)
        try:
            wait_for("the main process to be killed", lambda: not host.is_running(main))
        finally:
            os.kill(init, signal.SIGCONT)
        assert held.release()["status"] == "timeout"


def test_a_factory_that_dies_takes_no_job_with_it_and_is_replaced():
    with Daemon(BINARY, config=POOLS_OFF) as daemon, HeldJob(daemon.client, after="print('ran')") as held:
        (factory,) = host.factories_of(daemon.pid)
        os.kill(factory, signal.SIGKILL)
        wait_for("the log line", lambda: "factory died" in daemon.log())
        assert output(daemon.client.run("print(1)")) == "1\n"
        assert output(held.release()) == "ran\n"


def writable_memory(pid):
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for line in host.read(pid, "maps").splitlines():
            span, mode = line.split()[:2]
            if mode.startswith("rw"):
                start, end = (int(address, 16) for address in span.split("-"))
                yield os.pread(memory.fileno(), end - start, start)


def test_secrets_reach_the_gateway_and_no_privileged_process_or_cell(folder):
    credential, variable = secrets.token_hex(16), secrets.token_hex(16)
    (folder / "credential").write_text(credential)
    upstream = {"search": {"url": "http://127.0.0.1:1", "credential_file": str(folder / "credential")}}
    config = to_toml({"upstream": upstream})
    with Daemon(BINARY, config=config, env={"CANARY": variable}) as daemon, HeldJob(daemon.client) as held:

        def holds(pid, secret):
            return any(secret.encode() in region for region in writable_memory(pid))

        assert holds(host.gateway_of(daemon.pid), credential)
        assert not holds(daemon.pid, credential)
        for pid in [*host.factories_of(daemon.pid), *held.cell.processes]:
            assert not any(holds(pid, secret) for secret in (credential, variable, daemon.key)), host.argv(
                pid
            )


def test_a_tenant_that_varies_its_limits_cannot_take_another_tenants_pool():
    with Daemon(BINARY, config=to_toml({"tenant": [tenant(name) for name in "abc"]})) as daemon:
        greedy, quiet = client_of(daemon, "a"), client_of(daemon, "c")
        for disk_mb in range(10, 50):
            greedy.run("", "bash", limits={"disk_mb": disk_mb})
        assert run_warm(quiet, "", "javascript", limits={"disk_mb": 9})["status"] == "ok"
        assert len(pools(greedy)) <= 16 + 4, "its share, the pinned ones and the other tenant's"
